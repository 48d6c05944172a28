"""Columns that nearly repeat each other are rotated apart; those that do so exactly are refused."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Floats


def well_conditioned(gram: Floats, shift: Floats, n: int) -> bool:
    norms = np.sqrt(np.diagonal(gram))
    if not (norms > 1e-10 * np.sqrt(n) * np.abs(shift)).all():
        return False
    return bool((np.linalg.eigvalsh(gram / np.outer(norms, norms)) > 1e-4).all())


def orthogonalise(matrix: Floats, shift: Floats, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Columns with mean square 1 and no correlation, and the rotation that makes them."""
    count, n = matrix.shape
    # A column is known to about 1e-16 of its size before centring, so that is the yardstick.
    size = np.sqrt(np.einsum("ki,ki->k", matrix, matrix) + n * shift**2)
    basis, triangle = scipy.linalg.qr(matrix.T, mode="economic", overwrite_a=True)
    new = np.zeros(count)
    new[: len(triangle)] = np.abs(np.diagonal(triangle))
    for k in range(count):
        parts = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * size[:k]
        if not new[k] > 1e-13 * (size[k] + parts.sum()):
            raise _collinear(names, k, parts)
    basis *= np.sqrt(n)
    rotation = np.sqrt(n) * scipy.linalg.solve_triangular(triangle, np.eye(count))
    return np.asarray(basis.T, float), rotation


def nearly_collinear(gram: Floats, names: Sequence[str], share: float) -> DataError | None:
    """For the first column of which less than this share of its square is new. Spoils `gram`."""
    norms = np.sqrt(np.diagonal(gram))
    if not norms.all():
        return _collinear(names, int(norms.argmin()), np.empty(0))
    gram /= norms
    gram /= norms[:, None]
    factor, failed = scipy.linalg.lapack.dpotrf(gram)
    small = np.flatnonzero(np.diagonal(factor)[: failed - 1 if failed else None] ** 2 < share)
    if not failed and not len(small):
        return None
    k = int(small[0]) if len(small) else failed - 1
    parts = np.abs(np.linalg.solve(gram[:k, :k], gram[:k, k]))
    return _collinear(names, k, np.where(parts > 1e-4 * parts.max(), parts, 0))


def _collinear(names: Sequence[str], k: int, parts: Floats) -> DataError:
    others = [names[j] for j in np.flatnonzero(parts > 1e-7 * parts.max(initial=0)).tolist()]
    problem = f"determined by {listing(others)}" if others else "constant"
    return DataError(
        f"The columns are collinear: among those tested, {quote(names[k])} is {problem}, so "
        "its effect cannot be estimated. Remove it from the formula, or merge levels."
    )
