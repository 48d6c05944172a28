"""The columns that terms give for some rows. Only dense ones take memory for each column."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints

MAX_DENSE = 2**29  # rows times columns: 4 GB


class Dense(NamedTuple):
    """One column, which may be a view of the user's table."""

    place: int  # among all the columns
    values: Floats | None  # None for ones


class Index(NamedTuple):
    """Columns in which each row has one non-zero at most, before any `coding`."""

    places: Ints
    codes: Ints  # by row; -1 for none
    values: Floats | None = None  # None for ones
    coding: scipy.sparse.csr_array | None = None  # (code, column), if they are not the same


Block: TypeAlias = Dense | Index


class Columns(NamedTuple):
    names: list[str]
    blocks: Sequence[Block]
    offset: Floats | None
    n_rows: int

    @property
    def has_intercept(self) -> bool:
        return any(isinstance(b, Dense) and b.place == 0 and b.values is None for b in self.blocks)

    def dense(self) -> list[Floats | None]:
        """Every column, with None for ones."""
        expanded = sum(len(block.places) for block in self.blocks if isinstance(block, Index))
        if expanded * self.n_rows > MAX_DENSE:
            raise DataError(
                f"The formula's factors make {expanded:,} columns of {self.n_rows:,} rows, too "
                "many to hold in full. Merge levels."
            )
        columns: list[Floats | None] = [None] * len(self.names)
        for block in self.blocks:
            if isinstance(block, Dense):
                columns[block.place] = block.values
                continue
            if block.coding is None:
                full = np.asarray(block.codes == np.arange(len(block.places))[:, None], float)
            else:
                full = block.coding.toarray().T.take(block.codes, axis=1)
            if block.values is not None:
                with np.errstate(invalid="ignore"):
                    full *= block.values
            for place, column in zip(block.places.tolist(), full, strict=True):
                columns[place] = column
        return columns

    def matrix(self) -> Floats:
        """(row, column)"""
        columns = self.dense()
        matrix = np.empty((self.n_rows, len(columns)), order="F")
        for k, column in enumerate(columns):
            matrix[:, k] = 1 if column is None else column
        return matrix
