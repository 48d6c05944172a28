"""The chance that a study tells two prevalences apart."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from poolreg._errors import DataError
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.planning import _exact
from poolreg.planning._inputs import proportion
from poolreg.planning._study import MAX_SD, Study
from poolreg.simulation.protocols import _Protocol

# Power jumps with the critical count, so it needs larger counts than a standard error does.
_FEW_POOLS = 100


@dataclass(frozen=True)
class Comparison:
    """A two-sided test of the study's prevalence against a value, or a second group."""

    study: Study
    against: float
    two_groups: bool
    z: float

    @classmethod
    def of(cls, study: Study, null: object, other: object, alpha: object) -> "Comparison":
        if (null is None) == (other is None):
            raise DataError(
                "Power needs one thing to compare with: null=, a fixed prevalence, or other=, that "
                "of a second group."
            )
        against = proportion("null", null) if other is None else proportion("other", other)
        return cls(study, against, other is not None, critical_value(alpha))

    def is_exact(self, n: int) -> bool:
        return _exact.is_exact(self.study, n, _FEW_POOLS, self.study.prevalence, self.against)

    def check_approximation(self, n: int) -> None:
        if not self.is_exact(n):
            self.study.check_approximation(n, self.study.prevalence, self.against)

    def power(self, n: int) -> float:
        if not self.is_exact(n):
            return self._rejection(self._shift(n))
        if self.two_groups:
            return _exact.power_between(self.study, n, self.against, self.z)
        found = _exact.reports(self.study, n, self.z)
        return float(found.chance @ ((self.against < found.lower) | (found.upper < self.against)))

    def _rejection(self, shift: float) -> float:
        """With clusters the standard error is itself estimated, so the statistic is Student's."""
        critical, spread = self.z, 1.0
        if self.study.sd:  # the noncentral t, by its usual normal approximation
            freedom = (self.study.clusters - 1) * (1 + self.two_groups)
            t = -special.stdtrit(freedom, special.ndtr(-self.z))
            critical, spread = t * (1 - 1 / (4 * freedom)), np.sqrt(1 + t**2 / (2 * freedom))
        return float(special.ndtr((np.array([shift, -shift]) - critical) / spread).sum())

    def _shift(self, n: int) -> float:
        """The mean of the test statistic: how far the truth is from the nearest null model."""
        first, second = self.study.prevalence, self.against
        if not self.two_groups:
            return _distance(self.study, n, first, second)[0]
        # Both groups go halfway. Their standard errors there say how much better they could meet.
        middle = float(np.sin(np.arcsin(np.sqrt([first, second])).mean()) ** 2)
        distance, error = np.transpose(
            [_distance(self.study, n, p, middle) for p in (first, second)]
        )
        return float(distance @ error / np.hypot(*error)) if np.isfinite(error).all() else 0.0


def _distance(study: Study, n: int, start: float, end: float) -> tuple[float, float]:
    """In standard errors, which change along the way; and the standard error at the end."""
    low, high = np.arcsin(np.sqrt([start, end]))
    nodes, weight = np.polynomial.legendre.leggauss(3)
    angle = low + (high - low) * (nodes + 1) / 2
    *errors, last = np.sqrt(_variances(study, n, start, [*np.sin(angle) ** 2, end]))
    return float(abs(high - low) / 2 * weight @ (np.sin(2 * angle) / errors)), float(last)


def _variances(study: Study, n: int, here: float, way: list[float]) -> list[float]:
    """A fit that is held at another average moves the sd too, by its regression on the average."""
    if not study.sd:
        return [study.variance(n, prevalence) for prevalence in way]
    variances, sd = [], study.sd
    variance, covariance = study.covariances(n, here, sd)
    for there in way:
        step = here * (1 - here) * (special.logit(there) - special.logit(here))
        # In the square of the sd, the regression stays finite as the sd vanishes.
        squared = sd**2 + 2 * sd * step * covariance / variance
        here, sd = there, float(np.sqrt(np.clip(squared, 0, MAX_SD**2)))
        variance, covariance = study.covariances(n, here, sd)
        variances.append(variance)
    return variances


def critical_value(alpha: object) -> float:
    return float(-special.ndtri(proportion("alpha", alpha) / 2))


def power(
    prevalence: float,
    protocol: _Protocol,
    n: int,
    *,
    null: float | None = None,
    other: float | None = None,
    alpha: float = 0.05,
    assay: AnyAssay = PERFECT,
    clusters: int | None = None,
    sd: float = 0,
) -> float:
    """The chance that a two-sided test finds a difference in prevalence.

    Master pools with fewer than 100 positive or negative results expected are calculated exactly:
    against `null`, for `pr.prevalence`'s default interval; against `other`, for Pearson's test on
    the pools. Otherwise the power is that of the likelihood ratio test in large samples,
    less an allowance for estimating `sd` from few clusters.

    Parameters
    ----------
    prevalence, protocol, n, assay, clusters, sd
        As for `precision`.
    null : float, optional
        A fixed prevalence to test against.
    other : float, optional
        Or the prevalence in a second group, with its own `n` people and `clusters`.
    alpha : float
        The level of the test.

    Returns
    -------
    float

    Examples
    --------
    >>> round(pr.planning.power(0.03, pr.protocols.Dorfman(5), 1500, null=0.02), 1)
    0.7
    """
    study = Study(prevalence, protocol, assay, clusters, sd)
    comparison, n = Comparison.of(study, null, other, alpha), study.people(n)
    comparison.check_approximation(n)
    return min(comparison.power(n), 1.0)
