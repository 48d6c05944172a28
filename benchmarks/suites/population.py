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


def master_records(frame, layout):
    """Pools of 5, a row per person: "ordered", "shuffled", or shuffled and as "text"."""
    rows = np.arange(len(frame))
    pool = (rows if layout == "ordered" else np.random.default_rng(2).permutation(rows)) // 5
    result = (np.bincount(pool, frame.y) > 0)[pool]
    records = frame.drop(columns=["y", "risk"]).assign(pool=pool, result=result.astype(int))
    if layout != "text":
        return records
    words = np.where(result, "positive", "negative")
    return records.assign(pool="P" + records.pool.astype(str), result=words)


def fit_from_frame(records):
    data = pr.PooledData.from_individuals(records, pool="pool", result="result", assay=ASSAY)
    return pr.glm(FORMULA, data)


def with_sites(n, sites, sd=0.0):
    """With a `site` in runs of rows, and a `village` for every 25 sites. Both shift the risk."""
    frame, rng = population(n), np.random.default_rng(3)
    site = np.arange(n) * sites // n
    shift = rng.normal(0, sd, sites)[site] + rng.normal(0, sd, sites)[site // 25]
    risk = special.expit(special.logit(frame.risk) + shift)
    return frame.assign(site=site, village=site // 25, y=(rng.random(n) < risk).astype(float))


def pooled_by_site(frame, protocol):
    return pr.simulate(frame, "y", protocol, assay=ASSAY, order_by="site", seed=1)
