"""An additive model's columns: the linear terms, then smooths, and then random effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import within
from poolreg.data._table import Table
from poolreg.kernels._engine import Band
from poolreg.kernels._evidence import max_parameters
from poolreg.terms._columns import Columns, Penalty, Sparse
from poolreg.terms._formula import Formula
from poolreg.terms._random import RandomTerm
from poolreg.terms._syntax import Code, Product
from poolreg.terms._values import Numbers, Values
from poolreg.terms.smooth._place import doubts, place_smooths


def fit_additive(
    formula: Formula, table: Table, rows: Ints, weights: Floats | None, advice: str
) -> tuple[Formula, Columns, list[str]]:
    """`Formula.fit`, with smooths that are placed, afresh, among these rows; and any notes.

    The smooths are centred over the rows, with these `weights` if they are not equal.
    """
    fitted = replace(formula, curves=()).fit(table, advice)[0]
    values = fitted.values(table, advice)
    for call in fitted.smooths:
        if call.by in fitted.factors and call.by and not _has_levels(fitted, call.by, values):
            written = sorted((*formula.written, Product((call.by,))), key=lambda t: len(t.factors))
            extended = replace(formula, written=tuple(written), dtypes=None)
            fitted, columns, notes = fit_additive(extended, table, rows, weights, advice)
            note = (
                f"The curves of {call.label} are centred, so {call.by.label} was added as a linear "
                "term, to give each its own height."
            )
            return fitted, columns, [note, *notes]
    tested: dict[Code, Numbers | Ints] = {
        code: values[code].take(rows) for call in fitted.smooths for code in call.codes
    }
    levels = {code: list(factor.levels) for code, factor in fitted.factors.items()}
    first = sum(len(term.names) for term in fitted.terms)
    placed = place_smooths(fitted.smooths, tested, levels, [t.label for t in fitted.terms], first)
    curves = [term.centred(tested, weights) for term in placed]
    notes = [] if formula.fitted else doubts(fitted.smooths, tested, levels)
    fitted = replace(fitted, curves=tuple(curves))
    return fitted, fitted.columns(table, values), notes


def _has_levels(formula: Formula, by: Code, values: Values) -> bool:
    """Whether some term lets the levels of this factor differ in height."""
    for term in formula.written:
        if term.factors and all(code in formula.factors for code in term.factors):
            shape = [len(formula.factors[code].levels) for code in term.factors]
            cell = np.ravel_multi_index([np.asarray(values[code]) for code in term.factors], shape)
            if within(np.asarray(cell), np.asarray(values[by])):
                return True
    return any(call.columns == formula.expressions[by].columns for call in formula.random)


def with_effects(
    columns: Columns, terms: Sequence[RandomTerm], codes: Sequence[Ints], table: Table
) -> Columns:
    """The columns, and after them each random term as a factor with a ridge penalty.

    `codes` has each term's cluster by row. A row whose code is -1 gets no effect.
    """
    names, blocks, penalties = list(columns.names), list(columns.blocks), list(columns.penalties)
    for term, cluster_of_row in zip(terms, codes, strict=True):
        if len(term.names) > 1:
            raise DataError(
                f"pr.gam takes independent random effects: write || for |, as in (1 + x || "
                f"{term.label}). pr.glm takes correlated ones."
            )
        count = len(term.clusters)
        label = term.reported[0]
        if len(names) + count > max_parameters:
            raise DataError(
                f"With the {count:,} clusters of {term.label}, there are too many coefficients: "
                f"pr.gam takes {max_parameters:,}. Use larger clusters, or pr.glm, which takes "
                "more, with a curve such as bs(x, df=5)."
            )
        places = len(names) + np.arange(count)
        names += [label] * count
        values = None if term.is_intercept else term.columns(table)
        blocks.append(Sparse(places, Band(count, cluster_of_row, values)))
        penalties.append(Penalty(places, np.ones(count), label))
    return Columns(names, blocks, columns.offset, columns.n_rows, penalties)
