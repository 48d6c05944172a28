"""Testing protocols for `simulate`. Where individuals run out, the last pool is smaller.

Examples
--------
>>> pr.protocols.Hierarchical([16, 4, 1])
Hierarchical(sizes=(16, 4, 1))
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral

import numpy as np

from poolreg._errors import DataError, quote
from poolreg.data._assay import AnyAssay, check_assay
from poolreg.simulation._laboratory import Laboratory

__all__ = ["Array", "Confirmatory", "Dorfman", "Hierarchical", "Individual", "MasterPool"]


class _Protocol(ABC):
    @abstractmethod
    def _run(self, laboratory: Laboratory) -> None: ...


def _check_sizes(*sizes: object) -> None:
    for size in sizes:
        if not isinstance(size, Integral) or isinstance(size, bool) or int(size) < 1:
            raise DataError(f"A pool size must be a whole number of at least 1, not {quote(size)}.")


def _split_positives(laboratory: Laboratory, sizes: Sequence[int]) -> None:
    """Test pools of the first size, then split each positive one into pools of the next."""
    place = np.arange(len(laboratory.queue))
    start = np.zeros_like(place)  # the first place of the pool that each place was last in
    count = np.full_like(place, len(place) + 1)  # and that pool's size
    for size in sizes:
        start = start + (place - start) // size * size
        previous, count = count, np.bincount(start)[start]
        # A short pool may not split at this size. It waits for the next, and is not tested twice.
        splits = count < previous
        positive = ~splits
        positive[splits] = laboratory.test(place[splits], start[splits])
        place, start, count = place[positive], start[positive], count[positive]


@dataclass(frozen=True)
class Individual(_Protocol):
    """Everyone is tested alone."""

    def _run(self, laboratory: Laboratory) -> None:
        _split_positives(laboratory, [1])


@dataclass(frozen=True)
class _Sized(_Protocol):
    size: int

    def __post_init__(self) -> None:
        _check_sizes(self.size)


class MasterPool(_Sized):
    """Pools of `size` are tested once."""

    def _run(self, laboratory: Laboratory) -> None:
        _split_positives(laboratory, [self.size])


class Dorfman(_Sized):
    """Pools of `size` are tested, and then each member of a positive pool."""

    def _run(self, laboratory: Laboratory) -> None:
        _split_positives(laboratory, [self.size, 1])


@dataclass(frozen=True)
class Hierarchical(_Protocol):
    """Positive pools are split into pools of the next of `sizes`. A last 1 tests individuals."""

    sizes: Sequence[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", tuple(np.atleast_1d(self.sizes).tolist()))
        _check_sizes(*self.sizes)
        if not self.sizes or any(a <= b for a, b in pairwise(self.sizes)):
            raise DataError(f"sizes must decrease, as in [16, 4, 1], not {list(self.sizes)}.")

    def _run(self, laboratory: Laboratory) -> None:
        _split_positives(laboratory, self.sizes)


@dataclass(frozen=True)
class Array(_Protocol):
    """The rows and columns of a grid are pooled, and individuals where positives cross retested.

    If only rows or only columns of a grid are positive, everyone in those is retested.
    """

    rows: int
    columns: int

    def __post_init__(self) -> None:
        _check_sizes(self.rows, self.columns)

    def _run(self, laboratory: Laboratory) -> None:
        place = np.arange(len(laboratory.queue))
        grid = place // (self.rows * self.columns)
        in_row = laboratory.test(place, place // self.columns)
        in_column = laboratory.test(place, grid * self.columns + place % self.columns)
        no_row, no_column = ((np.bincount(grid, hit) == 0)[grid] for hit in (in_row, in_column))
        suspects = place[(in_row & (in_column | no_column)) | (in_column & no_row)]
        laboratory.test(suspects, suspects)


@dataclass(frozen=True)
class Confirmatory(_Sized):
    """Pools of `size` are screened, and each positive pool is tested again with `assay`."""

    assay: AnyAssay

    def __post_init__(self) -> None:
        super().__post_init__()
        check_assay(self.assay, "assay")

    def _run(self, laboratory: Laboratory) -> None:
        laboratory.assays["confirmatory"] = self.assay
        place = np.arange(len(laboratory.queue))
        place = place[laboratory.test(place, place // self.size)]
        laboratory.test(place, place // self.size, "confirmatory")
