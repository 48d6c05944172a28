"""A factor's levels, and how they are coded."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Ints
from poolreg.data._levels import blank, find_levels, match_levels
from poolreg.data._table import Table
from poolreg.terms._values import Labels, Numbers, Value


class Coding(NamedTuple):
    """Either each level has a column or none, or the levels share the columns by a matrix."""

    names: list[str]
    column: Ints | None  # by level; -1 for none
    matrix: scipy.sparse.csr_array | None = None  # (level, column)

    def as_matrix(self) -> scipy.sparse.csr_array:
        if self.column is None:
            assert self.matrix is not None
            return self.matrix
        level = np.flatnonzero(self.column >= 0)
        shape = len(self.column), len(self.names)
        return scipy.sparse.csr_array((np.ones(len(level)), (level, self.column[level])), shape)


@dataclass(frozen=True)
class Factor:
    """The levels that a categorical expression had in the fit, and its contrasts."""

    label: str
    levels: "pd.Index[Any]"
    contrasts: Any
    spans_intercept: bool

    @classmethod
    def fit(cls, label: str, labels: Labels, table: Table) -> "tuple[Factor, Ints]":
        """The factor, and the code of each row's level."""
        contrasts = TreatmentContrasts if labels.contrasts is None else labels.contrasts
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        if labels.levels is not None:
            levels = pd.Index(labels.levels, dtype=object, tupleize_cols=False)
            if levels.has_duplicates:
                raise DataError(
                    f"{label} lists the level {quote(levels[levels.duplicated()][0])} twice."
                )
            factor = cls(label, levels, contrasts, labels.spans_intercept)
            return factor, factor.codes(labels, table, "which is not among its levels=")
        codes, levels = find_levels(labels.values)
        _refuse_gaps(label, codes < 0, table)
        return cls(label, levels, contrasts, labels.spans_intercept), codes

    def codes(
        self, value: Value, table: Table, lacking: str = "which the fit did not have"
    ) -> Ints:
        """The code of each row's level. `lacking` describes an unknown level, in the error."""
        values = pd.Series(value.columns[0]) if isinstance(value, Numbers) else value.values
        codes = match_levels(values, self.levels)
        if (unseen := codes < 0).any():
            _refuse_gaps(self.label, blank(values), table)
            raise DataError(
                f"{self.label} has the level {quote(values[unseen].iloc[0])} in "
                f"{table.where(unseen)}, {lacking}. Its levels are "
                f"{listing(list(self.levels), most=12)}."
            )
        return codes

    def coding(self, reduced: bool) -> Coding:
        """Its columns. If `reduced`, they leave out the constant, which another term holds."""
        levels = list(self.levels)
        contrasts = self.contrasts
        if reduced and len(levels) == 1:
            return Coding([], np.array([-1]))
        try:
            if not isinstance(contrasts, Contrasts):
                contrasts = CustomContrasts(contrasts)
            pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
            fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
            matrix = scipy.sparse.csr_array(
                contrasts.get_coding_matrix(levels, reduced, sparse=True)
            )
        except (ValueError, TypeError, IndexError) as error:
            raise DataError(
                f"Cannot code {self.label}: {error} Its levels are {listing(levels, 12)}."
            ) from None
        if matrix.shape[0] != len(levels):
            raise DataError(
                f"The contrasts of {self.label} need a row for each of its {len(levels)} levels."
            )
        names = [pattern.format(name=self.label, field=field) for field in fields]
        columns_per_level = np.diff(matrix.indptr)
        if columns_per_level.max() > 1 or (matrix.data != 1).any():
            return Coding(names, None, matrix)
        column = np.full(len(levels), -1)
        column[columns_per_level == 1] = matrix.indices
        return Coding(names, column)


def _refuse_gaps(label: str, missing: np.ndarray, table: Table) -> None:
    if missing.any():
        raise DataError(
            f"{label} has no level in {table.where(missing)}. Give every row one: widen the bins "
            "of a cut, or add the keys that a map lacks."
        )
