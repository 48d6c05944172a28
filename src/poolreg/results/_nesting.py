"""Whether one model is a special case of another, as a likelihood-ratio test assumes."""

import numpy as np

from poolreg._errors import DataError, listing
from poolreg._typing import Floats, Ints
from poolreg.data._assay import Assay
from poolreg.data._keys import group_rows
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._records import Records
from poolreg.data._table import Table
from poolreg.fitting._design import make_design
from poolreg.fitting._matrix import Matrix
from poolreg.terms._columns import Columns, Dense
from poolreg.terms._formula import Formula

MORE_EFFECTS = (
    "The smaller model has random effects that this one lacks, so it is not nested in this one. "
    "Compare their aic."
)
# Shares of a term's variation that the larger model may fail to make. A smooth stands for any
# gentle curve, though its knots make most of them only nearly.
EXACTLY, NEARLY = 1e-10, 0.01
COLLINEAR = 1e-13  # of the largest eigenvalue; a prior may have allowed columns that repeat others


def check_terms_nest(
    larger: Formula,
    data: PooledData,
    smaller: Formula,
    smaller_data: PooledData,
    coefficients: Floats | None = None,
) -> None:
    """Names can mislead, so each of the smaller model's terms is regressed on the larger's columns.

    A smooth is judged by the curve that the smaller model's `coefficients` give it.
    """
    rows, outer = evidence_of(data).rows, larger.encode(records_of(data).table)
    inner = smaller.encode(_in_order_of(data, smaller, smaller_data))
    # If one arbitrary combination of a term's columns can be made, all of them can.
    weights = np.random.default_rng(0).uniform(1, 2, len(inner.names))
    spans = smaller.term_columns()
    for curve in smaller.curves:
        assert coefficients is not None
        places = list(range(curve.first, curve.first + len(curve.names)))
        spans[curve.call.label] = places
        weights[places] = coefficients[places]
    wanted = {label: _combination(inner, span, weights) for label, span in spans.items()}
    wanted["the offset"] = np.zeros(inner.n_rows)
    for columns, sign in (inner, 1), (outer, -1):
        wanted["the offset"] += 0 if columns.offset is None else sign * columns.offset

    matrix = make_design(outer, rows, any_rank=True).matrix
    gram = matrix.products(np.ones(len(rows.index)))[1]
    scale = 1 / np.sqrt(np.diagonal(gram).clip(np.finfo(float).tiny))
    inverse = np.linalg.pinv(gram * np.outer(scale, scale), COLLINEAR, hermitian=True)
    inverse *= np.outer(scale, scale)
    allowed = NEARLY if larger.curves or smaller.curves else EXACTLY
    beyond = [
        label
        for label, values in wanted.items()
        if not _can_make(matrix, inverse, values[rows.index], allowed)
    ]
    if beyond:
        raise DataError(
            f"The smaller model is not nested in this one, whose terms cannot make "
            f"{listing(beyond)}. Add that to the larger model, or compare their aic."
        )


def _in_order_of(data: PooledData, smaller: Formula, smaller_data: PooledData) -> Table:
    """The smaller model's covariates, for the rows of `data`."""
    ours, theirs = records_of(data), records_of(smaller_data)
    same_pools = len(ours.table) == len(theirs.table) and all(
        np.array_equal(getattr(ours.tests, name), getattr(theirs.tests, name))
        for name in ("test", "member")
    )
    if same_pools and np.array_equal(ours.tests.result, theirs.tests.result):
        return theirs.table
    if lacking := [name for name in smaller.variables if name not in ours.table.frame]:
        raise DataError(
            f"This fit's data lacks {listing(lacking)}, so the smaller model may not be nested in "
            "it. Fit both to the same PooledData."
        )
    columns = list(smaller.variables)
    if same_pools and columns and ours.table.frame[columns].equals(theirs.table.frame[columns]):
        mine, other = (_results_by_covariates(each, columns) for each in (ours, theirs))
        if not np.array_equal(mine, other):
            raise DataError("lr_test compares two likelihood fits to the same tests.")
    return ours.table


def _results_by_covariates(records: Records, columns: list[str]) -> Ints:
    """The positive tests of the rows with each set of values, whatever the order of those rows."""
    tests, group = records.tests, group_rows(records.table, columns).of_row
    positive = (tests.frequency * (tests.result == 1).sum(axis=1))[tests.test]
    return np.bincount(tests.of_units(group)[tests.member], positive).astype(np.int64)


def _combination(columns: Columns, places: list[int], weights: Floats) -> Floats:
    """By row, the weighted sum of the columns at these places."""
    total, chosen = np.zeros(columns.n_rows), np.zeros(len(weights))
    chosen[places] = weights[places]
    for block in columns.blocks:
        if isinstance(block, Dense) and chosen[block.place]:
            total += chosen[block.place] * (1 if block.values is None else block.values)
        elif not isinstance(block, Dense) and chosen[block.places].any():
            total += block.at(np.arange(columns.n_rows)) @ chosen[block.places]
    return total


def _can_make(matrix: Matrix, inverse_gram: Floats, values: Floats, allowed: float) -> bool:
    residuals = values
    for _ in range(2):  # the second round mends the rounding of the first
        residuals = residuals - matrix.times(inverse_gram @ matrix.products(residuals)[0])
    return bool(np.mean(residuals**2) <= allowed * values.var() + EXACTLY**2 * np.mean(values**2))


def check_assays_nest(data: PooledData, smaller_data: PooledData) -> None:
    """Where the larger model takes an accuracy as known, the smaller must take the same."""
    ours, theirs = (list(records_of(each).tests.assays.values()) for each in (data, smaller_data))
    infections = len(records_of(data).infections)

    def holds(outer: object, inner: object) -> bool:
        if not (isinstance(outer, Assay) and isinstance(inner, Assay)):
            return repr(outer) == repr(inner)
        free = np.isnan(outer.accuracy(infections))
        return bool((free | (outer.accuracy(infections) == inner.accuracy(infections))).all())

    if not (
        all(any(holds(outer, inner) for outer in ours) for inner in theirs)
        and all(any(holds(outer, inner) for inner in theirs) for outer in ours)
    ):
        raise DataError(
            "The two fits take the assay to have different accuracies, so the smaller model is not "
            "nested in this one. Fit both with the same assay."
        )
