"""Estimates with a normal approximation: standard errors, intervals and Wald tests."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from poolreg._errors import DataError, check_alpha, suggest
from poolreg._typing import Bools, Floats

MANY = 1e12  # degrees of freedom, at which Student's t is the normal
DEPENDENT = 1e-14  # a singular value, beside the largest, that is only rounding
ROWS_AT_ONCE = 128  # a few rows of a large model's Jacobian use few of its columns
USUAL_ALPHA = 0.05  # for limits that the user does not choose
Z_95 = 1.96  # the normal quantile for 95% limits, where a rule of thumb needs no more digits
BEYOND_ANY_LOGIT = 1e100  # and yet finite, so that it leaves the logit of 0 or 1 infinite


def normal_quantile(alpha: float) -> float:
    """The multiple of a standard error that gives a two-sided interval."""
    check_alpha(alpha)
    return -float(special.ndtri(alpha / 2))


def variances(gradient: Floats, covariance: Floats) -> Floats:
    """Of functions of the leading parameters, from a row of derivatives for each."""
    leading = slice(gradient.shape[1])
    spread = gradient @ covariance[leading, leading]
    return np.asarray(np.einsum("ik,ik->i", spread, gradient).clip(0))


def standard_errors(jacobian: Floats, covariance: Floats) -> Floats:
    """Of `jacobian` @ parameters. Rows are scaled first, so that extreme units do not overflow."""
    errors = np.empty(len(jacobian))
    for first in range(0, len(jacobian), ROWS_AT_ONCE):
        rows = jacobian[first : first + ROWS_AT_ONCE]
        size, used = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny), rows.any(axis=0)
        rows = rows[:, used] / size[:, None]
        squares = ((rows @ covariance[np.ix_(used, used)]) * rows).sum(axis=1)
        errors[first : first + ROWS_AT_ONCE] = size * np.sqrt(np.abs(squares))
    return errors


def logit_limits(estimate: Floats, offsets: Floats) -> Floats:
    """Limits for probabilities, made on the logit scale so that they stay between 0 and 1.

    `offsets` are how far they would lie from each `estimate` on its own scale, with their signs.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        on_logit = np.nan_to_num(offsets / (estimate * (1 - estimate)))
        on_logit = on_logit.clip(-BEYOND_ANY_LOGIT, BEYOND_ANY_LOGIT)
        return np.asarray(special.expit(special.logit(estimate) + on_logit))


class Edge(NamedTuple):
    """The profile of an estimate that lies at a bound."""

    steps: Floats  # inwards from the bound, with their sign
    drops: Floats  # of the profile log-likelihood at each

    @classmethod
    def unprofiled(cls) -> "Edge":
        """For a random term's parameter, whose limits are found in another way."""
        return cls(np.arange(2.0), np.zeros(2))

    def distance(self, z: float) -> float:
        """To the one-sided limit; infinite if the profile never drops so far."""
        if z**2 / 2 > self.drops[-1]:
            return float(np.inf * self.steps[-1])
        return float(np.interp(z**2 / 2, self.drops, self.steps))


class ChiSquareTest(NamedTuple):
    """The result of a Wald or likelihood-ratio test."""

    statistic: float
    pvalue: float
    df: float

    @classmethod
    def of(cls, statistic: float, df: float) -> "ChiSquareTest":
        return cls(float(statistic), float(special.chdtrc(df, statistic)), df)


