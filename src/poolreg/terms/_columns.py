"""The columns that terms give for some rows. Only dense ones take memory for each column."""

from collections.abc import Collection, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.kernels._engine import Band

MAX_DENSE = 2**29  # rows times columns: 4 GB


class Dense(NamedTuple):
    """One column, which may be a view of the user's table."""

    place: int  # among all the columns
    values: Floats | None  # None for ones


class Sparse(NamedTuple):
    """Columns that are a band, with a few non-zeros in each row, times any `coding`."""

    places: Ints
    band: Band
    coding: scipy.sparse.csr_array | Floats | None = None  # (column of the band, column)

    def at(self, rows: Ints) -> scipy.sparse.csr_array:
        """These rows as a sparse matrix, by (row, column)."""
        count, first, values = self.band
        present = first[rows, None] >= 0
        entries = present * (1.0 if values is None else values[rows])
        places = first[rows, None].clip(0) + np.arange(self.band.width)
        ends = np.arange(len(rows) + 1) * self.band.width
        band = scipy.sparse.csr_array((entries.ravel(), places.ravel(), ends), (len(rows), count))
        return band if self.coding is None else band @ scipy.sparse.csr_array(self.coding)

    def in_full(self) -> Floats:
        """Every row as a dense array, by (column, row)."""
        count, first, values = self.band
        coding = (
            np.eye(count) if self.coding is None else scipy.sparse.csr_array(self.coding).toarray()
        )
        # A row with no entries has -1 as its first, which picks the zeros that are added here.
        table: Floats = np.c_[coding.T, np.zeros(len(self.places))]
        if values is None:
            return table.take(first, axis=1)
        with np.errstate(invalid="ignore"):
            parts = (table.take(first + k, axis=1) * entry for k, entry in enumerate(values.T))
            return np.asarray(reduce(np.add, parts))


class Penalty(NamedTuple):
    """Some multiple of sum(weights * coefficients**2) / 2 is taken from the log-likelihood."""

    places: Ints
    weights: Floats
    label: str
    unit: float = 1.0  # takes that multiple to the covariates' own units


Block: TypeAlias = Dense | Sparse


class Columns(NamedTuple):
    """All that a formula gives for some rows: named columns, any offset, and the penalties."""

    names: list[str]
    blocks: Sequence[Block]
    offset: Floats | None
    n_rows: int
    penalties: Sequence[Penalty] = ()

    @property
    def has_intercept(self) -> bool:
        return any(isinstance(b, Dense) and b.place == 0 and b.values is None for b in self.blocks)

    def dense_places(self, without: Collection[int] = ()) -> Ints:
        """The places of the columns that are not in the sparse blocks numbered `without`."""
        wanted = np.ones(len(self.names), bool)
        for k, block in enumerate(self.blocks):
            if k in without and isinstance(block, Sparse):
                wanted[block.places] = False
        return np.flatnonzero(wanted)

    def dense(self, without: Collection[int] = ()) -> list[Floats | None]:
        """The columns at `dense_places` in full, with None for a column of ones."""
        blocks = [block for k, block in enumerate(self.blocks) if k not in without]
        expanded = sum(len(block.places) for block in blocks if isinstance(block, Sparse))
        if expanded * self.n_rows > MAX_DENSE:
            raise DataError(
                f"The formula's factors make {expanded:,} columns of {self.n_rows:,} rows, too "
                "many to hold in full. Merge levels, or use pr.glm or pr.gam."
            )
        columns: dict[int, Floats | None] = {}
        for block in blocks:
            if isinstance(block, Dense):
                columns[block.place] = block.values
            else:
                columns.update(zip(block.places.tolist(), block.in_full(), strict=True))
        return [columns[place] for place in sorted(columns)]

    def matrix(self, without: Collection[int] = ()) -> Floats:
        """The columns at `dense_places` as one array, by (row, column)."""
        columns = self.dense(without)
        matrix = np.empty((self.n_rows, len(columns)), order="F")
        for k, column in enumerate(columns):
            matrix[:, k] = 1 if column is None else column
        return matrix
