"""Dilution beyond the paper: nested pools, and an error that is learnt from repeated readings."""

import numpy as np
import pandas as pd
from scipy import special, stats

import poolreg as pr
from poolreg.results._repeat import repeat

LEVELS = stats.norm(0.1, 0.02), stats.lognorm(0.5)
THRESHOLDS = {16: 0.17, 4: 0.25, 1: 0.3}


def levels(infected, rng):
    return np.where(infected, *(each.rvs(len(infected), random_state=rng) for each in LEVELS[::-1]))


def nested(prevalence, same_levels, rng):
    """With `same_levels` a specimen keeps its level from test to test, as a real one does."""
    people = np.arange(16_000)
    infected, tests = rng.random(len(people)) < prevalence, []
    level, going_on = levels(infected, rng), np.ones(len(people), bool)
    for size, threshold in THRESHOLDS.items():
        level, pool = level if same_levels else levels(infected, rng), people // size
        result = (rng.normal(np.bincount(pool, level) / size, 0.01) > threshold)[pool]
        tests.append(
            pd.DataFrame({"id": people, "size": size, "pool": pool, "result": result})[going_on]
        )
        going_on = going_on & result
    assay = pr.BiomarkerAssay(*LEVELS, error=stats.norm(0, 0.01), threshold=THRESHOLDS)
    data = pr.PooledData.from_tests(
        {"id": people}, pd.concat(tests), test=["size", "pool"], assay=assay
    )
    estimate, lower, upper = pr.prevalence(data).iloc[0, :3]
    return estimate, lower <= prevalence <= upper


def learnt(error, rng):
    """Squared errors of the curve, with the error known and learnt. Both use every reading."""
    twice = [
        each.rvs((200, 1), random_state=rng) + error.rvs((200, 2), random_state=rng)
        for each in LEVELS
    ]
    x, pool, grid = rng.normal(0, 0.75, 5000), np.arange(5000) // 10, np.linspace(-1.2, 1.2, 50)
    mean = np.bincount(pool, levels(rng.random(5000) < special.expit(2 * x - 3), rng)) / 10
    frame = pd.DataFrame(
        {"x": x, "pool": pool, "reading": (mean + error.rvs(500, random_state=rng))[pool]}
    )
    known = pr.BiomarkerAssay(*(each.ravel() for each in twice), error=error, threshold=0.2)
    found = []
    for assay in known, pr.BiomarkerAssay(*twice, error="replicates", threshold=0.2):
        data = pr.PooledData.from_measurements(
            frame, pool="pool", measurement="reading", assay=assay
        )
        curve = pr.local_polynomial("~ x", data).predict({"x": grid})
        found.append(np.nanmean((curve - special.expit(2 * grid - 3)) ** 2))
    return found


def rows():
    for prevalence, same in (0.104, False), (0.104, True), (0.02, True):
        mean, covered = np.mean(repeat(nested, 40, prevalence, same, seed=0, n_jobs=-1), axis=0)
        yield {
            "Truth": prevalence,
            "Same levels": same,
            "Mean": f"{mean:.4f}",
            "Coverage": f"{covered:.0%}",
        }
    for error in stats.norm(0, 0.01), stats.norm(0, 0.04), stats.laplace(0, 0.03):
        known, found = np.median(repeat(learnt, 40, error, seed=0, n_jobs=-1), axis=0)
        yield {
            "Error": f"{error.dist.name}, SD {error.std():.3f}",
            "Known": 1000 * known,
            "Learnt": 1000 * found,
        }
