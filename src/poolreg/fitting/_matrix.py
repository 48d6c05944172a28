"""Working columns as the core takes them: dense ones, and bands for factors and splines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from poolreg._typing import Floats, Ints
from poolreg.fitting._estimates import variances
from poolreg.kernels._engine import Band, products

CHUNK = 8192  # rows, to bound the memory of temporary arrays


class Matrix(NamedTuple):
    """The matrix is [dense.T, *bands] @ expand. The columns in brackets are the *stored* ones."""

    dense: Floats  # (column, row)
    bands: Sequence[Band] = ()
    expand: scipy.sparse.csr_array | Floats | None = None  # None for the identity

    @property
    def n_stored(self) -> int:
        return len(self.dense) + sum(band.n_columns for band in self.bands)

    @property
    def n_coefficients(self) -> int:
        return self.n_stored if self.expand is None else int(self.expand.shape[1])

    def to_stored(self, coefficients: Floats) -> Floats:
        return coefficients if self.expand is None else np.asarray(self.expand @ coefficients)

    def from_stored(self, vector: Floats, matrix: Floats) -> tuple[Floats, Floats]:
        """Convert a score and information from the stored columns, keeping later parameters."""
        return self.rows_from_stored(vector), self.rows_from_stored(self.rows_from_stored(matrix).T)

    def rows_from_stored(self, values: Floats) -> Floats:
        """Convert the leading rows from stored columns to coefficients, and keep any later rows."""
        if self.expand is None:
            return values
        count = self.n_stored
        converted = np.asarray(self.expand.T @ values[:count])
        return converted if len(values) == count else np.concatenate([converted, values[count:]])

    def sums(self, weights: scipy.sparse.csr_array) -> Floats:
        """weights @ X."""
        return self.rows_from_stored((weights @ self.stored()).toarray().T).T

    def times(self, coefficients: Floats) -> Floats:
        """X @ coefficients: a value for each row."""
        stored = self.to_stored(coefficients)
        before = len(self.dense)
        total: Floats = np.einsum("k,ki->i", stored[:before], self.dense)
        for band in self.bands:
            # A row that is not in the band has a `first` of -1, and so reads the appended zero.
            of_band = np.append(stored[before : before + band.n_columns], 0)
            for k in range(band.width):
                part = of_band[k:][band.first]
                total += part if band.values is None else part * band.values[:, k]
            before += band.n_columns
        return total

    def row(self, k: int) -> Floats:
        columns, values = self.entries(slice(k, k + 1))
        stored = np.zeros(self.n_stored)
        stored[: len(self.dense)] = self.dense[:, k]
        stored[columns[0]] = values[0]
        return self.rows_from_stored(stored)

    def products(self, weights: Floats) -> tuple[Floats, Floats]:
        """X'w and X' diag(w) X."""
        return self.from_stored(*products(self.dense, self.bands, weights))

    def entries(self, rows: slice = slice(None)) -> tuple[Ints, Floats]:
        """The bands' non-zeros as stored columns and values, by (row, entry)."""
        n = len(self.dense.T[rows])
        before = len(self.dense)
        columns: list[Ints] = [np.empty((n, 0), np.int64)]
        values: list[Floats] = [np.empty((n, 0))]
        for band in self.bands:
            first = band.first[rows, None]
            columns.append(first.clip(0) + np.arange(before, before + band.width))
            values.append(
                np.where(first >= 0, 1.0 if band.values is None else band.values[rows], 0)
            )
            before += band.n_columns
        return np.hstack(columns), np.hstack(values)

    def stored(self) -> scipy.sparse.csr_array:
        """A sparse matrix of (row, stored column), with equally many entries in each row."""
        columns, values = self.entries()
        leading = np.broadcast_to(np.arange(len(self.dense)), self.dense.T.shape)
        columns, values = np.hstack([leading, columns]), np.hstack([self.dense.T, values])
        ends = np.arange(len(values) + 1) * values.shape[1]
        return scipy.sparse.csr_array(
            (values.ravel(), columns.ravel(), ends), shape=(len(values), self.n_stored)
        )

    def variances(self, covariance: Floats) -> Floats:
        """The variance of each row times the coefficients, which come first in `covariance`."""
        if self.expand is not None:
            leading = slice(self.expand.shape[1])
            covariance = self.to_stored(self.to_stored(covariance[leading, leading]).T)
        total = variances(self.dense.T, covariance)
        if not self.bands:
            return total.clip(0)
        for first in range(0, len(total), CHUNK):
            rows = slice(first, first + CHUNK)
            columns, values = self.entries(rows)
            among = covariance[columns[:, :, None], columns[:, None, :]]
            across = covariance[columns, : len(self.dense)]
            by_entry = np.einsum("ijk,ik->ij", among, values)
            by_entry += 2 * np.einsum("ijk,ki->ij", across, self.dense[:, rows])
            total[rows] += np.einsum("ij,ij->i", by_entry, values)
        return total.clip(0)
