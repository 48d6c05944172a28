"""The measurement error in a reading."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.data.dilution._pooling import share_above
from poolreg.kernels import pool_exceedance
from poolreg.kernels._deconvolution import Characteristic

Sampler = Callable[[int, np.random.Generator], Any]

# A characteristic function is checked against that of its sampler's draws. Theirs has a standard
# error of at most 1 / sqrt(4000) = 0.016, so the tolerance is five of those.
CHECK_DRAWS, CHECK_TOLERANCE = 4000, 0.08
TAIL_DRAWS = 200_000  # a tail probability then has a standard error of about 0.001 at most
LARGEST_ERROR = 30  # in units of its scale; even a Laplace error is practically never larger


@dataclass(frozen=True)
class MeasurementError:
    """The distribution of the error that is added to a true level.

    A constant bias shifts pool and training readings alike, so it matters only when the
    distributions of the true levels are given in place of readings.
    """

    kind: str | Characteristic  # as `pool_exceedance` takes it
    scale: float
    sampler: Sampler | None = None
    bias: float = 0.0

    @classmethod
    def of(cls, error: Any) -> "MeasurementError":
        name = getattr(getattr(error, "dist", None), "name", None)
        if name in ("norm", "laplace") and np.ndim(error.std()) == 0 and error.std() > 0:
            deviation, bias = float(error.std()), float(error.mean())
            if name == "norm":
                return cls("normal", deviation, bias=bias)
            return cls("laplace", deviation / 2**0.5, bias=bias)
        if isinstance(error, tuple | list) and len(error) == 2 and all(map(callable, error)):
            function, sampler = error
            draws = np.asarray(sampler(CHECK_DRAWS, np.random.default_rng(0)), float)
            scale = float(np.sqrt(np.mean(draws**2))) if draws.shape == (CHECK_DRAWS,) else np.nan
            u = np.array([0, 0.5, 1]) / (scale or np.nan)
            sampled = np.exp(1j * np.outer(u, draws)).mean(axis=1)
            if not (np.abs(function(u) - sampled) < CHECK_TOLERANCE).all():
                raise DataError(
                    "The error's characteristic function does not describe its sampler's draws. "
                    "They are called as function(u), on an array, and sampler(size, rng)."
                )
            return cls(function, scale, sampler)
        raise DataError(
            'error must be None, "replicates", '
            "a frozen scipy.stats.norm or laplace with a positive scale, such "
            "as norm(0, 0.01), or a pair (characteristic function, sampler)."
        )

    @property
    def deviation(self) -> float:
        return self.scale * (2**0.5 if self.kind == "laplace" else 1)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        if self.sampler:
            return np.asarray(self.sampler(size, rng), float)
        return (rng.laplace if self.kind == "laplace" else rng.normal)(0, self.scale, size)

    def above(self, gaps: Floats) -> Floats:
        """The chance that the error exceeds each gap."""
        if self.sampler:
            return share_above(self.draw(TAIL_DRAWS, np.random.default_rng(0)), gaps)
        z = (gaps - self.bias) / self.scale
        if self.kind == "normal":
            return np.asarray(special.ndtr(-z))
        tail = np.exp(-np.abs(z)) / 2
        return np.where(z > 0, tail, 1 - tail)

    def exceedance(
        self, negatives: Floats, positives: Floats, size: int, thresholds: Floats, cutoffs: Floats
    ) -> Floats:
        """The chance of a reading above a threshold, by (cut-off, threshold, positives).

        It is not clipped to [0, 1].
        """
        # A reading above the cap makes any pool positive. Lowering it to the cap changes no result,
        # and spares the integral its fast oscillations.
        lowest = min(negatives.min(), positives.min())
        cap = lowest + size * (max(thresholds.max() - lowest, 0) + LARGEST_ERROR * self.scale)
        capped = np.minimum(negatives, cap), np.minimum(positives, cap)
        try:
            return pool_exceedance(
                *capped, size, thresholds, cutoffs, error=self.kind, scale=self.scale
            )
        except ValueError as error:
            raise DataError(
                f"Cannot remove the measurement error for pools of {size}: {error}. Give a larger "
                "bandwidth, or error=None if the error is tiny beside the readings."
            ) from None
