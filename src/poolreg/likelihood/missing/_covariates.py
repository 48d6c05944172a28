"""Covariates with gaps: which are continuous, which have levels, and who lacks which."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._dates import DATE_FUNCTIONS, days, read_dates
from poolreg.data._levels import blank, find_levels, match_levels
from poolreg.data._table import Table
from poolreg.fitting._scaling import Scaling
from poolreg.terms._columns import Columns
from poolreg.terms._covariates import clean_covariate, conform_covariate
from poolreg.terms._formula import Formula
from poolreg.terms._syntax import INTERCEPT, Code

_NO_MODEL = "It was complete in the fitted data, so the fit has no model for it. Fill it in."
MICROSECONDS_PER_DAY = 86400e6


@dataclass(frozen=True)
class Covariate:
    """A column of the data. Its values are numbers, or positions in `levels`."""

    name: str
    incomplete: bool
    dtype: Any  # as a formula reads it
    levels: "pd.Index[Any] | None"
    centre: float = 0.0
    scale: float = 1.0
    made_by: Formula | None = None  # the formula that makes it, if it is not a column of the data
    dayfirst: bool | None = None  # how to read it, if it is dates as text; they count in days

    @property
    def labels(self) -> list[str]:
        """The names of its columns in a linear model."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[T.{_text(level)}]" for level in self.levels[1:]]

    def columns(self, values: Floats) -> Floats:
        """Standardised values or indicators, as (column, row). Gaps become zeros."""
        if self.levels is None:
            return np.nan_to_num((values[None] - self.centre) / self.scale)
        return np.asarray(values == np.arange(1, len(self.levels))[:, None], float)

    def restore(self, values: Floats) -> "pd.Series[Any]":
        """Values without gaps, as a formula reads them."""
        if self.levels is None:
            timed = self.dtype.kind in "mM"
            return _as_times(values, self.dtype) if timed else pd.Series(values, copy=False)
        return pd.Series(self.levels.take(values.astype(np.int64)), dtype=self.dtype)

    def values(self, column: "pd.Series[Any]", table: Table) -> Floats:
        """The column as numbers, or as positions in `levels`."""
        if self.levels is None and self.dtype.kind == "O":
            return days(pd.Series(read_dates(column, self.dayfirst, table)[0]))
        if self.levels is None:
            return _as_numbers(column)
        codes = match_levels(column, self.levels)
        table.refuse(
            self.name, codes < 0, f"The fit's levels are {listing(list(self.levels), 12)}."
        )
        return codes.astype(float)


