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

STEP = 2.0**-9  # of finite differences, where their rounding and truncation errors are about equal
# A user's link is inverted on a grid of predictors. Of equally good ones, that nearest 0 is taken.
SEARCHED, TIE_BREAK = np.geomspace(1e-4, 1e8, 4000), 1e-6
LARGEST_EXPONENT = 700  # exp overflows a little above this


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


class _CoreLink(Link):
    """A link that the core evaluates, accurately in both tails. It has a value everywhere."""


def _inverse_cloglog(eta: Floats) -> Floats:
    return -np.expm1(-np.exp(np.minimum(eta, LARGEST_EXPONENT)))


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


def core_code(link: Link) -> int | None:
    """The core's number for a link that is built in."""
    return list(_LINKS).index(link.name) if is_built_in(link) else None


def is_built_in(link: Link) -> bool:
    return isinstance(link, _CoreLink)


def log_terms(link: Link, eta: Floats) -> Floats:
    """Six rows: log(1 - p) and log p, their derivatives, and minus their second derivatives.

    All are NaN where the inverse leaves [0, 1], which makes the solver step back.
    """
    if (code := core_code(link)) is not None:
        return _evidence.link_terms(code, eta.ravel(), settings()).reshape(6, *eta.shape)
    with np.errstate(all="ignore"):
        p = _call(link.inverse, eta)
        if link.derivative is None:
            slope, second = _differences(link.inverse, eta)
        else:
            slope = _call(link.derivative, eta)
        if link.second_derivative is not None:
            second = _call(link.second_derivative, eta)
        elif link.derivative is not None:
            second = _differences(link.derivative, eta)[0]
        weight = np.stack([1 - p, p])
        sign = np.array([[-1], [1]])  # of each weight's derivative in p
        score = np.where(weight > 0, sign * slope / weight, 0)
        curvature = np.where(weight > 0, score**2 - sign * second / weight, 0)
        terms = np.concatenate([[np.log1p(-p), np.log(p)], score, curvature])
        return np.where((p >= 0) & (p <= 1), terms, np.nan)


def risk_derivatives(link: Link, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """The probability, and its first and second derivatives; NaN outside [0, 1]."""
    log_p, score, curvature = log_terms(link, eta)[1::2]
    p = np.exp(log_p)
    return p, p * score, p * (score**2 - curvature)


def risk_limits(link: Link, eta: Floats, half_width: Floats) -> Floats:
    """Rows of probabilities: at eta, and the lower and upper ones within `half_width` of it."""
    with np.errstate(over="ignore"):
        centre, *limits = map(link.inverse, (eta, eta - half_width, eta + half_width))
    return np.vstack([centre, np.sort(limits, axis=0).clip(0, 1)])


def predictor_at(link: Link, probability: float) -> float:
    """A linear predictor that gives about this probability."""
    if is_built_in(link):
        if link.name == "cloglog":
            return float(np.log(-np.log1p(-probability)))
        return float((special.logit if link.name == "logit" else special.ndtri)(probability))
    grid = np.concatenate([-SEARCHED[::-1], [0], SEARCHED])
    with np.errstate(all="ignore"):
        distance = np.abs(special.logit(_call(link.inverse, grid)) - special.logit(probability))
    if not np.isfinite(distance).any():
        raise DataError(f"The inverse of the {link.name} link must give values inside (0, 1).")
    return float(grid[np.nanargmin(distance + TIE_BREAK * np.abs(grid))])


def _call(function: Function, eta: Floats) -> Floats:
    """A user's function of the predictor, as floats of the same shape even if it is constant."""
    return np.broadcast_to(np.asarray(function(eta), float), eta.shape)


def _differences(function: Function, eta: Floats) -> tuple[Floats, Floats]:
    """First and second derivatives, by five-point differences."""
    a, b, c, d, e = (_call(function, eta + k * STEP) for k in range(-2, 3))
    first = (8 * (d - b) - (e - a)) / (12 * STEP)
    second = (16 * (b + d) - (a + e) - 30 * c) / (12 * STEP**2)
    return first, second
