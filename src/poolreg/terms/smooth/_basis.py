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
    """Its curved columns have a diagonal penalty. They are best of a size near 1."""

    @property
    def straight(self) -> tuple[tuple[int, ...], ...]:
        """The products of covariates that have no roughness, apart from the constant."""

    @property
    def roughness(self) -> Floats:
        """The diagonal of each penalty, by (penalty, curved column)."""

    @property
    def units(self) -> tuple[float, ...]:
        """For each penalty, the multiplier that takes it to the covariates' own units; or 1."""

    @property
    def n_knots(self) -> int: ...

    def curved(self, x: Sequence[Floats]) -> Splines | Floats:
        """The curved columns for any rows: as B-splines, or in full by (column, row).

        A full array must be a new one of floats, since it is centred in place.
        """
