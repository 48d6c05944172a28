"""Testing protocols for `simulate` and `planning`. Where people run out, the last pool is smaller.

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
from poolreg.simulation._schemes import Grid, Scheme, Splitting

__all__ = ["Array", "Confirmatory", "Dorfman", "Hierarchical", "Individual", "MasterPool"]


class _Protocol(ABC):
    @abstractmethod
    def _scheme(self) -> Scheme: ...


def scheme_of(protocol: object) -> Scheme:
    if not isinstance(protocol, _Protocol):
        raise DataError(f"protocol must be such as pr.protocols.Dorfman(5), not {quote(protocol)}.")
    return protocol._scheme()


def _check_sizes(*sizes: object) -> None:
    for size in sizes:
        if not isinstance(size, (int, Integral)) or isinstance(size, bool) or int(size) < 1:
            raise DataError(f"A pool size must be a whole number of at least 1, not {quote(size)}.")


@dataclass(frozen=True)
class Individual(_Protocol):
    """Everyone is tested alone."""

    def _scheme(self) -> Scheme:
        return Splitting((1,))


@dataclass(frozen=True)
class _Sized(_Protocol):
    size: int

    def __post_init__(self) -> None:
        _check_sizes(self.size)


class MasterPool(_Sized):
    """Pools of `size` are tested once."""

    def _scheme(self) -> Scheme:
        return Splitting((int(self.size),))


class Dorfman(_Sized):
    """Pools of `size` are tested, and then each member of a positive pool."""

    def _scheme(self) -> Scheme:
        return Splitting((int(self.size), 1))


@dataclass(frozen=True)
class Hierarchical(_Protocol):
    """Positive pools are split into pools of the next of `sizes`. A last 1 tests individuals."""

    sizes: Sequence[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", tuple(np.atleast_1d(self.sizes).tolist()))
        _check_sizes(*self.sizes)
        if not self.sizes or any(a <= b for a, b in pairwise(self.sizes)):
            raise DataError(f"sizes must decrease, as in [16, 4, 1], not {list(self.sizes)}.")

    def _scheme(self) -> Scheme:
        return Splitting(tuple(self.sizes))


@dataclass(frozen=True)
class Array(_Protocol):
    """The rows and columns of a grid are pooled, and individuals where positives cross retested.

    If only rows or only columns of a grid are positive, everyone in those is retested.
    """

    rows: int
    columns: int

    def __post_init__(self) -> None:
        _check_sizes(self.rows, self.columns)

    def _scheme(self) -> Scheme:
        return Grid(int(self.rows), int(self.columns))


@dataclass(frozen=True)
class Confirmatory(_Sized):
    """Pools of `size` are screened, and each positive pool is tested again with `assay`."""

    assay: AnyAssay

    def __post_init__(self) -> None:
        super().__post_init__()
        check_assay(self.assay, "assay")

    def _scheme(self) -> Scheme:
        return Splitting((int(self.size),), check_assay(self.assay, "assay"))
