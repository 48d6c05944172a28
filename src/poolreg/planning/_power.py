"""The chance that a study tells two prevalences apart."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from poolreg._errors import DataError
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.planning import _exact, _wald
from poolreg.planning._inputs import proportion
from poolreg.planning._study import Study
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
        if self.study.sd:
            return _wald.power(self.study, n, self.against, self.two_groups, self.z)
        if not self.is_exact(n):
            shift = self._shift(n)
            return float(special.ndtr(shift - self.z) + special.ndtr(-shift - self.z))
        if self.two_groups:
            return _exact.power_between(self.study, n, self.against, self.z)
        reports = _exact.reports(self.study, n, self.z)
        return float(
            reports.chance @ ((self.against < reports.lower) | (reports.upper < self.against))
        )

    def _shift(self, n: int) -> float:
        """The mean of the test statistic: how far the truth is from the nearest null model."""
        first, second = self.study.prevalence, self.against
        if not self.two_groups:
            return _distance(self.study, n, first, second)[0]
        # Each group's distance is measured to the midpoint on the arcsine scale. Their standard
        # errors there then correct for the nearest common value lying elsewhere.
        middle = float(np.sin(np.arcsin(np.sqrt([first, second])).mean()) ** 2)
        distance, error = np.transpose(
            [_distance(self.study, n, p, middle) for p in (first, second)]
        )
        return float(distance @ error / np.hypot(*error)) if np.isfinite(error).all() else 0.0


def _distance(study: Study, n: int, start: float, end: float) -> tuple[float, float]:
    """The distance between two prevalences in standard errors, and the standard error at `end`.

    The standard error changes along the way, so its reciprocal is integrated, on the arcsine scale.
    """
    low, high = np.arcsin(np.sqrt([start, end]))
    nodes, weight = np.polynomial.legendre.leggauss(3)
    angle = low + (high - low) * (nodes + 1) / 2
    *errors, last = np.sqrt([study.variance(n, p) for p in [*np.sin(angle) ** 2, end]])
    return float(abs(high - low) / 2 * weight @ (np.sin(2 * angle) / errors)), float(last)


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

    Master pools are calculated exactly if fewer than 100 positive or negative results are expected,
    or if false results could explain them: against `null`, for `pr.prevalence`'s default interval;
    against `other`, for Pearson's test on the pools. With an `sd`, the test is that of
    ``pr.prevalence(cluster=)``. Otherwise it is the likelihood ratio test in large samples.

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
