"""The simulated people that speed is measured on."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr

ASSAY = pr.Assay(0.95, 0.98)
FORMULA = "~ x1 + x2 + x3 + x4 + x5"


def population(n):
    """Five normal covariates, `risk` of about 7%, and a true status `y`."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5, n))
    frame = pd.DataFrame(x.T, columns=["x1", "x2", "x3", "x4", "x5"])
    frame["risk"] = special.expit(np.array([0.8, -0.5, 0.3, 0, 0.2]) @ x - 3)
    frame["y"] = (rng.random(n) < frame.risk).astype(float)
    return frame


def pooled(frame, protocol):
    """In random pools, so that the rows of a pool lie far apart."""
    return pr.simulate(frame, "y", protocol, assay=ASSAY, seed=1)


def shuffled_records(frame):
    """Dorfman testing in pools of 5, a row per person."""
    pool = np.random.default_rng(2).permutation(len(frame)) // 5
    result = (np.bincount(pool, frame.y) > 0)[pool]
    return frame.assign(pool=pool, result=result.astype(int), retest=frame.y.where(result))


def build(records):
    return pr.PooledData.from_individuals(
        records, pool="pool", result="result", retest="retest", assay=ASSAY
    )
