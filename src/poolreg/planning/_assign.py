"""Pools from each person's risk."""

import numpy as np
from numpy.typing import ArrayLike

from poolreg._errors import DataError
from poolreg._typing import Ints
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.kernels import _planning
from poolreg.kernels._config import settings
from poolreg.planning._evaluate import read_assays
from poolreg.planning._inputs import chances, read_risk, refuse_dilution, whole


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
    table = np.zeros((min(whole("max_size", max_size, 1000), len(risks)), 2))
    for size in range(2, len(table) + 1):
        table[size - 1] = chances(pooling, size)[:2]
    order = np.argsort(risks, kind="stable")
    sizes = _planning.best_pools(risks[order], table, settings())
    pool = np.empty(len(risks), np.int64)
    pool[order] = np.repeat(np.arange(len(sizes)), sizes)
    return pool
