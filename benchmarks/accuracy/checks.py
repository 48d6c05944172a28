"""How often each of a fit's checks gives p < 0.05, for good models and for bad ones."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

SIZES = np.tile([2, 5, 13], 200)
# The fault, the formula, and the number of studies
SETTINGS = [
    ("none", "~ x", 500),
    ("none", "~ s(x, knots=10)", 300),
    ("sites", "~ x + (1 | site)", 300),
    *((fault, "~ x", 100) for fault in ("curve", "dilution", "sites", "households")),
]


def simulate(fault, rng):
    """4,000 people at 20 sites, in Dorfman pools."""
    pool = np.repeat(np.arange(len(SIZES)), SIZES)
    frame = pd.DataFrame({"pool": pool, "site": pool // 30})
    frame["x"] = 0.7 * rng.normal(size=len(SIZES))[pool] + 0.7 * rng.normal(size=len(pool))
    eta = 0.6 * frame.x - 2.8 + 0.3 * (frame.x**2 - 1) * (fault == "curve")
    eta += rng.normal(0, 0.5, 20)[frame.site] * (fault == "sites")
    eta += rng.normal(0, 1, len(SIZES))[pool] * (fault == "households")
    infected = rng.random(len(pool)) < special.expit(eta)
    sensitivity = np.where((SIZES > 10) & (fault == "dilution"), 0.6, 0.95)
    result = (rng.random(len(SIZES)) < np.where(np.bincount(pool, infected), sensitivity, 0.02))[
        pool
    ]
    retest = rng.random(len(pool)) < np.where(infected, 0.95, 0.02)
    frame = frame.assign(result=result, retest=np.where(result, retest, np.nan))
    return pr.PooledData.from_individuals(
        frame, pool="pool", result="result", retest="retest", assay=pr.Assay(0.95, 0.98)
    )


def study(fault, formula, rng):
    fit = (pr.gam if "s(" in formula else pr.glm)(formula, simulate(fault, rng))
    return fit.check(cluster="site", seed=rng).table.pvalue < 0.05


def rows():
    for fault, formula, count in SETTINGS:
        found = pd.DataFrame(repeat(study, count, fault, formula, seed=0, n_jobs=-1)).mean()
        yield {"Fault": fault, "Formula": formula} | {k: f"{v:.1%}" for k, v in found.items()}
