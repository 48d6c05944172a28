"""From the columns that terms give to the well-scaled ones that the solver works in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from poolreg._typing import Floats, Ints
from poolreg.fitting._matrix import Matrix
from poolreg.kernels._engine import Band
from poolreg.terms._columns import Columns, Sparse


@dataclass(frozen=True)
class Scaling:
    """Working columns are (columns - centre) * scale, with the dense ones then rotated.

    A sparse column is centred only within its own rows.
    """

    centre: Floats
    scale: Floats
    rotation: Floats
    sparse: Sequence[int] = ()  # the blocks that stay sparse, in the order of their bands
    dense_places: Ints | None = None  # of the other columns, if there are such blocks
    expand: scipy.sparse.csr_array | Floats | None = None  # see Matrix
    # As (column, column): those that add up to the indicator of the rows in which each column is
    # centred, and so absorb its centre. None if the first, the intercept, does so for all.
    carriers: scipy.sparse.csr_array | None = None

    def apply(self, terms: Columns) -> Matrix:
        """Working columns for any rows."""
        dense = terms.matrix(without=self.sparse)
        places = self._places
        dense -= self.centre[places]
        dense *= self.scale[places]
        return Matrix((dense @ self.rotation).T, self.bands(terms), self.expand)

    def bands(self, terms: Columns, rows: Ints | slice = slice(None)) -> list[Band]:
        """The sparse blocks in these rows, centred and scaled."""
        bands = []
        for block in (terms.blocks[k] for k in self.sparse):
            assert isinstance(block, Sparse)
            centre, scale = self.centre[block.places[0]], self.scale[block.places[0]]
            count, first, values = block.band
            if values is not None:
                values = values[rows] if isinstance(rows, slice) else values.take(rows, axis=0)
                if (centre, scale) != (0, 1):
                    values = (values - centre) * scale
            bands.append(Band(count, first[rows], values))
        return bands

    def predictor(self, terms: Columns, coefficients: Floats) -> tuple[Floats, Matrix]:
        """The linear predictor of any rows, and their working columns."""
        matrix = self.apply(terms)
        eta = matrix.times(coefficients)
        return eta if terms.offset is None else eta + terms.offset, matrix

    @property
    def _places(self) -> Ints:
        return np.arange(len(self.scale)) if self.dense_places is None else self.dense_places

    def mixing(self) -> Floats:
        """The rotation, over all the columns."""
        mixing = np.eye(len(self.scale))
        mixing[np.ix_(self._places, self._places)] = self.rotation
        return mixing

    def jacobian(self) -> Floats:
        """Takes working coefficients to those of the user's columns."""
        jacobian = self.mixing()
        jacobian *= self.scale[:, None]
        if self.carriers is None:
            jacobian[:1] -= self.centre @ jacobian
        else:
            moved = np.flatnonzero(self.centre)
            shift = scipy.sparse.csr_array(self.carriers[:, moved] * self.centre[moved])
            rows = np.flatnonzero(np.diff(shift.indptr))
            jacobian[rows] -= shift[rows] @ jacobian[moved]
        return jacobian

    def unscale(self, row: Floats) -> Floats:
        """A row of working columns, or a mean of such rows, in the user's units."""
        centred = row.copy()
        centred[self._places] = np.linalg.solve(self.rotation.T, row[self._places])
        centred /= self.scale
        present = 1 if self.carriers is None else self.carriers.T @ centred
        return np.asarray(centred + self.centre * present)
