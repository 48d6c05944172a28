"""Coverage and false positives with sites of 30 pools of 25, at a prevalence near 1%."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

STUDIES = 400


def study(sites, sd, rng):
    site = np.arange(30 * sites) // 30
    risk = special.expit(rng.normal(-4.6, sd, sites))[site]
    result = rng.random(len(site)) < 1 - (1 - risk) ** 25
    frame = pd.DataFrame({"site": site, "arm": site % 2, "size": 25, "result": result})
    data = pr.PooledData.from_pools(frame, size="size", result="result")
    points, weights = special.roots_hermitenorm(60)
    truth = np.average(special.expit(sd * points - 4.6), weights=weights)
    table, fit = pr.prevalence(data, cluster="site"), pr.glm("~ arm + (1 | site)", data)
    return table.lower[0] < truth < table.upper[0], fit.pvalues["arm"] < 0.05, fit.converged


def rows():
    for sites in 40, 10:
        for sd in 0, 0.5, 1:
            shares = np.mean(repeat(study, STUDIES, sites, sd, seed=0, n_jobs=-1), axis=0)
            names = "Coverage", "False positives", "Converged"
            yield {"Sites": sites, "SD": sd} | {
                n: f"{s:.1%}" for n, s in zip(names, shares, strict=True)
            }
