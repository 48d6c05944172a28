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
from poolreg.terms._values import Labels, Numbers, Values, one_column
from poolreg.terms.smooth._call import SmoothCall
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
        if not (named := [term.label for term in left]) or set(named) <= set(responses):
            return replace(cls._of(text, right, table, idle_powers), random=calls)
        raise DataError(
            f"The left side of the formula names {listing(named)}, but the result is "
            f"{listing(list(responses))}. The data knows its response: start with '~'."
        )

    @classmethod
    def _of(
        cls, text: str, right: tuple[Product, ...], table: Table, idle_powers: tuple[str, ...]
    ) -> "Formula":
        special: dict[str, list[Code]] = {"offset": [], "s": []}
        written = []
        for term in right:
            calls = [call for code in term.factors if (call := _kind(code)) in special]
            if not calls:
                written.append(term)
            elif len(term.factors) == 1:
                special[calls[0]].append(term.factors[0])
            else:
                raise DataError(
                    f"{calls[0]}() cannot be part of an interaction, as in '{term.label}'."
                    + " Write s(x, by=g), or te(x, z)." * (calls[0] == "s")
                )
        offsets = tuple(map(_argument, special["offset"]))
        linear = [code for term in written for code in term.factors]
        smooths = tuple(SmoothCall.parse(code, table).beside(linear) for code in special["s"])
        inner = {code: (own,) for code, own in zip(special["offset"], offsets, strict=True)}
        parts = inner | {code: s.codes for code, s in zip(special["s"], smooths, strict=True)}
        codes = dict.fromkeys(
            part for term in right for code in term.factors for part in parts.get(code, (code,))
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
        """Unfitted: the new terms that its own terms and offsets make of these columns alone."""
        own = {
            c: e
            for c, e in self.expressions.items()
            if e.columns and set(e.columns) <= set(columns)
        }
        parts = [tuple(c for c in term.factors if c in own) for term in self.written]
        parts += [(code,) for code in self.offsets if code in own]
        made = {
            frozenset(part): part for part in parts if len(part) > 1 or (part and part[0].source)
        }
        expressions = {
            code: Expression.of(code, own[code].names) for part in made.values() for code in part
        }
        variables = tuple(
            dict.fromkeys(name for each in expressions.values() for name in each.columns)
        )
        return Formula(
            self.text, (Product(()), *map(Product, made.values())), (), (), variables, expressions
        )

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
            seen = np.all(
                [observed[name] for name in expression.columns if name in observed], axis=0
            )
            if seen.any() and not seen.all():
                expression = expression.fit(table.take(np.flatnonzero(seen)))[0]
                expression, value = (
                    (expression, expression(table))
                    if not expression.only_for
                    else expression.fit(table)
                )
            else:
                expression, value = expression.fit(table)
            expressions[code] = expression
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
        """Of each expression. A column named `given(code)` stands in for one, as in a plot."""
        values = self.evaluate(self.covariates(table, advice))
        for code in values:
            if given(code) in table.frame:
                own = table.frame[given(code)].to_numpy()
                values[code] = own if code in self.factors else Numbers([own])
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
        """`whole_levels`, if they account for most of what is marked."""
        found, left = self.whole_levels(table, rows, marked)
        return found if left <= marked.sum() / 2 else []

    def whole_levels(self, table: Table, rows: Ints, marked: Bools) -> tuple[list[str], int]:
        """The levels and cells whose `rows` are all `marked`, and how many marked rows are left."""
        values, found = self.evaluate(self.covariates(table)), []
        names = {name for term in self.terms for name in term.names}
        left = marked.copy()  # that no level named so far accounts for
        for term in self.written:
            factors = {code: self.factors[code] for code in term.factors if code in self.factors}
            if not factors or len(factors) < len(term.factors):
                continue
            shape = [len(factor.levels) for factor in factors.values()]
            cell = np.ravel_multi_index([np.asarray(values[code])[rows] for code in factors], shape)
            whole = (np.bincount(cell, ~marked) == 0) & (np.bincount(cell, left) > 0)
            left &= ~whole[cell]
            for places in np.transpose(np.unravel_index(np.flatnonzero(whole), shape)):
                pairs = [
                    (f.label, f.levels[k]) for f, k in zip(factors.values(), places, strict=True)
                ]
                name = ":".join(f"{label}[T.{level}]" for label, level in pairs)
                found.append(name if name in names else ":".join(f"{a}[{b}]" for a, b in pairs))
        return found, int(left.sum())

    def evaluate(self, table: Table) -> dict[Code, Numbers | Ints]:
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
        """Of the table that gave these values."""
        terms: list[Term] = [*self.terms, *self.curves]
        names = [name for term in terms for name in term.names]
        offsets = [one_column(values[code], code.label) for code in self.offsets]
        for code, offset in zip(self.offsets, offsets, strict=True):
            if finite:
                _finite(offset, f"offset({code.label})", table)
        blocks = []
        for block in (block for term in self.terms for block in term.blocks(values)):
            own = block.values if isinstance(block, Dense) else block.band.values
            name = names[block.place if isinstance(block, Dense) else block.places[0]]
            if finite and own is not None and name not in self.variables:  # those were checked
                _finite(own if own.ndim == 1 else own[:, 0], name, table)
            blocks.append(block)
        for curve in self.curves:
            alone = table.frame.get(given(curve.call))
            changed = (
                {} if alone is None else {curve.call.covariates[0]: Numbers([alone.to_numpy()])}
            )
            blocks += curve.blocks({**values, **changed})
        penalties = [penalty for term in terms for penalty in term.penalties]
        total = np.sum(offsets, axis=0) if offsets else None
        return Columns(names, blocks, total, len(table), penalties)


def given(code: Code | SmoothCall) -> str:
    """The name of a column that sets an expression, or one smooth's covariate alone."""
    return f"<given {code.label}>"


def _kind(code: Code) -> str:
    """A function of the caller's own may be named te."""
    if code.function == "te" and not callable(callers_scope().get("te")):
        return "s"
    return code.function


def _argument(call: Code) -> Code:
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
