"""Finds columns that those before them determine, and rotates apart those that nearly repeat.

X'X is quick to test, but has half the digits of X. A QR factorisation keeps them all, and so can
tell a column such as year² from year, at the cost of a copy of X.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Floats

# What is new in a column is only rounding below these shares: of its sum of squares in X'X, and of
# its length in a QR factorisation.
GRAM_ROUNDING, QR_ROUNDING = 1e-11, 1e-13
# The same two for the part that another column must take, beside the largest, to be named with it.
GRAM_PART, QR_PART = 1e-4, 1e-7
# Columns need no rotation if centring left each this share of its length, and their correlations
# have no smaller eigenvalue than the second.
LEFT_BY_CENTRING, WELL_CONDITIONED = 1e-10, 1e-4


class Dependence(NamedTuple):
    column: int
    on: list[int]  # the earlier columns that determine it; none if it is zero

    @classmethod
    def of(cls, column: int, parts: Floats, least: float) -> "Dependence":
        return cls(column, np.flatnonzero(parts > least * parts.max(initial=0)).tolist())

    def error(self, names: Sequence[str]) -> DataError:
        problem = f"determined by {listing([names[k] for k in self.on])}" if self.on else "constant"
        return DataError(
            f"The columns are collinear: among those tested, {quote(names[self.column])} is "
            f"{problem}, so its effect cannot be estimated. Remove it from the formula, or merge "
            "levels."
        )


def dependence_in_gram(gram: Floats, share: float = GRAM_ROUNDING) -> Dependence | None:
    """The first column with less than this share of its sum of squares new."""
    norms = np.sqrt(np.diagonal(gram))
    if not norms.all():
        return Dependence(int(norms.argmin()), [])
    correlations = gram / norms
    correlations /= norms[:, None]
    factor, failed = scipy.linalg.lapack.dpotrf(correlations)
    pivots = np.diagonal(factor)[: failed - 1 if failed else None]
    small = np.flatnonzero(pivots**2 < share)
    if not failed and not len(small):
        return None
    k = int(small[0]) if len(small) else failed - 1
    parts = np.abs(np.linalg.solve(correlations[:k, :k], correlations[:k, k]))
    return Dependence.of(k, parts, GRAM_PART)


def dependence_in_qr(triangle: Floats, lengths: Floats) -> Dependence | None:
    """The first such column, from the triangle of a QR factorisation.

    `lengths` are the columns' before any centring, which set the size of their rounding errors.
    """
    for k in range(triangle.shape[1]):
        new = abs(triangle[k, k]) if k < len(triangle) else 0
        parts = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * lengths[:k]
        if not new > QR_ROUNDING * (lengths[k] + parts.sum()):
            return Dependence.of(k, parts, QR_PART)
    return None


def independent_columns(columns: Floats) -> list[int]:
    """Those, of (column, row), that the ones before them do not determine."""
    gram, kept = columns @ columns.T, list(range(len(columns)))
    while kept and (dependence := dependence_in_gram(gram[np.ix_(kept, kept)])):
        del kept[dependence.column]
    return kept


def well_conditioned(gram: Floats, subtracted: Floats, n_rows: int) -> bool:
    """`subtracted` is what centring took from each column."""
    norms = np.sqrt(np.diagonal(gram))
    if not (norms > LEFT_BY_CENTRING * np.sqrt(n_rows) * np.abs(subtracted)).all():
        return False
    return bool((np.linalg.eigvalsh(gram / np.outer(norms, norms)) > WELL_CONDITIONED).all())


def orthogonalise(
    columns: Floats, subtracted: Floats, names: Sequence[str]
) -> tuple[Floats, Floats]:
    """Columns with mean square 1 and no correlation, and the rotation that makes them."""
    count, n_rows = columns.shape
    lengths = np.sqrt(np.einsum("ki,ki->k", columns, columns) + n_rows * subtracted**2)
    basis, triangle = scipy.linalg.qr(columns.T, mode="economic", overwrite_a=True)
    if dependence := dependence_in_qr(np.asarray(triangle, float), lengths):
        raise dependence.error(names)
    basis *= np.sqrt(n_rows)
    rotation = np.sqrt(n_rows) * scipy.linalg.solve_triangular(triangle, np.eye(count))
    return np.asarray(basis.T, float), rotation
