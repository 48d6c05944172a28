"""Copulas: how one individual's infections depend on each other, beyond their covariates."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import optimize

from poolreg._errors import DataError, check_choice, quote
from poolreg._typing import Bools, Floats
from poolreg.kernels import _multiplex
from poolreg.kernels._config import settings

FAMILIES = ("independence", "gumbel", "clayton", "frank", "gaussian")  # in the core's order
STRONGEST = 0.98  # at a strength of 1 the likelihood has kinks
STRENGTH_TOLERANCE = 1e-15  # a strength is found to about the precision of a double
SLACK = 1e-12  # so that rounding does not refuse a parameter at the end of its range


@dataclass(frozen=True)
class Copula:
    """A family, whose parameter delta is reached through a strength.

    The strength is Kendall's tau (roughly, for Frank's family). It gives the solver the same short
    range for every family, with independence at 0.
    """

    family: str
    infections: int

    def __post_init__(self) -> None:
        check_choice("copula", self.family, FAMILIES)
        if self.family == "gaussian" and self.infections > 2:
            raise DataError(
                f"The Gaussian copula joins two infections, and there are {self.infections}. Use "
                "'gumbel', 'clayton' or 'frank'."
            )

    @property
    def n_parameters(self) -> int:
        return int(self.family != "independence")

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest strength."""
        signed = self.family in ("frank", "gaussian") and self.infections == 2
        return -STRONGEST if signed else 0.0, STRONGEST

    def delta(self, strength: float) -> tuple[float, float, float]:
        """The parameter, and its first two derivatives in the strength."""
        if self.family == "clayton":
            rest = 1 - strength
            return 2 * strength / rest, 2 / rest**2, 4 / rest**3
        if self.family == "frank":
            below, above = 1 / (1 - strength), 1 / (1 + strength)
            return 4 * (below - above), 4 * (below**2 + above**2), 8 * (below**3 - above**3)
        if self.family == "gaussian":
            rate = np.pi / 2
            value = np.sin(rate * strength)
            return value, rate * np.cos(rate * strength), -(rate**2) * value
        return 1 - strength, -1, 0

    def _delta_limits(self) -> list[float]:
        return sorted(self.delta(limit)[0] for limit in self.limits)

    def strength(self, delta: float) -> float:
        """The inverse of `delta`; NaN beyond the family's range."""
        low, high = self._delta_limits()
        if not low <= delta <= high:
            return np.nan
        return float(
            optimize.brentq(
                lambda s: self.delta(s)[0] - delta, *self.limits, xtol=STRENGTH_TOLERANCE
            )
        )

    def at(self, strength: float) -> tuple[int, float, float, float]:
        """The copula as the core takes it: the family's number, then delta and its derivatives."""
        return FAMILIES.index(self.family), *self.delta(strength)

    def log_cells(self, log_risks: Floats, strength: float) -> tuple[Floats, Floats]:
        """Log probabilities by (individual, status), from log risks by (infection, individual).

        Bit k of a status is infection k. The second array holds the derivatives of the last
        status's, in each log risk and then in the strength.
        """
        cells, slopes = _multiplex.tabulate(self.at(strength), log_risks, settings())
        return cells.T, slopes.T

    def draw(self, risks: Floats, delta: object, rng: np.random.Generator) -> Bools:
        """Who has which infection, shaped like `risks`: (individual, infection)."""
        low, high = self._delta_limits()
        if not isinstance(delta, Real) or not low - SLACK <= float(delta) <= high + SLACK:
            raise DataError(
                f"For {self.infections} infections the {self.family} copula needs a parameter "
                f"from {low:.4g} to {high:.4g}, not {quote(delta)}."
            )
        with np.errstate(divide="ignore"):
            log_risks = np.log(risks.T)
        copula = FAMILIES.index(self.family), float(delta), 0.0, 0.0
        cumulative = np.exp(_multiplex.tabulate(copula, log_risks, settings())[0].T).cumsum(axis=1)
        status = (cumulative < (1 - rng.random((len(risks), 1))) * cumulative[:, -1:]).sum(axis=1)
        return np.asarray(status[:, None] >> np.arange(self.infections) & 1, bool)
