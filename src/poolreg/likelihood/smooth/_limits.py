"""The limits of a `gam`, which differ in two ways from an estimate ± z standard errors.

The penalties are uncertain, so the limits are centred on the mean of the curves that they might
give. And over a stretch with no positives the normal approximation would allow a risk near 1, so
the limits are checked against the exact likelihood, and narrowed where it rejects them.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import check_alpha
from poolreg._typing import Floats
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._estimates import USUAL_ALPHA
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._walls import narrowed, plateaus
from poolreg.results._regression_fit import MakeTable
from poolreg.results._risk import Risk


class _Narrowing(NamedTuple):
    risk: Risk  # with the narrowed covariance
    # The likelihood accepts the fit with all lower risks raised to this, so no upper limit may be
    # narrowed to below it. Likewise for the other side.
    upper_at_least: float
    lower_at_most: float


@dataclass(frozen=True)
class SmoothLimits:
    risk: Risk  # as fitted
    model: PenalisedModel | None  # None if the fit did not converge; nothing is then narrowed
    parameters: Floats  # the model's, as fitted
    shift: Floats  # from those to the centre of the limits
    sandwich: bool
    _by_alpha: dict[float, _Narrowing | None] = field(default_factory=dict)

    def __call__(self, make: MakeTable, alpha: float, of_risks: bool) -> pd.DataFrame:
        """The smallest limits that hold the estimate, those at alpha and, if wider, the 95% ones.

        Limits above 95% are narrowed afresh, and could otherwise fall inside the 95% ones. A
        p-value is from the covariance of the 95% limits, so that it does not depend on alpha.
        """
        check_alpha(alpha)
        table = make(self.risk, alpha)
        estimate = table["estimate"].to_numpy()
        to_hold = [estimate]
        for each_alpha in sorted({alpha, max(alpha, USUAL_ALPHA)}):
            narrowing = self._narrowing(min(each_alpha, USUAL_ALPHA))
            limits = make(narrowing.risk if narrowing else self._centred, each_alpha)
            to_hold += [limits["lower"].to_numpy(), limits["upper"].to_numpy()]
            if narrowing and of_risks:
                to_hold += _least_limits(make(self._centred, each_alpha), estimate, narrowing)
        if "pvalue" in table:
            table["pvalue"] = limits["pvalue"]
        return table.assign(lower=np.fmin.reduce(to_hold), upper=np.fmax.reduce(to_hold))

    @property
    def _centred(self) -> Risk:
        predictor = self.risk.predictor
        coefficients = predictor.coefficients + self.shift[: len(predictor.coefficients)]
        return replace(self.risk, predictor=replace(predictor, coefficients=coefficients))

    def _narrowing(self, alpha: float) -> _Narrowing | None:
        """None if the likelihood rejects no limit, or the fit did not converge."""
        if alpha not in self._by_alpha:
            self._by_alpha[alpha] = self._narrow(self.model, alpha) if self.model else None
        return self._by_alpha[alpha]

    @one_blas_thread()
    def _narrow(self, model: PenalisedModel, alpha: float) -> _Narrowing | None:
        estimates, z = self.risk.estimates, self.risk.quantile(alpha)
        of_model = (slice(len(self.parameters)),) * 2  # any random effects' spreads come after
        covariance = estimates.working_covariance.copy()
        centre = self.parameters + self.shift
        covariance[of_model] = narrowed(model, centre, covariance[of_model], z, self.sandwich)
        if np.array_equal(covariance, estimates.working_covariance):
            return None
        risk = replace(self._centred, estimates=replace(estimates, working_covariance=covariance))
        return _Narrowing(risk, *plateaus(model, self.parameters, z))


def _least_limits(before: pd.DataFrame, estimate: Floats, narrowing: _Narrowing) -> list[Floats]:
    """How far in the limits may be moved, from where they were `before` any narrowing."""
    lower = np.maximum(before["lower"].to_numpy(), np.minimum(narrowing.lower_at_most, estimate))
    upper = np.minimum(before["upper"].to_numpy(), np.maximum(narrowing.upper_at_least, estimate))
    return [lower, upper]
