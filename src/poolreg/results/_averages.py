"""Standardisation: risk averaged over rows, as they are or with one variable set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import special

from poolreg._errors import DataError, check_choice, quote, suggest
from poolreg._typing import Floats, Ints
from poolreg.data._keys import group_rows, labelled, names_in
from poolreg.data._levels import blank
from poolreg.data._records import Records
from poolreg.data._table import Columns, Table
from poolreg.fitting._clustered import student_quantile
from poolreg.fitting._estimates import Estimates, variances
from poolreg.fitting._matrix import CHUNK
from poolreg.results._mean_limits import Comparison, Spread
from poolreg.terms._formula import Formula

Shares: TypeAlias = scipy.sparse.csr_array  # (group, row); a group's add up to 1
Setting = Mapping[str, Any]  # a value for everyone, by column
EDGE = 1e-7  # a fit that did not converge leaves a risk of 0 below this
RUN_OFF_VARIANCE = 1e4  # in a direction of the working parameters: a standard error of 100
ROUNDING = 1e-13  # of the largest eigenvalue; smaller ones are noise
TINY = 1e-300  # stands for a zero that is divided by


class Means(NamedTuple):
    """The mean risk of each group of rows."""

    value: Floats
    gradient: Floats  # (group, leading working parameter)
    extra: Floats  # variance that the parameters do not account for


def with_setting(table: Table, setting: Setting) -> Table:
    if not setting:
        return table
    frame = table.frame.copy(deep=False)
    for name, value in setting.items():
        frame[name] = pd.Series([value]).array.take(np.zeros(len(table), np.intp))
    return Table(frame, table.source_rows)


def row_weights(table: Table, weights: Any, records: Records | None) -> Floats:
    """By default equal or, for all the rows of `records`, their numbers of individuals."""
    if weights is None and records and records.tests.are_counted:
        rows = records.tests.of_units(records.places)
        return np.bincount(rows, records.tests.individuals, len(table)).astype(float)
    if weights is None:
        return np.ones(len(table))
    if np.ndim(weights):
        weights = table.aligned(weights, "weights")
        if np.shape(weights) != (len(table),):
            raise DataError(
                f"weights must name a column, or give a number for each of the {len(table):,} rows."
            )
        table = Table(pd.DataFrame({"weights": np.asarray(weights)}), table.source_rows)
        weights = "weights"
    values = table.numbers(weights)
    table.refuse(weights, ~(values >= 0), "A weight must be zero or more.")
    return values


@dataclass(frozen=True)
class Averager:
    """What `average` and `contrast` need of a fit."""

    means: Callable[[Table, Shares, Setting], Means]
    estimates: Estimates
    converged: bool
    # The data's rows, their risks, and their positives as expected less as inferred from the tests.
    # None with sandwich errors, which show nothing of a level without positives.
    shortfall: Callable[[], tuple[Table, Floats, Floats]] | None

    def average(
        self, table: Table, weights: Floats, by: Columns | None, alpha: float
    ) -> pd.DataFrame:
        keys, group, _ = group_rows(table, names_in(by))
        means = self._of(table, weights, group, {})
        quantile = student_quantile(alpha, self.estimates.degrees_of_freedom(means.gradient))
        spread = self._spread(means)
        lower, upper = spread.at(np.outer(quantile, [-1, 1])).T
        columns = np.where(np.bincount(group, weights) > 0, [spread.mean, lower, upper], np.nan)
        return labelled(keys, dict(zip(("estimate", "lower", "upper"), columns, strict=True)))

    def contrast(
        self,
        table: Table,
        weights: Floats,
        variable: str,
        values: list[Any],
        scale: str,
        alpha: float,
    ) -> pd.DataFrame:
        check_choice("scale", scale, ["difference", "ratio"])
        everyone = np.zeros(len(table), int)
        parts = [self._of(table, weights, everyone, {variable: value}) for value in values]
        means = Means(*map(np.concatenate, zip(*parts, strict=True)))
        spread, size = self._spread(means), means.gradient.shape[1]
        covariance = means.gradient[1:] @ (
            self.estimates.working_covariance[:size, :size] @ means.gradient[0]
        )
        errors, risks = np.sqrt(spread.variance), spread.at(np.zeros(1))[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            correlation = np.nan_to_num(covariance / errors[1:] / errors[0]).clip(-1, 1)
            estimate = risks[1:] - risks[0] if scale == "difference" else risks[1:] / risks[0]
        comparison = Comparison(spread.take(slice(1, None)), spread.take(slice(1)), correlation)
        # Either scale has the p-value of the log ratio, and so its degrees of freedom.
        relative = means.gradient / means.value.clip(TINY)[:, None]
        df = self.estimates.degrees_of_freedom(relative[1:] - relative[0])
        lower, upper = comparison.limits(scale, student_quantile(alpha, df))
        pvalue = 2 * special.stdtr(df, -comparison.statistic())
        columns = {"estimate": estimate, "lower": lower, "upper": upper, "pvalue": pvalue}
        return labelled(pd.DataFrame({variable: values[1:]}), columns)

    def _of(self, table: Table, weights: Floats, group: Ints, setting: Setting) -> Means:
        rows = np.flatnonzero(weights)
        if not len(rows):
            raise DataError("There is nothing to average: give some rows, with weights above zero.")
        totals = np.bincount(group, weights)
        shares = scipy.sparse.csr_array(
            (weights[rows] / totals[group[rows]], (group[rows], np.arange(len(rows)))),
            (len(totals), len(rows)),
        )
        means = self.means(table if len(rows) == len(table) else table.take(rows), shares, setting)
        if np.isnan(means.value).any():
            raise DataError(
                "The link gives some of these rows a risk outside [0, 1], so they have no average. "
                "Keep to covariates like the fitted ones, or use the logit link."
            )
        return means._replace(value=means.value.clip(0, 1))

    def _spread(self, means: Means) -> Spread:
        variance = variances(means.gradient, self.estimates.working_covariance) + means.extra
        nearest = np.minimum(means.value, 1 - means.value)
        at_edge = nearest <= (0 if self.converged else EDGE)
        if at_edge.any():
            variance[at_edge] = np.maximum(
                variance[at_edge], self._runaway(means.gradient[at_edge])
            )
        return Spread(means.value, variance, at_edge)

    def _runaway(self, gradient: Floats) -> Floats:
        """The variance along the directions in which the fit ran off.

        The fit's own information there is lost in rounding beside that of the other rows, so it is
        summed afresh over the rows at an edge, where it equals their shortfall of positives.
        """
        size = gradient.shape[1]
        values, vectors = np.linalg.eigh(self.estimates.working_covariance[:size, :size])
        loose = vectors[:, values > max(RUN_OFF_VARIANCE, ROUNDING * values[-1])]
        if self.shortfall is None or not loose.size:
            return np.full(len(gradient), np.inf if self.shortfall is None else 0)
        table, risk, shortfall = self.shortfall()
        rows = np.flatnonzero((np.minimum(risk, 1 - risk) <= EDGE) & (shortfall != 0))
        information = np.zeros((loose.shape[1], loose.shape[1]))
        for part in np.split(rows, range(CHUNK, len(rows), CHUNK)) if len(rows) else ():
            by_row = self.means(
                table.take(part), scipy.sparse.eye_array(len(part), format="csr"), {}
            )
            slopes = (
                by_row.gradient @ loose / (by_row.value * (1 - by_row.value)).clip(TINY)[:, None]
            )
            information += slopes.T * (shortfall[part] * np.sign(0.5 - risk[part])) @ slopes
        values, vectors = np.linalg.eigh(information)
        floor = max(ROUNDING / 100 * values[-1], TINY)
        return np.asarray(((gradient @ loose @ vectors) ** 2 / values.clip(floor)).sum(axis=1))


def values_to_set(
    variable: str, values: Any, table: Table, formula: Formula, variables: tuple[str, ...]
) -> list[Any]:
    """The reference comes first. By default a factor's levels, with the formula's reference."""
    if not isinstance(variable, str) or variable not in variables:
        raise DataError(
            f"contrast sets a column that the formula reads, and {quote(variable)} is not one. "
            + "To set a term's value, make it a column. " * ("(" in str(variable))
            + (suggest(variable, variables) if variables else "This formula reads none.")
        )
    if values is not None:
        given = list(values) if np.iterable(values) and not isinstance(values, str) else []
        if len(given) < 2 or not all(map(pd.api.types.is_scalar, given)):
            raise DataError(
                "values must list the reference, and then the values to set against it."
            )
        if blank(pd.Series(given, dtype=object)).any():
            raise DataError(f"values has a blank. Give values that {quote(variable)} can take.")
        return given
    for code, factor in formula.factors.items():
        if variable in (code.label, code.factor_column):
            levels, column = list(factor.levels), factor.coding(True).column
            first = 0 if column is None else int(column.argmin())
            in_order = [levels.pop(first), *levels]
            break
    else:
        in_order = list(table.levels(variable)[1])
        if len(in_order) > 2 and table.column(variable).dtype.kind != "O":
            raise DataError(
                f"{quote(variable)} has {len(in_order):,} values. Say which to compare, with the "
                f"reference first, as in values=[{quote(in_order[0])}, {quote(in_order[-1])}]."
            )
    if len(in_order) < 2:
        raise DataError(f"{quote(variable)} has one value, so there is nothing to compare it with.")
    return in_order
