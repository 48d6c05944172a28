"""A prior, as a fixed penalty on a regression's working coefficients and accuracy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from poolreg._typing import Floats
from poolreg.data._accuracy import add_counts
from poolreg.fitting._densities import Density


@dataclass(frozen=True)
class Prior:
    """Its parts add up. Values are log densities, up to a constant."""

    text: str
    normal: tuple[Floats, Floats] | None = None  # P and b, in -x'Px / 2 - b'x
    named: Sequence[tuple[Floats, Density]] = ()  # each of a row times the coefficients
    counts: Floats | None = None  # a beta's, as right and wrong results by accuracy parameter
    flat: Sequence[str] = ()  # the coefficients that have none
    # By place among the parameters of the random terms. `Joint` adds these.
    spreads: Mapping[int, Density] = field(default_factory=dict)

    def add(
        self, score: Floats, information: Floats | None, parameters: Floats, share: float = 1
    ) -> float:
        """Adds a share of its derivatives in place, and returns that share of its value."""
        total = 0.0
        if self.normal:
            precision, shift = self.normal
            own = slice(len(shift))
            pull = precision @ parameters[own] + shift
            total -= share * float((pull + shift) @ parameters[own]) / 2
            score[own] -= share * pull
            if information is not None:
                information[own, own] += share * precision
        for row, density in self.named:
            own = slice(len(row))
            value, slope, bend = density(float(row @ parameters[own]))
            total += share * value
            score[own] += share * slope * row
            if information is not None:
                used = np.flatnonzero(row)
                information[np.ix_(used, used)] += np.outer(share * bend * row[used], row[used])
        if self.counts is not None:
            accuracy = parameters[-self.counts.shape[1] :]
            total += add_counts(score, information, accuracy, *share * self.counts)
        return total
