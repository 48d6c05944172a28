"""The two ways of testing that every protocol comes down to. Simulation and planning read these."""

from typing import NamedTuple, TypeAlias

import numpy as np

from poolreg.data._assay import AnyAssay
from poolreg.simulation._laboratory import Laboratory


class Splitting(NamedTuple):
    """Test pools of the first size, then split each positive one into pools of the next."""

    sizes: tuple[int, ...]
    confirm: AnyAssay | None = None  # tests the last positive pools again

    @property
    def block(self) -> int:
        """How many people are linked by tests."""
        return self.sizes[0]

    @property
    def stages(self) -> int:
        return len(set(self.sizes)) + (self.confirm is not None)

    def run(self, laboratory: Laboratory) -> None:
        place = np.arange(len(laboratory.queue))
        start = np.zeros_like(place)  # the first place of the pool that each place was last in
        count = np.full_like(place, len(place) + 1)  # and that pool's size
        for size in self.sizes:
            start = start + (place - start) // size * size
            previous = count
            count = np.bincount(start)[start]
            # A short pool may not split at this size. It waits, and is not tested twice.
            splits = count < previous
            positive = ~splits
            positive[splits] = laboratory.test(place[splits], start[splits])
            place, start, count = place[positive], start[positive], count[positive]
        if self.confirm is not None:
            laboratory.assays["confirmatory"] = self.confirm
            laboratory.test(place, start, "confirmatory")


class Grid(NamedTuple):
    """Test rows and columns, then the individuals whom they point to."""

    rows: int
    columns: int

    @property
    def block(self) -> int:
        return self.rows * self.columns

    @property
    def stages(self) -> int:
        return 2

    def run(self, laboratory: Laboratory) -> None:
        place = np.arange(len(laboratory.queue))
        grid = place // self.block
        in_row = laboratory.test(place, place // self.columns)
        in_column = laboratory.test(place, grid * self.columns + place % self.columns)
        no_row, no_column = ((np.bincount(grid, hit) == 0)[grid] for hit in (in_row, in_column))
        # Retest where a positive row and column cross, or whole lines if only one kind is positive.
        suspects = place[(in_row & (in_column | no_column)) | (in_column & no_row)]
        laboratory.test(suspects, suspects)


Scheme: TypeAlias = Splitting | Grid
