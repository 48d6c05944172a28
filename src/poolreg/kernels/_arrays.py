"""Conversions on the way into the core. Suitable arrays pass through without a copy."""

import numpy as np
from numpy.typing import ArrayLike

from poolreg._typing import Floats, Ints


def as_floats(values: ArrayLike, name: str) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return np.require(array, np.float64, ["C", "A"])


def as_indices(values: ArrayLike, name: str) -> Ints:
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    return np.require(array, np.int64, ["C", "A"])
