"""Several simulated infections: setting S2 of Lin's dissertation, and more infections like it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr

COEFFICIENTS = pd.DataFrame(
    {
        "first": [-4, -2, 2, 0, 0, 0],
        "second": [-5, -2, 0, -2, 0, 0],
        "third": [-5, -3, 2, 0, 0, 0],
        "fourth": [-4, 0, 0, 0, 1, -1],
    },
    index=["Intercept", "x1", "x2", "x3", "x4", "x5"],
)
DELTA, ACCURACY = 0.3, 0.95


def screening(n, infections, pool_size, rng, copula=("gumbel", DELTA)):
    """Dorfman testing whose accuracy is left to be estimated, and the true risks."""
    x = (rng.normal(size=(n, 5)) + rng.normal(size=(n, 1))) / np.sqrt(2)
    frame = pd.DataFrame(x, columns=COEFFICIENTS.index[1:])
    risks = special.expit(frame.assign(Intercept=1) @ COEFFICIENTS.iloc[:, :infections])
    protocol, assay = pr.protocols.Dorfman(pool_size), pr.Assay(ACCURACY, ACCURACY)
    records = pr.simulate(frame, risks, protocol, assay=assay, copula=copula, seed=rng)._records
    tests = replace(records.tests, assays={"pool": pr.Assay("estimate", "estimate")})
    return pr.PooledData(replace(records, tests=tests)), risks
