"""The term that a basis makes: alone, for each level of a factor, or times a number."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.kernels._engine import Band
from poolreg.terms._columns import MAX_DENSE, Block, Dense, Penalty, Sparse
from poolreg.terms._values import Values, one_column
from poolreg.terms.smooth._basis import Basis, Splines
from poolreg.terms.smooth._call import SmoothCall


class Straight(NamedTuple):
    """A product of covariates, which is not penalised."""

    factors: tuple[int, ...]  # none for the constant, which only a number's coefficient has
    skipped: int  # 1 if another term leaves the first level no need of it


@dataclass(frozen=True)
class SmoothTerm:
    """Straight columns and then curved ones.

    Each level's curve averages zero over all the rows, and not only its own. A factor's
    coefficients then compare its levels at the same values of the covariate.
    """

    call: SmoothCall
    basis: Basis
    first: int  # the place of its first column
    levels: list[object] | None  # of a factor in by=
    straight: tuple[Straight, ...]
    size: float = 1.0  # the root mean square of a number in by=
    centres: Floats | None = None  # by covariate
    straight_means: Floats | None = None  # by product
    curved_means: Floats | None = None  # by column

    @property
    def labels(self) -> list[str]:
        """The label of each level's curve."""
        label = self.call.label
        return [label] if self.levels is None else [f"{label}[{level}]" for level in self.levels]

    @property
    def names(self) -> list[str]:
        labels = self.labels
        width = self.basis.roughness.shape[1]
        straight = [label for each in self.straight for label in labels[each.skipped :]]
        return straight + [label for label in labels for _ in range(width)]

    @property
    def curved(self) -> Ints:
        """The places of the curved columns, by (level, column)."""
        count, width = len(self.labels), self.basis.roughness.shape[1]
        first = self.first + sum(count - each.skipped for each in self.straight)
        return first + np.arange(count * width).reshape(count, width)

    @property
    def penalties(self) -> list[Penalty]:
        roughness, units = self.basis.roughness, self.basis.units
        axes = [f":{code.label}" for code in self.call.covariates] if len(units) > 1 else [""]
        return [
            Penalty(places, weights, label + axis, unit * self.size**2)
            for label, places in zip(self.labels, self.curved, strict=True)
            for axis, weights, unit in zip(axes, roughness, units, strict=True)
        ]

    def centred(self, values: Values, weights: Floats | None) -> "SmoothTerm":
        """The term with its columns centred on their means over these rows, with any weights."""
        x, _, number = self._covariates_in(values)
        shares = np.full(len(x[0]), 1 / len(x[0])) if weights is None else weights / weights.sum()
        term = replace(self, centres=np.array([shares @ covariate for covariate in x]))
        straight = [
            shares @ term._product(each.factors, x) if len(each.factors) > 1 else 0.0
            for each in self.straight
        ]
        curved = self.basis.curved(x)
        if isinstance(curved, Splines):
            means = _weighted_sums(curved.band, shares) @ curved.coding
        else:
            means = curved @ shares
        size = 1.0 if number is None else float(np.sqrt(shares @ number**2))
        return replace(term, size=size, straight_means=np.array(straight), curved_means=means)

    def blocks(self, values: Values) -> Iterator[Block]:
        assert self.straight_means is not None and self.curved_means is not None
        x, level, number = self._covariates_in(values)
        count = len(self.labels)
        place = self.first
        for (factors, skipped), mean in zip(self.straight, self.straight_means, strict=True):
            column = self._product(factors, x)
            if len(factors) > 1:  # one covariate alone is centred already
                column = column - mean
            if number is not None:
                column = column * number
            if level is None:
                yield Dense(place, column)
            elif count > skipped:
                band = Band(count - skipped, level - skipped, column[:, None])
                yield Sparse(place + np.arange(count - skipped), band)
            place += count - skipped
        yield from self._curved_blocks(x, level, number)

    def _curved_blocks(
        self, x: list[Floats], level: Ints | None, number: Floats | None
    ) -> Iterator[Block]:
        assert self.curved_means is not None
        places = self.curved
        if len(x) > 1 and places.size * len(x[0]) > MAX_DENSE:
            raise DataError(
                f"{self.call.label} has {places.size:,} coefficients for {len(x[0]):,} rows, too "
                "many to hold. Give a smaller k, or predict fewer rows at a time."
            )
        curved = self.basis.curved(x)
        if isinstance(curved, Splines):
            band = _by_level(curved.band, level, len(places))
            if number is not None and band.values is not None:
                band = band._replace(values=band.values * number[:, None])
            coding = scipy.linalg.block_diag(*[curved.coding - self.curved_means] * len(places))
            yield Sparse(places.ravel(), band, coding)
            return
        means = self.curved_means[:, None]
        for k, level_places in enumerate(places):
            columns = np.subtract(curved, means, out=curved if level is None else None)
            if number is not None:
                columns *= number
            elif level is not None:
                columns *= level == k
            yield from map(Dense, level_places.tolist(), columns)

    def _covariates_in(self, values: Values) -> tuple[list[Floats], Ints | None, Floats | None]:
        """The covariates, and by= as the codes of its levels or as a number."""
        x = [one_column(values[code], code.label) for code in self.call.covariates]
        by = self.call.by
        if by is None:
            return x, None, None
        if self.levels is None:
            return x, None, one_column(values[by], by.label) / self.size
        return x, np.asarray(values[by]), None

    def _product(self, factors: tuple[int, ...], x: list[Floats]) -> Floats:
        """The product of these covariates, each about its centre."""
        assert self.centres is not None
        parts = [x[k] - self.centres[k] for k in factors]
        return reduce(np.multiply, parts) if parts else np.ones(len(x[0]))


def _by_level(band: Band, level: Ints | None, count: int) -> Band:
    """The band with a set of B-splines for each level, one set after another."""
    if level is None:
        return band
    return Band(count * band.n_columns, band.first + level * band.n_columns, band.values)


def _weighted_sums(band: Band, weights: Floats) -> Floats:
    """The weighted sum over the rows of each of the band's columns."""
    assert band.values is not None
    rows = weights, band.first, np.arange(len(band.first) + 1)
    by_first = scipy.sparse.csc_array(rows, (band.n_columns, len(band.first))) @ band.values
    # A row's k-th value belongs k columns after its first.
    return np.asarray(sum(np.roll(sums, k) for k, sums in enumerate(np.asarray(by_first).T)))
