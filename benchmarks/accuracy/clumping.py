"""How often an estimated accuracy is doubted, with and without risk that pool-mates share."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

# pools, their size, the logit of the risk, its deviation between pools, and the true assay
SETTINGS = [
    (400, 10, -3.3, 2, 0.97, 0.99),
    (400, 10, -3.3, 1, 0.97, 0.99),
    (400, 10, -3.3, 0, 0.97, 0.99),
    (400, 10, -2.2, 0, 0.97, 0.99),
    (1000, 5, -2.5, 0, 0.9, 0.95),
    (100, 5, -2.2, 0, 0.95, 0.98),
]


def study(pools, size, logit, sd, sensitivity, specificity, rng):
    pool = np.arange(pools * size) // size
    infected = rng.random(len(pool)) < special.expit(rng.normal(logit, sd, pools))[pool]

    def test(truth):
        return rng.random(len(truth)) < np.where(truth, sensitivity, 1 - specificity)

    result = test(np.bincount(pool, infected))[pool]
    frame = pd.DataFrame(
        {"pool": pool, "result": result, "retest": np.where(result, test(infected), np.nan)}
    )
    assay = pr.Assay("estimate", "estimate")
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="result", retest="retest", assay=assay
    )
    notes = " ".join(pr.glm("~ 1", data).summary().notes)
    return "clump" in notes, "flat" in notes


def rows():
    for setting in SETTINGS:
        clumped, flat = np.mean(repeat(study, 500, *setting, seed=0, n_jobs=-1), axis=0)
        yield {"Setting": setting, "Clumping": f"{clumped:.1%}", "Flat": f"{flat:.1%}"}
