"""The sparse information among random effects: which entries it has, and its factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from poolreg._typing import Floats

# Up to this size, or from this density, LAPACK on the full matrix is faster than a sparse solver.
FULL_SIZE, FULL_DENSITY = 300, 1 / 20


class Pattern:
    """Two effects have an entry only if they act on the same block of linked individuals.

    The core sums over each such pair once, in the order of `pairs`.
    """

    def __init__(self, acts_on: scipy.sparse.csr_array) -> None:
        """`acts_on` is by (block, effect)."""
        self.size = size = acts_on.shape[1]
        linked = scipy.sparse.csc_array(acts_on.T @ acts_on + scipy.sparse.identity(size, bool))
        linked.sort_indices()
        self._column_starts = linked.indptr
        self.rows = linked.indices  # of each entry
        self.columns = np.repeat(np.arange(size), np.diff(linked.indptr))
        low, high = np.sort([self.rows, self.columns], axis=0).astype(np.int64)
        upper, keys = self.rows <= self.columns, high * size + low
        # For each effect, where its partners start; and those partners, none of them after it.
        self.pairs = np.searchsorted(high[upper], np.arange(size + 1)), low[upper]
        self.pair_of_entry = np.searchsorted(keys[upper], keys)

    def matrix(self, entries: Floats) -> scipy.sparse.csc_array:
        return scipy.sparse.csc_array(
            (entries, self.rows, self._column_starts), (self.size, self.size)
        )


class Factorised(NamedTuple):
    log_determinant: float
    solve: Callable[[Floats], Floats]


def factorise(matrix: scipy.sparse.csc_array) -> Factorised | None:
    """Of a symmetric matrix whose whole diagonal is stored. None unless it is positive definite."""
    size = matrix.shape[0]
    if not np.isfinite(matrix.data).all():
        return None
    if matrix.nnz == size:
        return _if_positive(matrix.data, lambda right: np.asarray((right.T / matrix.data).T))
    if size <= FULL_SIZE or matrix.nnz > FULL_DENSITY * size**2:
        root, failed = lapack.dpotrf(matrix.toarray(), overwrite_a=True, clean=False)
        if failed:
            return None
        pivots = np.diagonal(root) ** 2
        return _if_positive(pivots, lambda right: np.asarray(lapack.dpotrs(root, right)[0]))
    try:
        # SciPy has no sparse Cholesky. Without pivoting, its LU has the same pivots.
        factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return _if_positive(factors.U.diagonal(), factors.solve)


def _if_positive(pivots: Floats, solve: Callable[[Floats], Floats]) -> Factorised | None:
    return Factorised(float(np.log(pivots).sum()), solve) if (pivots > 0).all() else None
