"""The default `gam` on case (1) of Table 1 in Delaigle and Tan's paper on missing specimens."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

GRID = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 300)})
# Median ISE × 1000 of their estimator for known missing specimens: (pools, size) by model.
PUBLISHED = {
    (250, 5): {"i": 5.80, "ii": 9.05, "iii": 4.41},
    (2000, 5): {"i": 1.08, "ii": 1.95, "iii": 0.99},
    (2000, 12): {"i": 1.17, "ii": 3.22, "iii": 1.10},
}


def curve(model, x):
    if model == "i":
        return np.minimum(x**2 / 8, 1)
    if model == "iii":
        return special.expit(-2 * x - 3)
    wavy = special.expit(-2 * x - 4) + (x - 0.4) ** 2 * np.sin(np.pi * x) / 20 + 0.1
    return np.where(x < -3, 1, wavy * (x <= 3.08)).clip(0, 1)


def study(model, pools, size, rng):
    x = rng.normal(0, 0.75, pools * size)
    specimen = rng.random(len(x)) < 0.7 + 0.3 * np.sin((x - 1) ** 2)
    pool = np.arange(len(x)) // size
    infected = np.bincount(pool, specimen & (rng.random(len(x)) < curve(model, x))) > 0
    result = rng.random(pools) < np.where(infected, 0.85, 0.01)
    result = np.where(np.bincount(pool, specimen) > 0, result, np.nan)
    frame = pd.DataFrame({"x": x, "pool": pool, "specimen": specimen, "result": result[pool]})
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="result", specimen="specimen", assay=pr.Assay(0.85, 0.99)
    )
    fit = pr.gam("~ s(x)", data)
    found, truth = fit.predict_interval(GRID), curve(model, GRID.x)
    covered = (found.lower <= truth) & (truth <= found.upper)
    error = 1000 * np.trapezoid((found.estimate - truth) ** 2, GRID.x)
    return error, covered[truth > 0.01].mean(), fit.converged


def rows():
    ratios = []
    for (pools, size), published in PUBLISHED.items():
        for model, theirs in published.items():
            error, covered, converged = np.array(
                repeat(study, 200, model, pools, size, seed=0, n_jobs=-1)
            ).T
            ratios.append(np.median(error) / theirs)
            yield {
                "Model": f"({model})",
                "Pools": f"{pools:,} of {size}",
                "Published": theirs,
                "`gam`": np.median(error),
                "Ratio": ratios[-1],
                "Coverage": f"{covered.mean():.1%}",
                "Not converged": int((converged == 0).sum()),
            }
    yield {"Geometric mean of the ratios": np.exp(np.mean(np.log(ratios)))}
