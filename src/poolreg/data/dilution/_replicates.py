"""A measurement error learnt from repeated readings of the same specimens.

References
----------
Delaigle, Hall and Meister, "On deconvolution with repeated measurements".
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

from poolreg._errors import DataError, name_rows, warn
from poolreg._typing import Floats
from poolreg.data.dilution._error import MeasurementError
from poolreg.data.dilution._training import MAX_ERROR_RATIO, MIN_READINGS

MAX_REPLICATES = 50  # columns; every pair of them is compared, and more suggest a transposed table
# One error is assumed at all levels. This ratio of the positives' error variance to the negatives'
# is taken as a sign against that.
UNEQUAL_VARIANCES = 6
# The characteristic function is estimated on a grid that ends at 6 / deviation, where a normal
# error's has long been lost in noise.
LAST_FREQUENCY, FREQUENCIES = 6, 241
LEAST_KNOTS = 4  # for the cubic spline through it
# A column of consecutive numbers is taken for labels if it typically differs from the other
# readings by more than one part in this many of its range.
LABEL_PARTS = 10


@dataclass(frozen=True)
class Replicates:
    """A row for each specimen, with NaN where it was read fewer times."""

    negatives: Floats
    positives: Floats

    @classmethod
    def of(cls, negatives: Any, positives: Any) -> "Replicates":
        tables = _read(negatives, "negatives"), _read(positives, "positives")
        if numbering := _labels(tables[0]) & _labels(tables[1]):
            raise DataError(
                f"Column {min(numbering)} of negatives and positives looks like the specimens' "
                'numbers. With error="replicates" every column is a reading, so leave it out.'
            )
        replicates = cls(*map(_in_order, tables))
        low, high = _differences(replicates.negatives), _differences(replicates.positives)
        if len(low) + len(high) < MIN_READINGS:
            raise DataError(
                f'error="replicates" needs at least {MIN_READINGS} specimens that were read twice.'
            )
        noise = np.sqrt(np.mean(np.r_[low, high] ** 2) / 2)
        if noise > MAX_ERROR_RATIO * (spread := np.nanstd(replicates.negatives)):
            raise DataError(
                f"Repeated readings of positives show an error (standard deviation {noise:.3g} "
                f"overall) beyond the whole spread of the negatives ({spread:.3g}), but one error "
                "is assumed for all levels. Give one column of readings, and as error that of "
                "readings near the threshold."
            )
        comparable = min(len(low), len(high)) >= MIN_READINGS
        if comparable and high @ high / len(high) > UNEQUAL_VARIANCES * low @ low / len(low):
            warn(
                "Repeated readings of positives differ far more than those of negatives, but one "
                "error is assumed for all levels. Give as error that of readings near the "
                "threshold."
            )
        return replicates

    def readings(self) -> tuple[Floats, Floats]:
        """All the readings of each group. Each holds one error, so every replicate counts."""
        return self.negatives[~np.isnan(self.negatives)], self.positives[~np.isnan(self.positives)]

    def error(self) -> MeasurementError:
        differences = np.sort(np.r_[_differences(self.negatives), _differences(self.positives)])
        deviation = float(np.sqrt(np.mean(differences**2) / 2))
        if not deviation > 0:
            raise DataError(
                "Every specimen's readings are the same, so they show no error. Give one column, "
                "with error=None."
            )
        # The mean cosine of the differences estimates the square of the error's characteristic
        # function φ. It is used up to the frequency at which it sinks into its sampling noise.
        u = np.linspace(0, LAST_FREQUENCY / deviation, FREQUENCIES)
        squared = np.cos(np.outer(u, differences)).mean(axis=1)
        floor = min(2 / np.sqrt(len(differences)), 0.5)
        end = max(int(np.argmax(np.append(squared < floor, True))), LEAST_KNOTS)
        # It is kept as log φ / u², which is constant for a normal error.
        rate = np.r_[-(deviation**2) / 2, np.log(squared[1:end].clip(floor)) / (2 * u[1:end] ** 2)]
        curve = interpolate.CubicSpline(u[:end], rate, bc_type="clamped")
        return MeasurementError(
            partial(_characteristic, curve), deviation, partial(_draw, differences)
        )

    def resample(self, rng: np.random.Generator) -> "Replicates":
        return Replicates(
            *(rng.choice(each, len(each)) for each in (self.negatives, self.positives))
        )


def _characteristic(rate: Any, u: Floats) -> Floats:
    """The characteristic function. Beyond the estimated range it decays as a normal's does."""
    return np.asarray(np.exp(u**2 * rate(np.minimum(np.abs(u), rate.x[-1]))))


def _draw(differences: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Draws that have the error's variance, which is enough for choosing a bandwidth."""
    return np.asarray(rng.choice(differences, size) * rng.choice([-1, 1], size) / np.sqrt(2))


def _differences(readings: Floats) -> Floats:
    """The absolute difference within each pair of readings of the same specimen."""
    first, second = np.triu_indices(readings.shape[1], 1)
    differences = np.abs(readings[:, first] - readings[:, second])
    return np.asarray(differences[~np.isnan(differences)])


def _read(values: Any, name: str) -> Floats:
    try:
        readings = np.asarray(values, float)
    except (TypeError, ValueError):
        readings = np.empty(0)
    if (
        readings.ndim != 2
        or len(readings) < MIN_READINGS
        or not 2 <= readings.shape[1] <= MAX_REPLICATES
    ):
        raise DataError(
            f'With error="replicates", {name} must be a table of numbers: a row for each of '
            f"at least {MIN_READINGS} specimens, and 2 to {MAX_REPLICATES} columns of readings, "
            "with NaN where there are fewer."
        )
    if len(bad := np.flatnonzero(np.isinf(readings).any(axis=1) | np.isnan(readings).all(axis=1))):
        raise DataError(
            f"{name} has no reading, or an infinite one, in {name_rows(bad)}. Remove those "
            "specimens."
        )
    return readings


def _labels(readings: Floats) -> set[int]:
    """Columns of distinct whole numbers that are unlike the other readings."""
    label_columns = set()
    for k, column in enumerate(readings.T):
        steps = np.diff(np.sort(column))
        others = np.delete(readings, k, axis=1)
        if not ((column == column.round()).all() and steps.all()) or np.isnan(others).all():
            continue
        apart = not np.nanmin(others) <= np.median(column) <= np.nanmax(others)
        unrelated = np.nanmedian(np.abs(others - column[:, None])) > len(column) / LABEL_PARTS
        if apart or (unrelated and (steps == 1).all()):
            label_columns.add(k)
    return label_columns


def _in_order(readings: Floats) -> Floats:
    """The readings sorted within and between rows, so that their order does not matter."""
    readings = np.sort(readings, axis=1)
    return np.asarray(readings[np.lexsort(readings.T)])
