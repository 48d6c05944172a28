"""How often glm_missing's 95% intervals hold the truth, over 1,000 studies of 2,400 people.

A number and a factor are missing not at random, alone or together.
"""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

TRUTH = {"Intercept": -2.5, "x": 0.8, "smoker": 0.5, "sd[x]": 1.0, "missing[x]:status": 1.0}


def study(protocol, rng, n=2400):
    smoker = (rng.random(n) < 0.4).astype(float)
    x = rng.normal(0.5 * smoker)
    status = rng.random(n) < special.expit(-2.5 + 0.8 * x + 0.5 * smoker)
    odds = [np.zeros(n), status - 0.5 * smoker - 1.5, 0.5 * x - 2, 0.5 * status - 2.5]
    pattern = (odds + rng.gumbel(size=(4, n))).argmax(axis=0)
    frame = pd.DataFrame({"x": x, "smoker": smoker}).mask(np.c_[pattern % 2 == 1, pattern > 1])
    data = pr.simulate(frame, status, protocol, assay=pr.Assay(0.92, 0.97), seed=rng)
    limits = pr.glm_missing("~ x + smoker", data, mechanism="logistic").conf_int().loc[list(TRUTH)]
    return pd.Series(TRUTH).between(limits[0], limits[1])


def rows():
    for protocol in pr.protocols.Dorfman(5), pr.protocols.Array(4, 4):
        covered = pd.DataFrame(repeat(study, 1000, protocol, seed=0, n_jobs=-1)).mean()
        yield {"Protocol": protocol} | {name: f"{share:.1%}" for name, share in covered.items()}