@dataclass(frozen=True)
class Sample:
    """The covariates of some people.

    The complete ones come first, then what the regression makes of them, then the incomplete with
    levels, then the other incomplete. Each incomplete covariate is modelled given those before it.
    """

    table: Table
    covariates: Sequence[Covariate]
    values: Floats  # (covariate, row), NaN in gaps
    complete: dict[str, "pd.Series[Any]"]  # as a formula reads them
    setting: dict[str, "pd.Series[Any]"] = field(default_factory=dict)  # see `with_setting`

    @classmethod
    def learn(
        cls, table: Table, formulas: Sequence[Formula], names: Sequence[str], regression: Formula
    ) -> "Sample":
        """Decide the kind of each covariate from its values, and from how formulas use it."""
        codes = [code for formula in formulas for code in formula.expressions]
        bare = {code.label for code in codes if not code.source}
        as_levels = {code.factor_column for code in codes}
        dated = _date_columns(codes)
        covariates = []
        for name in sorted(names):
            known = _observed(table, name)[0]
            if not len(known):
                raise DataError(f"Column {quote(name)} is missing in every row. Leave it out.")
            column = clean_covariate(known, name, "", bare=name in bare)
            if name in dated.keys() - bare - as_levels and column.dtype.kind == "O":
                covariates.append(_describe_text_dates(name, column, dated[name], table))
            else:
                incomplete = len(known) < len(table)
                covariates.append(_describe(name, column, incomplete, name in as_levels))
        continuous = {c.name for c in covariates if c.incomplete and c.levels is None}
        for code in codes:
            _refuse_equality(code, continuous)
        if any(c.incomplete for c in covariates):
            covariates += _made_covariates(regression, covariates, table)
        covariates.sort(key=lambda c: (c.incomplete, c.incomplete and c.levels is None))
        return cls.read(table, covariates)

    @classmethod
    def read(cls, table: Table, covariates: Sequence[Covariate]) -> "Sample":
        """Read the values of covariates whose kinds have been decided."""
        values = np.full((len(covariates), len(table)), np.nan)
        complete = {}
        made_columns: dict[str, Floats] = {}
        for covariate, covariate_values in zip(covariates, values, strict=True):
            name = covariate.name
            if covariate.made_by:
                made_columns = made_columns or dict(
                    zip(
                        *_without_intercept(covariate.made_by.encode(table, _NO_MODEL)), strict=True
                    )
                )
                covariate_values[:] = made_columns[name]
                continue
            known, rows = _observed(table, name) if covariate.incomplete else (table, slice(None))
            if not len(known) and covariate.incomplete:
                continue
            column = conform_covariate(known, name, _NO_MODEL, covariate.dtype)
            covariate_values[rows] = covariate.values(column, known)
            if not covariate.incomplete:
                complete[name] = column
        return cls(table, covariates, values, complete)

    @cached_property
    def observed(self) -> dict[str, Bools]:
        """For each incomplete covariate, whether each row has a value."""
        pairs = zip(self.covariates, self.values, strict=True)
        return {c.name: ~np.isnan(values) for c, values in pairs if c.incomplete}

    @cached_property
    def groups(self) -> list[tuple[list[int], Ints]]:
        """Each set of covariates that someone lacks, and the rows that lack just those."""
        return split_by_gaps(np.isnan(self.values))

    def with_setting(self, values: Mapping[str, Any]) -> "Sample":
        """A sample in which formulas see these values for everyone.

        The models of the incomplete covariates still see the real values.
        """
        row = (
            Table.wrap({name: [value] for name, value in values.items()}) if values else self.table
        )
        setting = {
            c.name: conform_covariate(row, c.name, "", c.dtype)
            for c in self.covariates
            if c.name in values
        }
        return replace(self, setting=setting)

    def at(self, rows: Ints, values: Floats) -> Table:
        """These rows for a formula, with `values` (covariate, row) for the incomplete columns."""
        columns = {
            c.name: c.restore(covariate_values)
            if c.incomplete
            else _take(self.complete[c.name], rows)
            for c, covariate_values in zip(self.covariates, values, strict=True)
            if not c.made_by
        }
        columns |= {name: _take(value, np.zeros_like(rows)) for name, value in self.setting.items()}
        source = self.table.source_rows
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)
        return Table(frame, rows if source is None else source[rows])

    def stand_ins(self) -> Floats:
        """A copy of `values` in which the gaps are filled with other people's values."""
        values = self.values.copy()
        for covariate_values in values:
            gaps = np.isnan(covariate_values)
            if gaps.any():
                covariate_values[gaps] = np.resize(covariate_values[~gaps], gaps.sum())
        return values

    def filled(self) -> Table:
        """Everyone, with stand-ins in the gaps: enough to learn columns and scales."""
        return self.at(np.arange(len(self.table)), self.stand_ins())


class LinearColumns:
    """An intercept and each covariate as it stands: what the models of gaps are linear in."""

    def __init__(self, covariates: Sequence[Covariate]) -> None:
        self.covariates = covariates
        self.labels = [INTERCEPT, *(label for c in covariates for label in c.labels)]
        widths = [len(c.labels) for c in covariates]
        self.first = np.cumsum([1, *widths])  # each covariate's first column
        self.owner = np.repeat(np.arange(-1, len(covariates)), [1, *widths])
        self._centre = np.array([*(c.centre for c in covariates), 0])[self.owner]
        self._scale = np.array([*(c.scale for c in covariates), 1])[self.owner]

    def __call__(self, values: Floats) -> Floats:
        """The columns, as (column, row), for `values` of (covariate, row)."""
        parts = [c.columns(row) for c, row in zip(self.covariates, values, strict=True)]
        return np.concatenate([np.ones((1, values.shape[1])), *parts])

    def jacobian(self, columns: Sequence[int]) -> Floats:
        """Takes coefficients of these columns, intercept first, to the covariates' own units."""
        chosen = list(columns)
        return Scaling(
            self._centre[chosen], 1 / self._scale[chosen], np.eye(len(chosen))
        ).jacobian()


def split_by_gaps(gaps: Bools) -> list[tuple[list[int], Ints]]:
    """Group rows by the variables that they lack, from flags of (variable, row).

    Each group is those variables and its rows. Groups that lack the fewest come first.
    """
    code = np.zeros(gaps.shape[1], np.int64)
    for flags in gaps[gaps.any(axis=1)]:
        code = pd.factorize(2 * code + flags)[0]
    parts = np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1])
    groups = [(np.flatnonzero(gaps[:, rows[0]]).tolist(), rows) for rows in parts if len(rows)]
    return sorted(groups, key=lambda group: (len(group[0]), group[0]))