@dataclass(frozen=True)
class Estimates:
    """Reported parameters, as a function of the well-scaled ones that the solver worked in.

    The covariance stays in the working scale: for a covariate near 1e9, the variance of a
    prediction would cancel to nothing in the reported one.
    """

    names: "pd.Index[Any]"
    values: Floats
    jacobian: Floats  # (reported, working)
    working_covariance: Floats
    proportion: Bools  # lies in [0, 1], so its interval is made on the logit scale
    # By place, the estimates at a bound. They have no standard error, and one-sided limits.
    boundary: Mapping[int, Edge] = field(default_factory=dict)
    terms: Mapping[str, Sequence[int]] = field(default_factory=dict)  # columns of each term

    @classmethod
    def extending(cls, plain: "Estimates", **changes: Any) -> Self:
        """For a subclass: from plain estimates, its own fields, and any that are to change."""
        kept = {each.name: getattr(plain, each.name) for each in fields(Estimates)}
        return cls(**kept | changes)

    def straighten(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Steps from the estimates, on scales where `jacobian` holds throughout, with their first
        and second derivatives in the values."""
        return values - self.values, np.ones(len(values)), np.zeros(len(values))

    def covariance(self) -> Floats:
        covariance = self.jacobian @ self.working_covariance @ self.jacobian.T
        fixed = list(self.boundary)
        covariance[fixed, :] = covariance[:, fixed] = np.nan
        return covariance

    def standard_errors(self) -> Floats:
        errors = standard_errors(self.jacobian, self.working_covariance)
        errors[list(self.boundary)] = np.nan
        return errors

    def z_values(self) -> Floats:
        """Against zero, which is no hypothesis for a proportion."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.proportion, np.nan, self.values / self.standard_errors())

    def p_values(self) -> Floats:
        return 2 * special.ndtr(-np.abs(self.z_values()))

    def quantiles(self, alpha: float) -> Floats:
        """For each, the multiple of its standard error that gives a two-sided interval."""
        return np.full(len(self.values), normal_quantile(alpha))

    def degrees_of_freedom(self, gradient: Floats) -> Floats:
        """For functions of the leading working parameters, from a row of derivatives for each."""
        return np.full(len(gradient), MANY)

    def intervals(self, alpha: float) -> Floats:
        z = normal_quantile(alpha)
        offsets = np.outer(self.standard_errors() * self.quantiles(alpha), [-1, 1])
        limits: Floats = self.values[:, None] + offsets
        shares = self.proportion & ~np.isnan(offsets[:, 0])
        limits[shares] = logit_limits(self.values[shares, None], offsets[shares])
        for k, edge in self.boundary.items():
            limits[k] = self.values[k] + np.sort([0, edge.distance(z)])
        limits[self.proportion] = limits[self.proportion].clip(0, 1)
        return limits

    def table(self, alpha: float) -> pd.DataFrame:
        lower, upper = self.intervals(alpha).T
        columns = {
            "coef": self.values,
            "std err": self.standard_errors(),
            "z": self.z_values(),
            "P>|z|": self.p_values(),
            f"[{alpha / 2:g}": lower,
            f"{1 - alpha / 2:g}]": upper,
        }
        return pd.DataFrame(columns, index=self.names)

    def wald_test(self, hypothesis: Any) -> ChiSquareTest:
        matrix, target = self._constraints(hypothesis)
        if matrix[:, list(self.boundary)].any():
            raise DataError("A Wald test does not hold on a boundary. Use lr_test instead.")
        rows = matrix @ self.jacobian
        size = np.abs(rows).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
        left, singular, basis = np.linalg.svd(rows / size, full_matrices=False)
        if not len(rows) or len(singular) < len(rows) or singular[-1] <= DEPENDENT * singular[0]:
            raise DataError("The constraints of a Wald test must be independent of each other.")
        gap = left.T @ ((matrix @ self.values - target) / size[:, 0]) / singular
        statistic = gap @ np.linalg.solve(basis @ self.working_covariance @ basis.T, gap)
        return ChiSquareTest.of(statistic, len(rows))

    def _constraints(self, hypothesis: Any) -> tuple[Floats, Floats]:
        labels = [":".join(name) if isinstance(name, tuple) else name for name in self.names]
        known = {label: [k] for k, label in enumerate(labels)} | dict(self.terms)
        items = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if isinstance(items, list | tuple) and all(isinstance(i, str) for i in items):
            by_factors = {_factors(name): name for name in known}
            items = [i if i in known else by_factors.get(_factors(i), i) for i in items]
            if all(item in known for item in items):
                chosen = sorted({k for item in items for k in known[item]})
                return np.eye(len(labels))[chosen], np.zeros(len(chosen))
            hypothesis = _quote_labels(", ".join(items), labels)
        try:
            constraints = LinearConstraints.from_spec(hypothesis, variable_names=labels)
        except KeyError as error:
            name = error.args[0]
            raise DataError(f"There is no parameter {name!r}. {suggest(name, known)}") from None
        except (
            FormulaicError,
            ValueError,
            RuntimeError,
            TypeError,
            AttributeError,
            SyntaxError,
        ) as error:
            raise DataError(
                f"Cannot read the hypothesis ({str(error).splitlines()[0]}). Give terms or "
                f"parameters by name, or equations in them. {suggest(hypothesis, known)}"
            ) from None
        matrix, values = constraints.constraint_matrix, constraints.constraint_values
        return np.asarray(matrix, float), np.asarray(values, float)


def _quote_labels(text: str, labels: list[str]) -> str:
    """Put labels such as C(year)[T.2011] in backticks, which the parser needs."""
    longest_first = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    pattern = rf"`[^`]*`|(?<![\w.])({longest_first})(?![\w.])"
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def _factors(name: str) -> tuple[str, ...]:
    """An interaction is the same in any order, and code with any spacing."""
    return tuple(sorted(re.sub(r"[\s`]", "", name).split(":")))
