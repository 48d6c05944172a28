"""Formulas: from text and a table to columns, and the same columns again on new data."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quote, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._table import Table
from poolreg.terms._bars import RandomCall, split_random
from poolreg.terms._columns import Block, Columns, Dense, Penalty
from poolreg.terms._covariates import clean_covariate, conform_covariate
from poolreg.terms._expression import Expression
from poolreg.terms._factor import Factor
from poolreg.terms._linear import LinearTerm, fit_linear
from poolreg.terms._names import Names, callers_scope
from poolreg.terms._syntax import Code, Product, parse_sides
from poolreg.terms._values import Labels, Numbers, Value, Values, one_column
from poolreg.terms.smooth._call import SmoothCall
from poolreg.terms.smooth._kinds import FUNCTIONS
from poolreg.terms.smooth._term import SmoothTerm

_FILL_IN = "Fill it in, or leave the row out."


class Term(Protocol):
    """What every kind of term gives. Its places count over all the formula's columns."""

    @property
    def names(self) -> list[str]: ...

    @property
    def penalties(self) -> list[Penalty]: ...

    def blocks(self, values: Values) -> Iterator[Block]:
        """Its columns, for any rows."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Once `fit` to a table, it keeps that table's levels, knots and centres."""

    text: str
    written: tuple[Product, ...]  # the linear terms
    offsets: tuple[Code, ...]
    smooths: tuple[SmoothCall, ...]
    variables: tuple[str, ...]  # the columns that it reads
    expressions: Mapping[Code, Expression]
    dtypes: Mapping[str, Any] | None = None  # of the variables, once fitted
    factors: Mapping[Code, Factor] = field(default_factory=dict)
    terms: tuple[LinearTerm, ...] = ()
    curves: tuple[SmoothTerm, ...] = ()  # the smooths, once they are placed
    random: tuple[RandomCall, ...] = ()

    @classmethod
    def parse(
        cls,
        text: "str | Formula",
        table: Table,
        responses: Collection[str],
        *,
        random: bool = False,
    ) -> "Formula":
        """A Formula passes through, so that refits keep its encoding. `random` admits (1 | g)."""
        if isinstance(text, Formula):
            return text
        if not isinstance(text, str):
            raise DataError(f'A formula is text such as "~ age + sex", not {quote(text)}.')
        fixed, calls = split_random(text)
        if calls and not random:
            raise DataError(
                f"{text!r} has a random effect, which only pr.glm and pr.gam take. Here, "
                f"allow for clusters with .bootstrap(cluster={calls[0].columns[0]!r})."
            )
        left, right, idle_powers = parse_sides(fixed)
        named = [term.label for term in left]
        if set(named) <= set(responses):
            return replace(cls._of(text, right, table, idle_powers), random=calls)
        raise DataError(
            f"The left side of the formula names {listing(named)}, but the result is "
            f"{listing(list(responses))}. The data knows its response: start with '~'."
        )

    @classmethod
    def _of(
        cls, text: str, right: tuple[Product, ...], table: Table, idle_powers: tuple[str, ...]
    ) -> "Formula":
        """From the terms of the right side."""
        written, offset_calls, smooth_calls = _split_by_kind(right)
        offsets = tuple(map(_offset_argument, offset_calls))
        linear = [code for term in written for code in term.factors]
        smooths = tuple(SmoothCall.parse(code, table).beside(linear) for code in smooth_calls)
        # Of offset() and s(), it is the arguments that are evaluated, and not the call.
        arguments: dict[Code, tuple[Code, ...]] = {}
        for call, offset in zip(offset_calls, offsets, strict=True):
            arguments[call] = (offset,)
        for call, smooth in zip(smooth_calls, smooths, strict=True):
            arguments[call] = smooth.codes
        codes = dict.fromkeys(
            part for term in right for code in term.factors for part in arguments.get(code, (code,))
        )
        names = Names.resolve(codes, table)
        for label in idle_powers:
            warn(
                f"In a formula, {label}^2 crosses {label} with itself and is just {label}. For a "
                f"power, write I({label}^2)."
            )
        expressions = {code: Expression.of(code, names) for code in codes}
        return cls(text, tuple(written), offsets, smooths, names.columns, expressions)

    @property
    def fitted(self) -> bool:
        return self.dtypes is not None

    @property
    def has_intercept(self) -> bool:
        return any(not term.factors for term in self.written)

    def within(self, columns: Collection[str]) -> "Formula":
        """An unfitted formula of the transforms and products that this one makes of `columns`.

        Each term and offset is cut down to its factors that read only those columns. What is then
        just one bare column is left out.
        """
        eligible = {
            code: expression
            for code, expression in self.expressions.items()
            if expression.columns and set(expression.columns) <= set(columns)
        }
        parts = [tuple(code for code in term.factors if code in eligible) for term in self.written]
        parts += [(code,) for code in self.offsets if code in eligible]
        derived = {
            frozenset(part): part for part in parts if len(part) > 1 or (part and part[0].source)
        }
        expressions = {
            code: Expression.of(code, eligible[code].names)
            for part in derived.values()
            for code in part
        }
        variables = tuple(
            dict.fromkeys(name for each in expressions.values() for name in each.columns)
        )
        written = (Product(()), *map(Product, derived.values()))
        return Formula(self.text, written, (), (), variables, expressions)

    def fit(self, table: Table, advice: str) -> "tuple[Formula, Columns]":
        """Learn the encoding. `advice` ends the message about a missing covariate."""
        if self.fitted:
            return self, self.encode(table, advice)
        return self._learn(self.covariates(table, advice), {}, finite=True)

    def fit_filled(self, table: Table, observed: Mapping[str, Bools]) -> "tuple[Formula, Columns]":
        """`fit` on clean columns whose gaps hold stand-ins. The terms need not be finite.

        Centres and knots are learnt from the rows in which their variables are `observed`.
        """
        if self.fitted:
            return self, self.encode_clean(table)
        return self._learn(table, observed, finite=False)

    def _learn(
        self, table: Table, observed: Mapping[str, Bools], *, finite: bool
    ) -> "tuple[Formula, Columns]":
        expressions, factors = {}, {}
        values: dict[Code, Numbers | Ints] = {}
        for code, expression in self.expressions.items():
            expressions[code], value = _fit_where_observed(expression, table, observed)
            if isinstance(value, Labels):
                factors[code], values[code] = Factor.fit(code.label, value, table)
            else:
                values[code] = value
        dtypes = {name: table.frame[name].dtype for name in self.variables}
        terms = tuple(fit_linear(self.written, factors, values))
        formula = replace(
            self, expressions=expressions, dtypes=dtypes, factors=factors, terms=terms
        )
        columns = formula.columns(table, values, finite=finite)
        if len(set(columns.names)) < len(columns.names):
            raise DataError(f"Two terms of {self.text!r} have the same name. Rename a column.")
        return formula, columns

    def encode(self, table: Table, advice: str = _FILL_IN) -> Columns:
        """The fitted encoding, on any table."""
        return self.columns(table, self.values(table, advice))

    def values(self, table: Table, advice: str = _FILL_IN) -> Values:
        """The value of each expression. A column named `given(code)` overrides one, for plots."""
        values = self.evaluate(self.covariates(table, advice))
        for code in values:
            if given(code) in table.frame:
                override = table.frame[given(code)].to_numpy()
                values[code] = override if code in self.factors else Numbers([override])
        for code in (code for call in self.smooths for code in call.codes):
            if code not in self.factors and code.label not in self.variables:
                _finite(one_column(values[code], code.label), code.label, table)
        return values

    def encode_clean(self, table: Table) -> Columns:
        """`encode` on columns that are clean already. The terms need not be finite."""
        return self.columns(table, self.evaluate(table), finite=False)

    def covariates(self, table: Table, advice: str = _FILL_IN) -> Table:
        """The columns that the formula reads: checked, and of the kinds that were fitted."""
        bare = {code.label for term in self.written for code in term.factors if not code.source}
        columns = {
            name: clean_covariate(table, name, advice, bare=name in bare)
            if self.dtypes is None
            else conform_covariate(table, name, advice, self.dtypes[name])
            for name in self.variables
        }
        return Table(pd.DataFrame(columns, index=table.frame.index, copy=False), table.source_rows)

    def numbers(self, code: Code, clean: Table) -> Floats:
        """One of its expressions that gives a number for each row of a table from `covariates`."""
        return _finite(one_column(self.expressions[code](clean), code.label), code.label, clean)

    def term_columns(self) -> dict[str, list[int]]:
        """Where each linear term's columns are."""
        return {t.label: list(range(t.first, t.first + len(t.names))) for t in self.terms}

    def levels_among(self, table: Table, rows: Ints, marked: Bools) -> list[str]:
        """The names from `whole_levels`, if those levels hold at least half of the marked rows."""
        levels, n_unexplained = self.whole_levels(table, rows, marked)
        return levels if n_unexplained <= marked.sum() / 2 else []

    def whole_levels(self, table: Table, rows: Ints, marked: Bools) -> tuple[list[str], int]:
        """The levels and cells whose `rows` are all `marked`, and how many marked rows are left."""
        values = self.evaluate(self.covariates(table))
        levels = []
        names = {name for term in self.terms for name in term.names}
        unexplained = marked.copy()  # the marked rows that no level named so far holds
        for term in self.written:
            factors = {code: self.factors[code] for code in term.factors if code in self.factors}
            if not factors or len(factors) < len(term.factors):
                continue
            shape = [len(factor.levels) for factor in factors.values()]
            cell = np.ravel_multi_index([np.asarray(values[code])[rows] for code in factors], shape)
            all_marked = (np.bincount(cell, ~marked) == 0) & (np.bincount(cell, unexplained) > 0)
            unexplained &= ~all_marked[cell]
            for places in np.transpose(np.unravel_index(np.flatnonzero(all_marked), shape)):
                pairs = [
                    (f.label, f.levels[k]) for f, k in zip(factors.values(), places, strict=True)
                ]
                name = ":".join(f"{label}[T.{level}]" for label, level in pairs)
                if name not in names:  # no coefficient has that name, as for a reference level
                    name = ":".join(f"{label}[{level}]" for label, level in pairs)
                levels.append(name)
        return levels, int(unexplained.sum())

    def evaluate(self, table: Table) -> dict[Code, Numbers | Ints]:
        """The value of each expression on clean columns, with a factor's as codes of its levels."""
        values: dict[Code, Numbers | Ints] = {}
        for code, expression in self.expressions.items():
            value = expression(table)
            if code in self.factors:
                values[code] = self.factors[code].codes(value, table)
            elif isinstance(value, Numbers):
                values[code] = value
            elif len(table):
                raise DataError(
                    f"{code.label} gave numbers in the fit, and gives none for these rows."
                )
            else:
                values[code] = Numbers([np.empty(0)])
        return values

    def columns(self, table: Table, values: Values, *, finite: bool = True) -> Columns:
        """The columns of all terms, from the `values` of the expressions on this table."""
        terms: list[Term] = [*self.terms, *self.curves]
        names = [name for term in terms for name in term.names]
        offsets = [one_column(values[code], code.label) for code in self.offsets]
        if finite:
            for code, offset in zip(self.offsets, offsets, strict=True):
                _finite(offset, f"offset({code.label})", table)
        blocks = []
        for block in (block for term in self.terms for block in term.blocks(values)):
            if isinstance(block, Dense):
                name, numbers = names[block.place], block.values
            else:
                name, numbers = names[block.places[0]], block.band.values
            # A bare column was checked when it was cleaned.
            if finite and numbers is not None and name not in self.variables:
                _finite(numbers if numbers.ndim == 1 else numbers[:, 0], name, table)
            blocks.append(block)
        for curve in self.curves:
            curve_values = dict(values)
            if (override := table.frame.get(given(curve.call))) is not None:
                curve_values[curve.call.covariates[0]] = Numbers([override.to_numpy()])
            blocks += curve.blocks(curve_values)
        penalties = [penalty for term in terms for penalty in term.penalties]
        total = np.sum(offsets, axis=0) if offsets else None
        return Columns(names, blocks, total, len(table), penalties)


