"""What every kind of smooth gives."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from poolreg._typing import Floats
from poolreg.kernels._engine import Band


class Splines(NamedTuple):
    """Columns that are B-splines, which sum to 1 in each row, times a `coding`."""

    band: Band
    coding: Floats  # (B-spline, column)


class Basis(Protocol):
    """Its curved columns have a mean square of about 1, and a diagonal penalty."""

    @property
    def straight(self) -> tuple[tuple[int, ...], ...]:
        """The products of covariates that have no roughness, apart from the constant."""

    @property
    def roughness(self) -> Floats:
        """(penalty, curved column)"""

    @property
    def units(self) -> tuple[float, ...]:
        """Each takes a penalty to the covariates' own units."""

    @property
    def n_knots(self) -> int: ...

    def curved(self, x: Sequence[Floats]) -> Splines | Floats:
        """For any rows; in full, by (column, row)."""
