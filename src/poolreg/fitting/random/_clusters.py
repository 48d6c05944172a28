"""Whether the clusters can show how much they differ."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from poolreg._errors import DataError, quote
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._clusters import check_count, within
from poolreg.data._evidence import Evidence
from poolreg.fitting._clustered import degrees_of_freedom
from poolreg.terms._columns import Columns
from poolreg.terms._random import RandomTerm
from poolreg.terms._syntax import INTERCEPT


def survey_clusters(
    terms: Sequence[RandomTerm],
    codes: Sequence[Ints],
    columns: Columns,
    evidence: Evidence,
    positions: Bools | slice = slice(None),
) -> tuple[list[int], Floats, list[str]]:
    """Clusters by term, the degrees of freedom of each fixed column, and any warnings issued.

    `codes` are each term's clusters at those `positions`.
    """
    counts = [int(np.count_nonzero(np.bincount(own))) for own in codes]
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
                "show how much risk varies. Remove that random effect."
            )
    notes = [note for label, count in by_label.items() for note in check_count(count, label)]
    rows, df = evidence.rows.index[positions], np.full(len(columns.names), np.inf)
    for term, clusters, count in zip(terms, codes, counts, strict=True):
        if INTERCEPT in term.names:
            df = np.minimum(df, degrees_of_freedom(columns, rows, clusters, term.label))
        df = np.where(np.isin(columns.names, term.names), np.minimum(df, count - 1), df)
    return counts, df, notes