def _made_covariates(
    regression: Formula, covariates: Sequence[Covariate], table: Table
) -> list[Covariate]:
    """The columns that the regression makes of complete covariates alone, such as their squares."""
    names = [covariate.name for covariate in covariates]
    complete = [covariate.name for covariate in covariates if not covariate.incomplete]
    formula, columns = regression.within(complete).fit(table, "")
    return [
        replace(
            _describe(name, pd.Series(values), incomplete=False, as_levels=False), made_by=formula
        )
        for name, values in zip(*_without_intercept(columns), strict=True)
        if np.ptp(values) and name not in names
    ]


def _without_intercept(columns: Columns) -> tuple[list[str], Floats]:
    """The names of the columns after the intercept, and their values as (column, row)."""
    return columns.names[1:], columns.matrix().T[1:]


def _observed(table: Table, name: str) -> tuple[Table, Ints]:
    """A table of the one column, in the rows where it is not blank, and those rows."""
    rows = np.flatnonzero(~blank(table.column(name)))
    return Table(table.frame[name].to_frame(), table.source_rows).take(rows), rows


def _describe(name: str, column: "pd.Series[Any]", incomplete: bool, as_levels: bool) -> Covariate:
    """A continuous covariate with its centre and scale, or else one with levels."""
    if column.dtype.kind in "iufmM" and not as_levels:
        values = _as_numbers(column)
        low, high = values.min(), values.max()
        # An indicator is far from normal, so its two values are summed over.
        if not incomplete or ((values > low) & (values < high)).any():
            span = high - low  # divided out first, so that extreme units do not overflow
            spread = span * np.std((values - low) / span) if span else 1
            return Covariate(
                name, incomplete, column.dtype, None, float(values.mean()), float(spread)
            )
    levels = find_levels(column)[1]
    if incomplete and len(levels) == 1:
        raise DataError(
            f"Column {quote(name)} is {quote(levels[0])} wherever it is not blank, so it cannot be "
            "modelled. If blank stands for another value, fill that in; otherwise leave it out."
        )
    return Covariate(name, incomplete, column.dtype, levels)


def _date_columns(codes: Sequence[Code]) -> dict[str, bool | None]:
    """The columns that date functions read, each with the `dayfirst` of its call, if any."""
    dayfirst: dict[str, bool | None] = {}
    for parsed in (code.parse() for code in codes):
        for node in ast.walk(parsed.tree):
            match node:
                case ast.Call(ast.Name(function), [argument], options):
                    if function in DATE_FUNCTIONS and (name := parsed.column(argument)):
                        dayfirst[name] = (
                            getattr(options[0].value, "value", None) if options else None
                        )
    return dayfirst


def _describe_text_dates(
    name: str, column: "pd.Series[Any]", dayfirst: bool | None, table: Table
) -> Covariate:
    advice = "To model its gaps, convert it to dates, as pr.read_table(dates=) does."
    table.refuse(name, blank(table.column(name)), advice)
    moments, dayfirst = read_dates(column, dayfirst, table)
    covariate = _describe(name, pd.Series(moments), incomplete=False, as_levels=False)
    return replace(covariate, dtype=column.dtype, dayfirst=dayfirst)


def _as_numbers(column: "pd.Series[Any]") -> Floats:
    return days(column) if column.dtype.kind in "mM" else column.to_numpy(np.float64)


def _as_times(values: Floats, dtype: Any) -> "pd.Series[Any]":
    """The inverse of `days`. Dates are on their local clock, and lose their zone."""
    return pd.Series(
        np.round(values * MICROSECONDS_PER_DAY).astype(np.int64).view(f"{dtype.kind}8[us]")
    )


def _refuse_equality(code: Code, continuous: set[str]) -> None:
    """Refuse a term such as I(dose == 2), which would be false at every quadrature node."""
    tree, _, quoted = code.parse()
    for node in ast.walk(tree):
        match node:
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()]) | ast.Attribute(
                ast.Name(name), "isin" | "eq" | "ne" | "map"
            ) if quoted.get(name, name) in continuous:
                raise DataError(
                    f"{code.label} picks out single values of {quote(quoted.get(name, name))}, "
                    "which has gaps and so is modelled as a continuous number. If it has a few "
                    'possible values, convert it with astype("category").'
                )


def _take(column: "pd.Series[Any]", rows: Ints) -> "pd.Series[Any]":
    return pd.Series(column.array.take(rows), dtype=column.dtype, copy=False)


def _text(level: object) -> str:
    return level if isinstance(level, str) else quote(level)
