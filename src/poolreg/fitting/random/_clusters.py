"""Whether the clusters can show how much they differ, and the degrees of freedom they leave."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse

from poolreg._errors import DataError, quote
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._clusters import check_count, within
from poolreg.data._evidence import Evidence
from poolreg.data._table import Table
from poolreg.fitting._clustered import check_cluster_level_columns
from poolreg.terms._columns import Columns, Dense
from poolreg.terms._random import RandomTerm
from poolreg.terms._syntax import INTERCEPT

# A column with less than this share of its variation within clusters is learnt by comparing them.
MOSTLY_BETWEEN = 0.1
# Shares of a sum of squares that are only rounding: of one summed directly, and of a difference of
# two.
ROUNDING, NO_VARIATION = 1e-16, 1e-12


def survey_clusters(
    terms: Sequence[RandomTerm],
    codes: Sequence[Ints],
    columns: Columns,
    table: Table,
    evidence: Evidence,
    positions: Bools | slice = slice(None),
) -> tuple[list[int], Floats, list[str]]:
    """Clusters by term, the degrees of freedom of each fixed column, and any warnings issued.

    `codes` are each term's clusters by position. Only the given `positions` count.
    """
    codes = [of_term[positions] for of_term in codes]
    counts = [int(np.count_nonzero(np.bincount(of_term))) for of_term in codes]
    for (a, one), (b, other) in combinations(zip(terms, codes, strict=True), 2):
        if set(a.names) & set(b.names) and within(one, other) and within(other, one):
            raise DataError(
                f"The random effects of {quote(a.label)} and {quote(b.label)} have the same "
                "clusters, so their variances cannot be told apart. Remove one."
            )
    by_label = {term.label: count for term, count in zip(terms, counts, strict=True)}
    for label, count in by_label.items():
        if count == evidence.plan.n_tested and evidence.tests.individuals.max() <= 1:
            raise DataError(
                f"Each cluster of {quote(label)} is one individual, whose single status cannot "
                "show how much risk varies. Leave those clusters out of the model."
            )
    notes = [note for label, count in by_label.items() for note in check_count(count, label)]
    rows, df = evidence.rows.index[positions], np.full(len(columns.names), np.inf)
    for term, clusters in zip(terms, codes, strict=True):
        df = np.minimum(df, _degrees_of_freedom(term, clusters, columns, table, rows))
    return counts, df, notes


def _degrees_of_freedom(
    term: RandomTerm, clusters: Ints, columns: Columns, table: Table, rows: Ints
) -> Floats:
    """For Student's t, by fixed column; infinite for one that is learnt within clusters.

    Each cluster gives one intercept, and one slope for each random slope. The columns that only
    describe how those vary from cluster to cluster are a regression on so many values. So `x` and
    `x:treated` both count for a random slope of x, if whole clusters are treated.
    """
    count, df = np.count_nonzero(np.bincount(clusters)), np.full(len(columns.names), np.inf)
    between = share_within(columns, rows, clusters) < MOSTLY_BETWEEN
    for name, chosen in zip(term.names, term.chosen, strict=True):
        if name == INTERCEPT:
            check_cluster_level_columns(columns, rows, clusters, term.label)
            described = between
        else:
            slope = term.formula.encode(table).matrix()[rows, chosen]
            along_slope = share_within(columns, rows, clusters, slope) < MOSTLY_BETWEEN
            described = (along_slope & ~between) | (np.array(columns.names) == name)
        df[described] = np.minimum(df[described], max(count - described.sum(), 1))
    return df


def share_within(
    columns: Columns, rows: Ints, clusters: Ints, slope: Floats | None = None
) -> Floats:
    """Of each column's variation, the share that is left about each cluster's own mean.

    With a `slope`, it is about each cluster's own line in that. It is 1 for a column that is
    penalised, or all zero.
    """
    sizes = np.bincount(clusters).clip(1)
    basis = [1 / np.sqrt(sizes)[clusters]]  # orthonormal within each cluster
    if slope is not None:
        centred = slope - (np.bincount(clusters, slope) / sizes)[clusters]
        lengths = np.sqrt(np.bincount(clusters, centred**2))
        basis.append(
            centred
            / np.where(lengths**2 > ROUNDING * lengths.max() ** 2, lengths, np.inf)[clusters]
        )
    places = np.arange(len(rows) + 1)
    project = [scipy.sparse.csc_array((each, clusters, places)) for each in basis]
    penalised = {k for penalty in columns.penalties for k in penalty.places.tolist()}
    shares = np.ones(len(columns.names))
    for block in columns.blocks:
        where = np.atleast_1d(block[0])
        if penalised.intersection(where.tolist()):
            continue
        if isinstance(block, Dense):
            values = np.ones(len(rows)) if block.values is None else block.values[rows]
            matrix: Any = (values - values.mean() * (np.ptp(values) > 0))[:, None]
        else:
            matrix = block.at(rows)
        squares = (matrix * matrix).sum(axis=0)
        explained = sum((part * part).sum(axis=0) for part in (p @ matrix for p in project))
        total = squares - matrix.sum(axis=0) ** 2 / len(rows)
        varies = total > NO_VARIATION * squares
        shares[where] = np.where(
            varies, (squares - explained) / total.clip(np.finfo(float).tiny), squares == 0
        )
    return shares
