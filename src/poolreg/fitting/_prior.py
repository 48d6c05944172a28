"""A prior, as a fixed penalty on a regression's working coefficients and accuracy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from poolreg._typing import Floats
from poolreg.data._accuracy import add_counts
from poolreg.fitting._densities import Density


@dataclass(frozen=True)
class Prior:
    """A sum of log densities, each up to a constant."""

    text: str
    normal: tuple[Floats, Floats] | None = None  # P and b, in -x'Px / 2 - b'x
    named: Sequence[tuple[Floats, Density]] = ()  # each is the density of a row @ coefficients
    counts: Floats | None = None  # beta priors, as right and wrong results for each accuracy
    flat: Sequence[str] = ()  # the coefficients that have no prior
    # By place among the parameters of the random terms. `Joint` adds these.
    spreads: Mapping[int, Density] = field(default_factory=dict)

    def add(
        self, score: Floats, information: Floats | None, parameters: Floats, share: float = 1
    ) -> float:
        """Adds a share of its derivatives in place, and returns that share of its value."""
        total = 0.0
        if self.normal:
            precision, shift = self.normal
            leading = slice(len(shift))
            gradient = precision @ parameters[leading] + shift
            total -= share * float((gradient + shift) @ parameters[leading]) / 2
            score[leading] -= share * gradient
            if information is not None:
                information[leading, leading] += share * precision
        for row, density in self.named:
            leading = slice(len(row))
            value, slope, curvature = density(float(row @ parameters[leading]))
            total += share * value
            score[leading] += share * slope * row
            if information is not None:
                used = np.flatnonzero(row)
                information[np.ix_(used, used)] += np.outer(
                    share * curvature * row[used], row[used]
                )
        if self.counts is not None:
            accuracy = parameters[-self.counts.shape[1] :]
            total += add_counts(score, information, accuracy, *share * self.counts)
        return total
