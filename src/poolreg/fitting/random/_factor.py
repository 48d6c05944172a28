"""A symmetric sparse matrix, factorised in the way that suits its shape."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from poolreg._typing import Floats


class Factor(NamedTuple):
    log_determinant: float
    solve: Callable[[Floats], Floats]


def factorise(matrix: scipy.sparse.csc_array) -> Factor | None:
    """None unless it is positive definite. Its whole diagonal must be stored."""
    size = matrix.shape[0]
    if not np.isfinite(matrix.data).all():
        return None
    if matrix.nnz == size:
        return _checked(matrix.data, lambda right: np.asarray((right.T / matrix.data).T))
    if size <= 300 or matrix.nnz > size**2 / 20:
        root, failed = lapack.dpotrf(matrix.toarray(), overwrite_a=True, clean=False)
        pivots = np.diagonal(root) ** 2 * (not failed)
        return _checked(pivots, lambda right: np.asarray(lapack.dpotrs(root, right)[0]))
    try:
        found = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return _checked(found.U.diagonal(), found.solve)


def _checked(pivots: Floats, solve: Callable[[Floats], Floats]) -> Factor | None:
    return Factor(float(np.log(pivots).sum()), solve) if (pivots > 0).all() else None
