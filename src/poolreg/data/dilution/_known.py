"""Known distributions of the true levels, in place of training readings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.data.dilution._error import MeasurementError

CELLS = 2**15  # of the lattice; a power of two, for the Fourier transforms
TAIL = 1e-7  # the lattice starts at this quantile, and its first cell takes all that lies below
QUARTILES = (0.25, 0.5, 0.75)
QUANTILES = 1000  # that stand in for each group's training readings
ERROR_DEVIATIONS = 20  # the lattice goes this far past the threshold, beyond any likely error
LEAST_CHANCE = 1e-9  # of either result, so that numerical error never makes one impossible
# A step of the lattice is fine enough if the error's deviation spans this many of them, or the
# distance from the negatives to the nearest threshold does.
STEPS_IN_ERROR, STEPS_TO_THRESHOLD = 20, 100


@dataclass(frozen=True)
class KnownLevels:
    negatives: Any  # frozen scipy.stats distributions
    positives: Any

    @classmethod
    def of(cls, negatives: Any, positives: Any) -> "KnownLevels | None":
        """The two distributions, once checked; or None if both arguments are readings."""
        is_distribution = [hasattr(each, "cdf") for each in (negatives, positives)]
        if not any(is_distribution):
            return None
        try:
            quantiles = np.array(cls(negatives, positives).quantiles())
            usable = quantiles.ndim == 2 and bool(np.isfinite(quantiles).all())
        except (TypeError, ValueError, AttributeError):
            usable = False
        if not usable:
            raise DataError(
                "negatives and positives must both be readings, or both frozen scipy.stats "
                "distributions with valid parameters, such as norm(0.1, 0.02) and lognorm(0.5)."
            )
        return cls(negatives, positives)

    def quantiles(self) -> tuple[Floats, Floats]:
        shares = np.r_[TAIL, (np.arange(QUANTILES) + 0.5) / QUANTILES]
        return self.negatives.ppf(shares), self.positives.ppf(shares)

    def exceedance(self, size: int, thresholds: Floats, error: MeasurementError | None) -> Floats:
        """The chance of a reading above a threshold, by (threshold, number of positives).

        The levels are convolved on a lattice, which ends where a total is above every threshold, so
        long tails cost nothing.
        """
        levels = self.negatives, self.positives
        lowest = min(float(each.ppf(TAIL)) for each in levels)
        margin = ERROR_DEVIATIONS * error.deviation + abs(error.bias) if error else 0
        span = thresholds.max() - lowest + margin
        if span <= 0:
            return np.ones((len(thresholds), size + 1))
        step = size * span / (CELLS - 2)
        self._check_step(step, thresholds, error)
        edges = lowest + step * (np.arange(CELLS) + 0.5)
        clear, infected = (_powers(np.diff(each.cdf(edges), prepend=0), size) for each in levels)
        totals = fft.irfft(clear[::-1] * infected)[:, :CELLS]
        gaps = thresholds[:, None] - lowest - step * np.arange(CELLS) / size
        # A cell's totals are spread evenly over it, which matters if the error is smaller.
        if error is None or error.deviation < step / size:
            below = np.clip((gaps - (error.bias if error else 0)) * size / step + 0.5, 0, 1)
        else:
            below = 1 - error.above(gaps)
        return np.asarray((1 - below @ totals.T).clip(LEAST_CHANCE, 1 - LEAST_CHANCE))

    def _check_step(self, step: float, thresholds: Floats, error: MeasurementError | None) -> None:
        """Refuses a lattice too coarse to resolve the negatives.

        They may share a cell if the error blurs them anyway, or if no threshold is near them.
        """
        low, middle, high = self.negatives.ppf(QUARTILES)
        deviation, bias = (error.deviation, error.bias) if error else (0, 0)
        distance = np.abs(thresholds - bias - middle).min()
        largest_step = max(
            (high - low) / 2, deviation / STEPS_IN_ERROR, distance / STEPS_TO_THRESHOLD
        )
        if high > low and step > largest_step:
            raise DataError(
                f"The negatives' spread ({high - low:.3g} between quartiles) is too small beside "
                "the range from the lowest level to the threshold. Give distributions that are "
                "bounded below and a number as threshold, or readings drawn from them."
            )


def _powers(mass: Floats, most: int) -> Any:
    """The transforms of the sums of 0 to `most` draws, each cut to the lattice."""
    one = fft.rfft(mass, 2 * CELLS)
    powers = [np.ones_like(one), one]
    while len(powers) <= most:
        powers.append(fft.rfft(fft.irfft(powers[-1] * one)[:CELLS], 2 * CELLS))
    return np.array(powers)
