"""How often 95% intervals hold the truth, over 1,000 studies of 4,800 people."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

TRUTH = np.array([-3.0, 1.0, 0.4])


def study(protocol, rng):
    frame = pd.DataFrame({"x1": rng.normal(size=4800), "x2": rng.integers(0, 2, 4800)})
    risk = special.expit(TRUTH[0] + frame @ TRUTH[1:])
    data = pr.simulate(frame, risk, protocol, assay=pr.Assay(0.92, 0.97), seed=rng)
    limits = pr.glm("~ x1 + x2", data).conf_int()
    return (limits[0] <= TRUTH) & (limits[1] >= TRUTH)


def rows():
    for protocol in pr.protocols.Dorfman(5), pr.protocols.Array(4, 4), pr.protocols.Array(6, 8):
        covered = pd.DataFrame(repeat(study, 1000, protocol, seed=0, n_jobs=-1)).mean()
        yield {"Protocol": protocol} | {name: f"{share:.1%}" for name, share in covered.items()}
