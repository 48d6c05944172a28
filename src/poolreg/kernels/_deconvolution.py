"""The Fourier integrals that give a diluted assay's accuracy."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from poolreg._typing import Floats
from poolreg.kernels import _fourier
from poolreg.kernels._arrays import as_floats
from poolreg.kernels._config import settings

Characteristic: TypeAlias = Callable[[Floats], Any]


def pool_exceedance(
    negatives: ArrayLike,
    positives: ArrayLike,
    pool_size: int,
    thresholds: ArrayLike,
    cutoffs: ArrayLike,
    *,
    error: str | Characteristic = "normal",
    scale: float = 0.0,
) -> Floats:
    """The chance that a pool's reading exceeds each threshold, for every number of positives.

    A pool's reading is the mean level of its specimens plus one measurement error. Each training
    reading holds an error too, which the integral removes.

    Parameters
    ----------
    negatives, positives : arrays
        Readings of single specimens of known status.
    pool_size : int
        At most 1,000.
    thresholds : array
    cutoffs : array
        Upper limits of the integral, 1 / bandwidth, in reciprocal units of the readings. Infinity
        is allowed for a normal error.
    error : "normal", "laplace" or callable
        The distribution of the error, centred on zero; or its characteristic function.
    scale : float
        The normal's standard deviation or the Laplace's scale. For a characteristic function, about
        the error's root mean square; it sets the step.

    Returns
    -------
    (cutoffs, thresholds, pool_size + 1) array
        Not clipped, so a poor cut-off shows as values outside [0, 1].

    References
    ----------
    Delaigle and Hall, "Nonparametric methods for group testing data, taking dilution into account".

    Examples
    --------
    >>> from poolreg.kernels import pool_exceedance
    >>> pool_exceedance([0.0], [1.0], 2, [0.5], [np.inf], scale=0.1)[0, 0].round(3) + 0
    array([0. , 0.5, 1. ])
    """
    if not callable(error) and error not in ("normal", "laplace"):
        raise ValueError(f'error must be "normal", "laplace" or a function, not {error!r}')

    def ratio(u: Floats) -> Any:
        """The factor that removes each specimen's error from a mean, and adds the pool's own."""
        assert callable(error)
        with np.errstate(all="ignore"):
            of_pool, of_specimen = (np.asarray(error(v), complex) for v in (u, u / pool_size))
            return np.where(of_pool == 0, 0, of_pool / of_specimen**pool_size)

    return _fourier.exceedance(
        as_floats(negatives, "negatives"),
        as_floats(positives, "positives"),
        pool_size,
        as_floats(thresholds, "thresholds"),
        as_floats(cutoffs, "cutoffs"),
        error == "laplace",
        float(scale),
        ratio if callable(error) else None,
        settings(),
    )
