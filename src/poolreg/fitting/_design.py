"""The design matrix as the solver sees it: centred, scaled, and checked for collinearity."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Floats, Ints
from poolreg.kernels import _evidence
from poolreg.kernels._engine import Rows
from poolreg.terms._columns import Columns


@dataclass(frozen=True)
class Scaling:
    """Working columns are ((columns - centre) * scale) @ rotation."""

    centre: Floats  # zero unless the first column is an intercept
    scale: Floats
    rotation: Floats

    def apply(self, terms: Columns) -> Floats:
        """Working columns for any rows, as a (row, column) matrix."""
        matrix = terms.matrix()
        matrix -= self.centre
        matrix *= self.scale
        return matrix @ self.rotation

    def predictor(self, terms: Columns, coefficients: Floats) -> tuple[Floats, Floats]:
        """The linear predictor of any rows, and their working columns."""
        matrix = self.apply(terms)
        eta = matrix @ coefficients
        return eta if terms.offset is None else eta + terms.offset, matrix

    def jacobian(self) -> Floats:
        """Takes working coefficients to those of the user's columns."""
        jacobian = self.scale[:, None] * self.rotation
        jacobian[:1] -= self.centre @ jacobian
        return jacobian


@dataclass(frozen=True)
class Design:
    names: list[str]
    matrix: Floats  # (working column, position)
    offset: Floats | None  # by position
    gram: Floats  # matrix @ matrix.T
    scaling: Scaling
    has_intercept: bool

    def predictor(self, coefficients: Floats) -> Floats:
        """The linear predictor at each position."""
        eta: Floats = np.einsum("k,ki->i", coefficients, self.matrix)
        return eta if self.offset is None else eta + self.offset

    def constant(self, value: float) -> Floats:
        """Coefficients whose linear predictor is nearest to `value`, allowing for the offset."""
        if self.offset is None and self.has_intercept:
            coefficients: Floats = np.linalg.solve(
                self.scaling.rotation, np.eye(len(self.names))[0]
            )
            return value * coefficients
        target = value - (0 if self.offset is None else self.offset)
        products = np.einsum("ki,i->k", self.matrix, np.broadcast_to(target, self.matrix.shape[1]))
        return np.asarray(np.linalg.solve(self.gram, products))


def make_design(terms: Columns, rows: Rows) -> Design:
    """The design of these rows, in this order."""
    if len(terms.names) > _evidence.max_parameters:
        raise DataError(
            f"The formula makes {len(terms.names):,} columns, and the limit is "
            f"{_evidence.max_parameters:,}. Is an identifier among its terms?"
        )
    has_intercept, columns = terms.has_intercept, terms.dense()
    centre, scale = _location_and_scale(columns, rows.index, has_intercept)
    matrix, gram = rows.gather(columns, centre, scale)
    rotation = np.eye(len(scale))
    if not _well_conditioned(gram, centre * scale, len(rows.index)):
        matrix, rotation = _orthogonalise(matrix, centre * scale, terms.names)
        gram = len(rows.index) * np.eye(len(scale))
    offset = None if terms.offset is None else terms.offset[rows.index]
    scaling = Scaling(centre, scale, rotation)
    return Design(terms.names, matrix, offset, gram, scaling, has_intercept)


def _location_and_scale(
    columns: list[Floats | None], rows: Ints, centred: bool
) -> tuple[Floats, Floats]:
    """Any values of about the right size will do, so a sample spares a pass over the data."""
    sample = rows[:: len(rows) // 251 + 1]
    centre, spread = np.zeros(len(columns)), np.ones(len(columns))
    for k, column in enumerate(columns):
        if column is None:
            continue
        values = np.sort(column[sample])
        centre[k] = values[len(values) // 2] if centred else 0
        distance = np.sort(np.abs(values - centre[k]))
        spread[k] = (
            distance[len(distance) * 9 // 10]
            or distance[-1]
            or np.abs(column[rows] - centre[k]).max()
            or abs(centre[k])
            or 1
        )
    return centre, 1 / spread


def _well_conditioned(gram: Floats, shift: Floats, n: int) -> bool:
    norms = np.sqrt(np.diagonal(gram))
    if not (norms > 1e-10 * np.sqrt(n) * np.abs(shift)).all():
        return False
    return bool((np.linalg.eigvalsh(gram / np.outer(norms, norms)) > 1e-4).all())


def _orthogonalise(matrix: Floats, shift: Floats, names: list[str]) -> tuple[Floats, Floats]:
    """Columns with mean square 1 and no correlation, and the rotation that makes them."""
    count, n = matrix.shape
    # A column is known to about 1e-16 of its size before centring, so that is the yardstick.
    size = np.sqrt(np.einsum("ki,ki->k", matrix, matrix) + n * shift**2)
    basis, triangle = scipy.linalg.qr(matrix.T, mode="economic", overwrite_a=True)
    new = np.zeros(count)
    new[: len(triangle)] = np.abs(np.diagonal(triangle))
    for k in range(count):
        parts = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * size[:k]
        if new[k] > 1e-13 * (size[k] + parts.sum()):
            continue
        others = [names[j] for j in np.flatnonzero(parts > 1e-7 * parts.max(initial=0))]
        problem = f"determined by {listing(others)}" if others else "constant"
        raise DataError(
            f"The columns are collinear: among those tested, {quote(names[k])} is {problem}, so "
            "its effect cannot be estimated. Remove it from the formula, or merge levels."
        )
    basis *= np.sqrt(n)
    return np.asarray(basis.T, float), np.sqrt(n) * scipy.linalg.solve_triangular(
        triangle, np.eye(count)
    )
