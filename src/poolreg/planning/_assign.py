"""Pools from each person's risk."""

import numpy as np
from numpy.typing import ArrayLike

from poolreg._errors import DataError, warn
from poolreg._typing import Floats, Ints
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.kernels import _planning
from poolreg.kernels._config import settings
from poolreg.planning._best import LEAST_FOUND
from poolreg.planning._evaluate import read_assays
from poolreg.planning._inputs import chances, read_risk, refuse_dilution, whole

MAX_SIZE = 1000  # the largest max_size, with which the cost of the search grows


def assign(
    risk: ArrayLike,
    *,
    assay: AnyAssay = PERFECT,
    retest_assay: AnyAssay | None = None,
    max_size: int = 40,
) -> Ints:
    """The Dorfman pools with the fewest expected tests.

    Parameters
    ----------
    risk : array
        One for each individual, in any order, such as ``fit.predict(today)``.
    assay : Assay
        For pools. Its sensitivity may be a function of their size.
    retest_assay : Assay or BiomarkerAssay, optional
        It changes the diagnoses but not the number of tests, and so not the pools.
    max_size : int
        The most specimens in one pool, up to 1,000.

    Returns
    -------
    array of int
        Each individual's pool, numbered from 0 in order of risk. Someone alone is tested once.

    References
    ----------
    Hwang, "A generalized binomial group testing problem".

    Examples
    --------
    >>> pr.planning.assign([0.01, 0.6, 0.02, 0.01, 0.03]).tolist()
    [0, 1, 0, 0, 0]
    """
    risks = read_risk(risk)
    if not risks.ndim:
        raise DataError("assign needs a risk for each individual. For one shared risk, use best.")
    pooling, _ = read_assays(assay, retest_assay, risks)
    refuse_dilution(pooling, "assign")
    # By pool size, the chance of a positive result without and with a positive specimen.
    table = np.zeros((min(whole("max_size", max_size, MAX_SIZE), len(risks)), 2))
    for size in range(2, len(table) + 1):
        table[size - 1] = chances(pooling, size)[:2]
    order = np.argsort(risks, kind="stable")
    ranked = risks[order]
    sizes = _planning.best_pools(ranked, table, settings())
    _check_savings(ranked, sizes, np.where(sizes > 1, table[sizes - 1, 1], 1))
    pool = np.empty(len(risks), np.int64)
    pool[order] = np.repeat(np.arange(len(sizes)), sizes)
    return pool


def _check_savings(risks: Floats, sizes: Ints, sensitivity: Floats) -> None:
    """Warns if the pools save tests by missing infections. `risks` are in the order of the pools.

    A false negative saves a pool's retests, so the fewest tests can mean the most misses.
    """
    if (sensitivity == 1).all():
        return
    starts = np.cumsum(sizes) - sizes
    infected = np.add.reduceat(risks, starts)
    # A pool pays for its own test if it is expected to clear one person rightly.
    futile = (sizes > 1) & (sizes * np.multiply.reduceat(1 - risks, starts) < 0.5)
    if infected @ sensitivity < LEAST_FOUND * infected.sum():
        warn(
            "These pools save tests by missing infections: they pass only "
            f"{infected @ sensitivity / infected.sum():.0%} of those infected on to a retest. "
            "Lower max_size."
        )
    elif futile.any():
        warn(
            f"{sizes[futile].sum():,} people, with risks from {risks[starts[futile][0]]:.2g}, are "
            "in pools so likely to hold an infection that they save tests only by missing "
            "infections. Lower max_size, or test those people singly."
        )
