"""A season beside random sites: the spread, and limits for each site and for their average."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

GRID = pd.DataFrame({"day": np.linspace(0.1, 0.9, 40), "site": np.arange(40)})
NODES = special.ndtri((np.arange(400) + 0.5) / 400)


def season(day):
    return 1.5 * np.sin(np.pi * day) - 5


def study(sites, pools, sd, rng):
    frame = pd.DataFrame({"site": np.arange(sites * pools) // pools, "size": 20})
    frame["day"], effect = rng.random(len(frame)), rng.normal(0, sd, sites)
    frame["y"] = rng.binomial(20, special.expit(season(frame.day) + effect[frame.site])) > 0
    fit = pr.gam("~ s(day) + (1 | site)", pr.PooledData.from_pools(frame, size="size", result="y"))
    eta = season(GRID.day.to_numpy())
    mean = special.expit(eta[:, None] + sd * NODES).mean(axis=1)
    own, average = (fit.predict_interval(GRID, clusters=c) for c in ("known", "average"))
    truth, spread = special.expit(eta + effect[GRID.site]), fit.variance_components.iloc[0]
    return (
        spread.sd,
        spread.lower <= sd <= spread.upper,
        ((own.lower <= truth) & (truth <= own.upper)).mean(),
        average.estimate.sum() / mean.sum(),
        ((average.lower <= mean) & (mean <= average.upper)).mean(),
    )


def rows():
    for sites, pools, sd in (40, 30, 0.5), (40, 30, 1.0), (100, 6, 1.0):
        found = np.mean(repeat(study, 100, sites, pools, sd, seed=0, n_jobs=-1), axis=0)
        yield {
            "Sites": f"{sites} of {pools} pools",
            "SD": sd,
            "Estimated": found[0],
            "Its coverage": f"{found[1]:.0%}",
            "Coverage for a site": f"{found[2]:.1%}",
            "Average, times the truth": found[3],
            "Coverage for the average": f"{found[4]:.1%}",
        }
