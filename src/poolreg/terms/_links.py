"""Links between the linear predictor and prevalence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from poolreg._errors import DataError, check_choice
from poolreg._typing import Floats
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings

Function: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Link:
    """A link of your own, given by its inverse.

    Parameters
    ----------
    inverse : callable
        Takes an array of linear predictors to probabilities. It must be smooth and monotonic.
    derivative, second_derivative : callable, optional
        The derivatives of `inverse`. Without them finite differences are used, which are good to
        about eight digits.
    name : str
        For the summary.

    Examples
    --------
    >>> cauchit = pr.Link(lambda eta: 0.5 + np.arctan(eta) / np.pi, name="cauchit")
    >>> pr.glm("~ age", screening, link=cauchit).converged
    True
    """

    inverse: Function
    derivative: Function | None = None
    second_derivative: Function | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        optional = [f for f in (self.derivative, self.second_derivative) if f is not None]
        if not all(map(callable, [self.inverse, *optional])):
            raise DataError("A Link is made of functions, such as pr.Link(scipy.special.expit).")

    @property
    def _code(self) -> int | None:
        """The core's number for this link, if it has one."""
        return None

    def _terms(self, eta: Floats) -> Floats:
        """Six rows: log(1 - p) and log p, their derivatives, and minus their second derivatives.

        All are NaN where the inverse leaves [0, 1], which makes the solver step back.
        """
        with np.errstate(all="ignore"):
            p = _call(self.inverse, eta)
            if self.derivative is None:
                slope, bend = _differences(self.inverse, eta)
            else:
                slope = _call(self.derivative, eta)
            if self.second_derivative is not None:
                bend = _call(self.second_derivative, eta)
            elif self.derivative is not None:
                bend = _differences(self.derivative, eta)[0]
            weight, sign = np.stack([1 - p, p]), np.array([[-1], [1]])
            score = np.where(weight > 0, sign * slope / weight, 0)
            curvature = np.where(weight > 0, score**2 - sign * bend / weight, 0)
            terms = np.concatenate([[np.log1p(-p), np.log(p)], score, curvature])
            return np.where((p >= 0) & (p <= 1), terms, np.nan)

    def _interval(self, eta: Floats, reach: Floats) -> Floats:
        """Rows of probabilities: at eta, and the lower and upper ones within `reach` of it."""
        with np.errstate(over="ignore"):
            centre, *limits = map(self.inverse, (eta, eta - reach, eta + reach))
        return np.vstack([centre, np.sort(limits, axis=0).clip(0, 1)])

    def _derivatives(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The probability, and its first and second derivatives; NaN outside [0, 1]."""
        log_p, score, curvature = self._terms(eta)[1::2]
        p = np.exp(log_p)
        return p, p * score, p * (score**2 - curvature)

    def _predictor(self, probability: float) -> float:
        """A linear predictor that gives about this probability."""
        half = np.geomspace(1e-4, 1e8, 4000)
        grid = np.concatenate([-half[::-1], [0], half])
        with np.errstate(all="ignore"):
            miss = np.abs(special.logit(_call(self.inverse, grid)) - special.logit(probability))
        if not np.isfinite(miss).any():
            raise DataError(f"The inverse of the {self.name} link must give values inside (0, 1).")
        return float(grid[np.nanargmin(miss + 1e-6 * np.abs(grid))])


def _call(function: Function, eta: Floats) -> Floats:
    return np.broadcast_to(np.asarray(function(eta), float), eta.shape)


def _differences(function: Function, eta: Floats) -> tuple[Floats, Floats]:
    """First and second derivatives, by five-point differences."""
    step = 2.0**-9
    a, b, c, d, e = (_call(function, eta + k * step) for k in range(-2, 3))
    return (8 * (d - b) - (e - a)) / (12 * step), (16 * (b + d) - (a + e) - 30 * c) / (12 * step**2)


class _CoreLink(Link):
    """A link that the core evaluates, accurately in both tails."""

    @property
    def _code(self) -> int:
        return list(_LINKS).index(self.name)

    def _terms(self, eta: Floats) -> Floats:
        return _evidence.link_terms(self._code, eta.ravel(), settings()).reshape(6, *eta.shape)

    def _predictor(self, probability: float) -> float:
        if self.name == "cloglog":
            return float(np.log(-np.log1p(-probability)))
        return float((special.logit if self.name == "logit" else special.ndtri)(probability))


def _inverse_cloglog(eta: Floats) -> Floats:
    return -np.expm1(-np.exp(np.minimum(eta, 700)))


_LINKS: dict[str, Link] = {
    "logit": _CoreLink(special.expit, name="logit"),
    "probit": _CoreLink(special.ndtr, name="probit"),
    "cloglog": _CoreLink(_inverse_cloglog, name="cloglog"),
}


def as_link(link: str | Link) -> Link:
    if isinstance(link, Link):
        return link
    check_choice("link", link, list(_LINKS))
    return _LINKS[link]
