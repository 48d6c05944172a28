"""Exact coverage of prevalence's default limits, by listing every outcome of small strata."""

import itertools

import numpy as np
import pandas as pd

import poolreg as pr

RISKS = np.geomspace(0.001, 0.1, 21)


def coverage(sizes, assay, interval):
    results = np.array(list(itertools.product([0, 1], repeat=len(sizes))))
    frame = pd.DataFrame({"size": np.tile(sizes, len(results)), "result": results.ravel()})
    frame["outcome"] = frame.index // len(sizes)
    data = pr.PooledData.from_pools(frame, size="size", result="result", assay=assay)
    found = pr.prevalence(data, by="outcome", interval=interval)
    clear = (1 - RISKS[:, None, None]) ** sizes
    positive = assay.sensitivity * (1 - clear) + (1 - assay.specificity) * clear
    chance = np.where(results, positive, 1 - positive).prod(axis=2)
    holds = (found.lower.to_numpy() <= RISKS[:, None]) & (RISKS[:, None] <= found.upper.to_numpy())
    return (chance * holds).sum(axis=1)


def rows():
    rng = np.random.default_rng(0)
    designs = [
        np.where(rng.random(n) < 0.2, 1, rng.integers(1, 51, n)) for n in list(range(2, 11)) * 20
    ]
    for accuracy, interval in itertools.product(
        [(1, 1), (0.9, 1), (0.85, 0.98)], ["skew-score", "lrt"]
    ):
        found = np.array([coverage(sizes, pr.Assay(*accuracy), interval) for sizes in designs])
        yield {
            "Assay": accuracy,
            "Interval": interval,
            "Mean": f"{found.mean():.1%}",
            "5th percentile": f"{np.quantile(found, 0.05):.1%}",
            "Least": f"{found.min():.1%}",
        }
