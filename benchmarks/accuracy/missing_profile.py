"""Wald and profile limits under Delaigle and Tan's model (iii), whose risk is nearly a step."""

import numpy as np

import poolreg as pr
from benchmarks.suites.incomplete import MODELS, study
from poolreg.fitting._profile import Profile
from poolreg.results._repeat import repeat

MODEL = MODELS["iii"]


def run(afterwards, rng):
    """The profile limits hold the truth if its own test accepts it, which takes one refit."""
    data = study(MODEL, 5000, rng, afterwards)
    fit = pr.glm_missing(MODEL.formula, data, link=MODEL.link, mechanism="logistic")
    if not fit.converged:
        return None
    distances, estimates = ((MODEL.truth - fit.params[:3]) / fit.bse[:3]).tolist(), fit._estimates
    rows = estimates.jacobian[:3] / fit.bse.to_numpy()[:3, None]
    profiles = [
        Profile.of_combination(fit._profiled, row, estimates.working_covariance) for row in rows
    ]
    roots = [np.sqrt(2 * p.drop(distance)) for p, distance in zip(profiles, distances, strict=True)]
    return np.abs([distances, roots]) < 1.959964


def rows():
    runs = [r for seed in (0, 1) for r in repeat(run, 250, seed == 0, seed=seed, n_jobs=-1)]
    held = np.array([each for each in runs if each is not None])
    for method, shares in zip(["wald", "profile"], held.mean(axis=0), strict=True):
        coverage = ", ".join(f"{share:.1%}" for share in shares)
        yield {"Method": method, "Converged": f"{len(held)} of {len(runs)}", "Coverage": coverage}
