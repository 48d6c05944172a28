"""Lin's Table 4.1: 500 studies of 3,000 people in pools of 5, by what the laboratory kept."""

import numpy as np
import pandas as pd
from scipy import linalg, special

import poolreg as pr
from benchmarks.suites.diagnoses import dorfman_records, kept
from benchmarks.suites.population import FORMULA
from poolreg.results._repeat import repeat

TRUTH = np.array([-6, -3, -1, -3, 2, 3])
# Chapter 4 does not state the accuracy. That of chapter 3 gives its number of tests.
ASSAY = pr.Assay(0.95, 0.95)
PUBLISHED = {"diagnoses only": 1.4266, "with membership": 0.9418, "everything": 0.8899}


def study(rng):
    x = rng.multivariate_normal(np.zeros(5), linalg.toeplitz(0.9 ** np.arange(5)), 3000)
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"])
    records = dorfman_records(frame, special.expit(TRUTH[0] + x @ TRUTH[1:]), 5, ASSAY, rng)
    found = []
    for what in PUBLISHED:
        data = kept(records, what, 5, ASSAY)
        fit = pr.glm(FORMULA, data)
        covered = np.mean(abs(fit.params - TRUTH) < 1.96 * fit.bse)
        found.append([np.sum((fit.params - TRUTH) ** 2), covered, not fit.converged, data.n_tests])
    return found


def rows():
    runs = np.array(repeat(study, 500, seed=0, n_jobs=-1))
    for k, (what, published) in enumerate(PUBLISHED.items()):
        errors, covered, failed, _ = runs[:, k].T
        yield {
            "Kept": what,
            "MSE": f"{errors.mean():.2f} ± {errors.std() / np.sqrt(len(errors)):.2f}",
            "Published MSE": published,
            "Coverage": covered.mean(),
            "Not converged": int(failed.sum()),
        }
    yield {"Mean number of tests": f"{runs[:, -1, -1].mean():,.0f}", "Published": "1,652"}
