"""Fits to designs too wide for exact sums, made again on sums that are focused on a rough fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from poolreg._errors import quiet, quietly
from poolreg.data._approximation import check_error
from poolreg.data._pooled import PooledData, evidence_of, focused

Estimator = TypeVar("Estimator", bound=Callable[..., Any])


def refined(estimator: Estimator) -> Estimator:
    """For an estimator of one infection's risk, which takes a formula and then the data."""

    @wraps(estimator)
    def estimate(formula: Any, data: PooledData, *arguments: Any, **options: Any) -> Any:
        # A refit to a fit's own data shares its sample, so that their errors cancel.
        if evidence_of(data).exact or (evidence_of(data).focus and quiet.get()):
            return estimator(formula, data, *arguments, **options)
        with quietly():
            rough = estimator(formula, data, *arguments, **options)
        accuracy = rough.params[evidence_of(data).parameter_labels].to_numpy()
        data = focused(data, rough.predict(), accuracy)
        fit = estimator(formula, data, *arguments, **options)
        return replace(fit, _notes=(*fit._notes, *check_error(evidence_of(data))))

    return cast(Estimator, estimate)