def given(code: Code | SmoothCall) -> str:
    """The name of a column that sets an expression, or one smooth's covariate alone."""
    return f"<given {code.label}>"


def _fit_where_observed(
    expression: Expression, table: Table, observed: Mapping[str, Bools]
) -> tuple[Expression, Value]:
    """Learns from the rows in which all its columns are observed, and gives every row's value."""
    complete = np.all([observed[name] for name in expression.columns if name in observed], axis=0)
    if complete.all() or not complete.any():
        return expression.fit(table)
    expression = expression.fit(table.take(np.flatnonzero(complete)))[0]
    if expression.only_for:  # it has values only for the rows that it is fitted on
        return expression.fit(table)
    return expression, expression(table)


def _split_by_kind(terms: tuple[Product, ...]) -> tuple[list[Product], list[Code], list[Code]]:
    """The linear terms, the calls of offset(), and the calls of s() or te()."""
    linear = []
    calls: dict[str, list[Code]] = {"offset": [], "s": []}
    for term in terms:
        kinds = [kind for code in term.factors if (kind := _kind(code)) in calls]
        if not kinds:
            linear.append(term)
        elif len(term.factors) == 1:
            calls[kinds[0]].append(term.factors[0])
        else:
            advice = " Write s(x, by=g), or te(x, z)." if kinds[0] == "s" else ""
            raise DataError(
                f"{kinds[0]}() cannot be part of an interaction, as in '{term.label}'.{advice}"
            )
    return linear, calls["offset"], calls["s"]


def _kind(code: Code) -> str:
    """The function that the code calls. A smooth counts as s(), unless the caller defines it."""
    if code.function in FUNCTIONS and not callable(callers_scope().get(code.function)):
        return "s"
    return code.function


def _offset_argument(call: Code) -> Code:
    parsed: Any = call.parse()
    if len(parsed.tree.args) != 1 or parsed.tree.keywords:
        raise DataError(
            f"offset() takes one expression, as in offset(log(days)), not {call.label}."
        )
    code: Code = parsed.code(parsed.tree.args[0])
    return code


def _finite(values: Floats, name: str, table: Table) -> Floats:
    bad = ~np.isfinite(values)
    if bad.any():
        raise DataError(
            f"{name} is {values[bad][0]} in {table.where(bad)}. Correct those rows, or use a "
            "transformation that is finite for them."
        )
    return values
