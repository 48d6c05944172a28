"""Delaigle and Tan's Tables 1 and 2: median integrated squared error × 1000, over 200 studies."""

import numpy as np
import pandas as pd

import poolreg as pr
from benchmarks.accuracy._missing_specimens import (
    CURVES,
    ESTIMATORS,
    chance_of_specimen,
    integrated_error,
    pool,
)
from benchmarks.runner import shared
from poolreg.results._repeat import repeat

PUBLISHED = {
    (250, "(i)"): (6.19, 5.80, 7.08),
    (250, "(ii)"): (10.52, 9.05, 10.89),
    (250, "(iii)"): (4.86, 4.41, 6.44),
    (2000, "(i)"): (1.12, 1.08, 1.36),
    (2000, "(ii)"): (2.24, 1.95, 2.31),
    (2000, "(iii)"): (0.89, 0.99, 1.49),
}
PUBLISHED_HEPATITIS = (5.65, 4.62, 5.00)


def errors(frame, size, assay, grid, truth, rng):
    fits = (pr.local_polynomial("~ x", pool(frame, size, assay, e, rng)) for e in ESTIMATORS)
    return [integrated_error(fit.predict({"x": grid}), truth, grid) for fit in fits]


def simulated_study(n_pools, model, rng):
    x, grid = rng.normal(0, 0.75, 5 * n_pools), np.linspace(-1.5, 1.5, 301)
    status, specimen = rng.random((2, len(x))) < [CURVES[model](x), chance_of_specimen(x)]
    frame = pd.DataFrame({"x": x, "status": status, "specimen": specimen})
    return errors(frame, 5, pr.Assay(0.85, 0.99), grid, CURVES[model](grid), rng)


def hepatitis_study(frame, grid, ideal, rng):
    return errors(frame.take(rng.permutation(len(frame))), 4, pr.Assay(), grid, ideal, rng)


def compared(setting, results, published):
    medians = 1000 * np.median(results, axis=0)
    cells = [f"{a:.2f} ({b:.2f}; {a / b:.2f}×)" for a, b in zip(medians, published, strict=True)]
    return {"Setting": setting} | dict(zip(ESTIMATORS, cells, strict=True))


def rows():
    for (n_pools, model), published in PUBLISHED.items():
        results = repeat(simulated_study, 200, n_pools, model, seed=0, n_jobs=-1)
        yield compared(f"{n_pools:,} pools of 5, model {model}", results, published)
    people = shared("data/nhanes_hepatitis_b.csv")
    if people is None:
        return
    frame = pd.DataFrame(
        {"x": people.age, "status": people.anti_hbc == 1, "specimen": people.anti_hbc.notna()}
    )
    grid = np.linspace(*frame.x.quantile([0.025, 0.975]), 301)
    unpooled = pool(frame, 1, pr.Assay(), "specimen", np.random.default_rng(0))
    ideal = pr.local_polynomial("~ x", unpooled).predict({"x": grid})
    results = repeat(hepatitis_study, 200, frame, grid, ideal, seed=0, n_jobs=-1)
    yield compared("Hepatitis B, pools of 4", results, PUBLISHED_HEPATITIS)
