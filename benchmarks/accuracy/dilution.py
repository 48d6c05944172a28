"""Delaigle and Hall's Table 1 for 500 pools: median integrated squared error × 1000."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from benchmarks.suites.dilution import diluted, measured, training
from poolreg.results._repeat import repeat

GRID = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 151)})
# By pool size and model: their estimator, and one that ignores dilution.
PUBLISHED = {
    10: {"i": (2.3, 20), "ii": (2.5, 13), "iii": (15, 50), "iv": (10, 36)},
    15: {"i": (2.5, 29), "ii": (2.5, 18), "iii": (17, 59), "iv": (11, 49)},
}


def curve(model, x):
    if model == "ii":
        return special.expit(-3 + x + x**2 / 2)
    return special.expit(2 * x - 3 + (0 if model == "i" else 2 * np.log(2 + np.cos(4 * x - 0.5))))


def study(model, size, rng):
    x = rng.uniform(-1.6, 1.6, 500 * size) if model == "iv" else rng.normal(0, 0.75, 500 * size)
    frame = measured(x, curve(model, x), size, rng)
    data = diluted(frame, training(rng))
    naive = pr.PooledData.from_individuals(frame.eval("y = reading > 0.2"), pool="pool", result="y")
    fits = (
        pr.local_polynomial("~ x", data),
        pr.local_polynomial("~ x", naive),
        pr.gam("~ s(x)", data),
    )
    return [
        1000 * np.trapezoid((f.predict(GRID) - curve(model, GRID.x)) ** 2, GRID.x) for f in fits
    ]


def rows():
    for size, models in PUBLISHED.items():
        for model, (theirs, ignoring) in models.items():
            ours = np.median(repeat(study, 200, model, size, seed=0, n_jobs=-1), axis=0)
            yield {
                "Pool size": size,
                "Model": f"({model})",
                "Published": theirs,
                "`local_polynomial`": ours[0],
                "`gam`": ours[2],
                "Ignoring dilution, published": ignoring,
                "Ours": ours[1],
            }
