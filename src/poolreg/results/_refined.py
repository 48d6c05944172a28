"""Fits to designs too wide for exact sums, made again on sums that are focused on a rough fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from poolreg._errors import quietly
from poolreg.data._approximation import check_error
from poolreg.data._pooled import PooledData, evidence_of, focused
from poolreg.results._predictor_fit import PredictorFit

Model = TypeVar("Model", bound=PredictorFit)


def refined(estimator: Callable[[PooledData], Model], data: PooledData) -> Model:
    """The estimator's fit, for one infection's risk. Its refits are refined in the same way."""
    if data.exact:
        fit = estimator(data)
    else:
        with quietly():
            rough = estimator(data)
        accuracy = rough.params[evidence_of(data).parameter_labels]
        fit = estimator(focused(data, rough.predict(), np.asarray(accuracy, float)))
        fit = replace(fit, _notes=(*fit._notes, *check_error(evidence_of(fit.data))))
    unrefined: Any = fit._refit
    return replace(fit, _refit=partial(_refit, unrefined))


def _refit(estimator: Callable[..., Model], data: PooledData, **options: Any) -> Model:
    """A refit to another fit's own data shares its sample of states, so their errors cancel."""
    if evidence_of(data).focus:
        return estimator(data, **options)
    return refined(partial(estimator, **options), data)
