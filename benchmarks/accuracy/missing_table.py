"""Delaigle and Tan's Table 1 for missing covariates: studies of 5,000 people in pools of 5."""

import itertools

import numpy as np
import pandas as pd

import poolreg as pr
from benchmarks.suites.incomplete import MODELS, study
from poolreg.results._repeat import repeat

MECHANISMS = "logistic", "ignorable"
# Other rows have 1,000. Model (iii) is slow, and that row of model (iv) lies near the limit.
STUDIES = {("iii", "afterwards"): 400, ("iii", "in advance"): 400, ("iv", "afterwards"): 4000}
# The median integrated squared error under each mechanism, for pools formed afterwards and for
# pools fixed in advance. It is times 10,000 with one covariate, and times 1,000 with two.
PUBLISHED = {
    "i": {"afterwards": (4.90, 10.71), "in advance": (4.85, 10.01)},
    "ii": {"afterwards": (10.86, 11.58), "in advance": (10.21, 10.30)},
    "iii": {"afterwards": (1.26, 1.27), "in advance": (0.98, 0.93)},
    "iv": {"afterwards": (7.93, 10.70), "in advance": (5.91, 8.42)},
    "v": {"afterwards": (10.02, 15.85), "in advance": (13.51, 10.02)},
}


def grid(variables):
    """Midpoints over [-1.5, 1.5] in each variable, and the size of a cell."""
    axis = np.linspace(-1.5, 1.5, 201)[1::2]
    points = pd.MultiIndex.from_product([axis] * len(variables), names=variables)
    return points.to_frame(index=False), 0.03 ** len(variables)


def run(name, pools, rng):
    model = MODELS[name]
    data, (points, cell) = study(model, 5000, rng, pools == "afterwards"), grid(model.variables)
    scale, found = 1e4 if len(model.variables) == 1 else 1e3, {}
    for mechanism in MECHANISMS:
        try:
            fit = pr.glm_missing(model.formula, data, link=model.link, mechanism=mechanism)
        except pr.DataError:  # counted as the worst of errors, and as a miss
            found[mechanism] = np.inf, 0, *np.zeros(len(model.truth))
            continue
        error = scale * cell * np.sum((fit.predict(points) - model.risk(points)) ** 2)
        lower, upper = fit.conf_int().to_numpy()[: len(model.truth)].T
        found[mechanism] = error, fit.converged, *((lower <= model.truth) & (model.truth <= upper))
    return [found[mechanism] for mechanism in MECHANISMS]


def rows():
    seeds = itertools.count()
    for name, settings in PUBLISHED.items():
        for pools, published in settings.items():
            count = STUDIES.get((name, pools), 1000)
            runs = np.array(repeat(run, count, name, pools, seed=next(seeds), n_jobs=-1), float)
            for k, mechanism in enumerate(MECHANISMS):
                median, shares = np.median(runs[:, k, 0]), runs[:, k, 1:].mean(axis=0)
                coverage = ", ".join(f"{share:.1%}" for share in shares[1:])
                yield {
                    "Model": name,
                    "Pools formed": pools,
                    "Mechanism": mechanism,
                    "Published": f"{published[k]:.2f}",
                    "poolreg": f"{median:.2f}",
                    "Ratio": f"{median / published[k]:.2f}",
                    "Converged": f"{shares[0]:.1%}",
                    "Coverage": coverage if mechanism == "logistic" else "",
                }
