"""te(x, z): products of two curves' columns, with a penalty along each axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from poolreg._typing import Floats
from poolreg.terms._columns import Sparse
from poolreg.terms.smooth._curve import Curve
from poolreg.terms.smooth._cycle import Cycle


@dataclass(frozen=True)
class Tensor:
    """An axis's roughness is that of the curves along it, averaged over the other's knots."""

    margins: tuple[Curve | Cycle, ...]

    @property
    def straight(self) -> tuple[tuple[int, ...], ...]:
        lines = tuple((axis,) for axis, margin in enumerate(self.margins) if margin.straight)
        return (*lines, (0, 1)) if len(lines) == 2 else lines

    @cached_property
    def _by_product(self) -> Floats:
        """The roughness of every product of columns, by (axis, first margin's, second's)."""
        # A margin's constant, and its line if it has one, come first and have no roughness.
        padded = [np.r_[[0] * (1 + len(m.straight)), m.roughness[0]] for m in self.margins]
        return np.array(np.meshgrid(*padded, indexing="ij"))

    @property
    def roughness(self) -> Floats:
        return self._by_product[:, self._by_product.any(axis=0)]

    @property
    def units(self) -> tuple[float, ...]:
        return tuple(margin.units[0] for margin in self.margins)

    @property
    def n_knots(self) -> int:
        return self.margins[0].n_knots * self.margins[1].n_knots

    def curved(self, x: Sequence[Floats]) -> Floats:
        first, second = map(_in_full, self.margins, x)
        pairs = np.argwhere(self._by_product.any(axis=0))
        columns = np.empty((len(pairs), len(x[0])))
        for column, (a, b) in zip(columns, pairs, strict=True):
            np.multiply(first[a], second[b], out=column)
        return columns


def _in_full(margin: Curve | Cycle, x: Floats) -> Floats:
    """All of a margin's columns, the flat ones first, by (column, row)."""
    band, coding = margin.curved([x])
    return np.vstack([margin.flat(x), Sparse(np.arange(coding.shape[1]), band, coding).in_full()])
