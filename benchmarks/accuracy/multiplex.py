"""Lin's Tables 3.2, 3.4 and B.9: 500 studies of 3,000 people in pools of 5."""

import numpy as np
import pandas as pd

import poolreg as pr
from benchmarks.suites.infections import ACCURACY, COEFFICIENTS, DELTA, screening
from benchmarks.suites.population import FORMULA
from poolreg.results._repeat import repeat
from poolreg.terms._copula import Copula

RUNS = 500
# In the order of `params`, and in hundredths.
PUBLISHED_SD = {
    2: [19, 16, 16, 12, 12, 12, 28, 17, 12, 17, 12, 12, 7, 2, 2, 1, 1],
    3: [21, 16, 17, 12, 12, 12, 29, 17, 12, 17, 13, 13, 28, 22, 18, 14, 13, 13,
        3, 2, 2, 2, 1, 1, 1],
}  # fmt: skip
PUBLISHED_COVERAGE = [97, 96, 96, 96, 96, 95, 97, 97, 96, 95, 94, 95, 97, 93, 92, 95, 93]
# The selection rate, and 100 times the prediction error.
PUBLISHED_SELECTION = {
    "none": (0.0, 0.117),
    "aic": (0.436, 0.084),
    "bic": (0.892, 0.067),
    "eric": (0.702, 0.074),
}


def true_values(infections):
    coefficients = COEFFICIENTS.to_numpy().T[:infections].ravel()
    return np.concatenate([coefficients, [DELTA], np.full(2 * infections, ACCURACY)])


def study(infections, rng):
    data, risks = screening(3000, infections, 5, rng)
    fit, truth = pr.multiplex_glm(FORMULA, data), true_values(infections)
    limits = fit.conf_int()
    found = {
        "converged": fit.converged,
        "boundary": fit.bse.isna().any(),
        "params": fit.params,
        "bse": fit.bse,
        "covered": (limits[0] <= truth) & (truth <= limits[1]),
    }
    if infections == 2 and fit.converged:
        cells = np.exp(Copula("gumbel", 2).log_cells(np.log(risks.to_numpy().T), 1 - DELTA)[0])
        for criterion in PUBLISHED_SELECTION:
            chosen = fit if criterion == "none" else fit.select(criterion)
            squares = np.square(chosen.predict_joint() - cells).sum(axis=1)
            exact = ((chosen.params == 0) == (truth == 0)).all()
            found[criterion] = exact, 100 * np.sqrt(squares).mean(), 100 * squares.mean()
    return found


def estimates(runs, infections):
    params, bse, covered = (
        pd.DataFrame([run[name] for run in runs]) for name in ("params", "bse", "covered")
    )
    for k, (label, truth) in enumerate(zip(params, true_values(infections), strict=True)):
        row = {
            "Parameter": ":".join(label),
            "Truth": truth,
            "Mean": f"{params[label].mean():.2f}",
            "SD": f"{params[label].std():.3f}",
            "Published SD": f"{PUBLISHED_SD[infections][k] / 100:.2f}",
            "Mean SE": f"{bse[label].mean():.3f}",
            "Coverage": f"{covered[label].mean():.3f}",
        }
        yield row | ({"Published coverage": PUBLISHED_COVERAGE[k] / 100} if infections == 2 else {})


def selection(runs):
    for criterion, (rate, error) in PUBLISHED_SELECTION.items():
        means = np.mean([run[criterion] for run in runs if criterion in run], axis=0)
        yield {
            "Criterion": criterion,
            "True model chosen": means[0],
            "Published rate": rate,
            "Mean distance × 100": means[1],
            "Mean squared distance × 100": means[2],
            "Published PE × 100": error,
        }


def rows():
    for infections in 2, 3:
        runs = repeat(study, RUNS, infections, seed=0, n_jobs=-1)
        yield {
            "Infections": infections,
            "Studies": RUNS,
            "Not converged": sum(not run["converged"] for run in runs),
            "With an estimate on a boundary": sum(run["boundary"] for run in runs),
        }
        yield from estimates(runs, infections)
        if infections == 2:
            yield from selection(runs)
