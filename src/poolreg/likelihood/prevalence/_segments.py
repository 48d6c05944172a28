"""Two prevalences whose difference or ratio is held, and the highest likelihood that allows."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._typing import Bools, Floats, Ints
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, nearest_root, where_moved

# These are added to a prevalence and to its complement, so that the logit is finite at a segment's
# ends. A double resolves far less near 1 than near 0.
LEAST_INFECTED, LEAST_CLEAR = 1e-40, 1e-15


class Segments(NamedTuple):
    """For each pair of strata, prevalences `least + span * expit(t)`. Arrays are (2, pair)."""

    strata: Ints
    least: Floats
    span: Floats

    @classmethod
    def of_difference(cls, strata: Ints, difference: Floats) -> "Segments":
        least = np.maximum([difference, -difference], 0)
        return cls(strata, least, np.tile(1 - np.abs(difference), (2, 1)))

    @classmethod
    def of_ratio(cls, strata: Ints, log_ratio: Floats) -> "Segments":
        span = np.exp(np.minimum([log_ratio, -log_ratio], 0))
        return cls(strata, np.zeros_like(span), span)

    def take(self, pairs: Ints | Bools) -> "Segments":
        return Segments(self.strata[:, pairs], self.least[:, pairs], self.span[:, pairs])

    def logits(self, t: Floats) -> Floats:
        infected = self.least + self.span * special.expit(t)
        clear = np.maximum(1 - self.least - self.span, 0) + self.span * special.expit(-t)
        return np.asarray(np.log(infected + LEAST_INFECTED) - np.log(clear + LEAST_CLEAR))

    def start(self, guess: Floats) -> Floats:
        """A value of t: the guess for the stratum whose prevalence is nearest to expit(t)."""
        first, second = guess[self.strata]
        lag = self.least - self.span
        nearer = np.where(lag[0] < lag[1], first, second)
        return np.asarray(np.where(lag[0] == lag[1], (first + second) / 2, nearer))


class Separate(ABC):
    """A likelihood that is a product over strata."""

    @abstractmethod
    def at(self, strata: Ints, logit: Floats) -> Floats:
        """Rows of the log-likelihood and its slope in prevalence. Strata may repeat."""

    @abstractmethod
    def peak(self) -> Floats:
        """Rows of each stratum's best logit, which may be infinite, and its log-likelihood."""

    def maximum(self) -> Floats:
        return np.asarray(self.peak()[0])

    def held(self, segments: Segments, start: Floats) -> tuple[Floats, Floats]:
        """The highest log-likelihood on each segment, and the logits there."""

        def at_both(chosen: Segments, t: Floats) -> Floats:
            return self.at(chosen.strata.ravel(), chosen.logits(t).ravel()).reshape(2, 2, -1)

        def slope(pairs: Ints, t: Floats) -> Floats:
            chosen = segments.take(pairs)
            score = (at_both(chosen, t)[1] * chosen.span).sum(axis=0)
            # On this scale the score is nearly linear in t, which suits the search for its root.
            return np.asarray(np.arcsinh(score * special.expit(start[pairs])))

        mode = nearest_root(where_moved(slope), start, np.ones(len(start), bool))
        places = np.stack(np.broadcast_arrays(mode.clip(LOWEST, HIGHEST), LOWEST, HIGHEST))
        heights = np.stack([at_both(segments, t)[0].sum(axis=0) for t in places])
        return heights.max(axis=0), segments.logits(np.choose(heights.argmax(axis=0), places))
