"""Checks on the readings from specimens of known status."""

import numpy as np
from numpy.typing import ArrayLike

from poolreg._errors import DataError, name_rows
from poolreg._typing import Floats

MIN_READINGS = 10  # in each group; fewer say too little of a distribution
# The spread of the readings includes the error, so an error this many times larger is a mistake.
MAX_ERROR_RATIO = 2
CLEAR_Z = 3  # the rank test's statistic must be this far from 0 for the groups to count as distinct


def check_training(
    negatives: ArrayLike, positives: ArrayLike, noise: float
) -> tuple[Floats, Floats]:
    """Checks that the positives read higher than the negatives, and returns both sorted.

    Sorting makes their order irrelevant. `noise` is the standard deviation of the error.
    """
    low, high = _readings(negatives, "negatives", noise), _readings(positives, "positives", noise)
    # The share of pairs in which the positive reading is higher, and its normal statistic. See
    # Mann and Whitney, "On a test of whether one of two random variables is stochastically larger
    # than the other".
    higher = (
        (np.searchsorted(low, high) + np.searchsorted(low, high, "right")).mean() / 2 / len(low)
    )
    z = (higher - 0.5) * np.sqrt(12 * len(low) * len(high) / (len(low) + len(high) + 1))
    medians = f"(medians {np.median(low):.3g} for negatives, {np.median(high):.3g} for positives)"
    if z < -CLEAR_Z:
        raise DataError(
            f"The negative readings are the higher ones {medians}. Are the samples swapped? If low "
            "readings do mean positive, as cycle thresholds do, convert them to concentrations."
        )
    if z < CLEAR_Z or high.mean() <= low.mean():
        raise DataError(
            f"The negative and positive readings are indistinguishable {medians}, so no threshold "
            "can separate them. Check that they are the right samples."
        )
    return low, high


def _readings(values: ArrayLike, name: str, noise: float) -> Floats:
    try:
        readings = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}.") from None
    if readings.ndim != 1 or len(readings) < MIN_READINGS:
        message = (
            f"Too few training readings: {name} must be a list of at least {MIN_READINGS}, but has "
            f"shape {readings.shape}."
        )
        if readings.ndim == 2:
            message += ' For repeated readings of each specimen, give error="replicates".'
        raise DataError(message)
    bad = np.flatnonzero(~np.isfinite(readings))
    if len(bad):
        raise DataError(
            f"{name} is missing or infinite in {name_rows(bad)}. Remove those readings."
        )
    if noise > MAX_ERROR_RATIO * readings.std():
        raise DataError(
            f"The measurement error (standard deviation {noise:.3g}) is larger than the whole "
            f"spread of {name} ({readings.std():.3g}), which includes it. Check its units."
        )
    return np.sort(readings)
