"""Coverage of the partly linear and single-index models on results, with 10,000 people."""

import numpy as np
import pandas as pd
from scipy import special, stats

import poolreg as pr
from poolreg.results._repeat import repeat

N = 10_000
DIRECTION, SLOPES = np.array([2, -1, 2]) / 3, np.array([0.03, 0.02])
LEVELS = stats.norm(0.1, 0.02), stats.lognorm(0.5)
SETTINGS = ("imperfect assay", "specimen", "n_specimens", "dilution")


def pooled(frame, risk, setting, rng):
    pool, known = np.arange(N) // 5, {setting: setting} if "specimen" in setting else {}
    chance = {"specimen": special.expit(1.5 + frame.x), "n_specimens": 0.8}.get(setting, 1)
    specimen = np.asarray(rng.random(N) < chance)
    count, infected = np.bincount(pool, specimen), (rng.random(N) < risk) & specimen
    if setting == "dilution":
        assay = pr.BiomarkerAssay(*LEVELS, error=stats.norm(0, 0.01), threshold=0.22)
        level = np.where(infected, *(each.rvs(N, random_state=rng) for each in LEVELS[::-1]))
        result = rng.normal(np.bincount(pool, level) / 5, 0.01) > 0.22
    else:
        assay = pr.Assay(0.9, 0.98)
        result = rng.random(N // 5) < np.where(np.bincount(pool, infected), 0.9, 0.02)
    result = np.where(count > 0, result, np.nan)[pool]
    frame = frame.assign(pool=pool, result=result, specimen=specimen, n_specimens=count[pool])
    return pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=assay, **known)


def partly_linear(setting, rng):
    x = rng.uniform(-1, 1, N)
    frame = pd.DataFrame({"x": x, "y": rng.random(N) < 0.5 + x / 4, "z": rng.random(N) + x**2})
    risk = 0.02 + 0.06 * np.sin(2 * x) ** 2 + frame[["y", "z"]].to_numpy(float) @ SLOPES
    return pr.local_polynomial("~ x", pooled(frame, risk, setting, rng), linear="~ y + z"), SLOPES


def single_index(setting, rng):
    frame = pd.DataFrame(rng.normal(size=(N, 3)), columns=list("xyz"))
    risk = 0.01 + 0.3 * special.expit(2 * frame.to_numpy() @ DIRECTION - 2.5)
    return pr.single_index("~ x + y + z", pooled(frame, risk, setting, rng)), DIRECTION


def study(model, setting, rng):
    fit, truth = model(setting, rng)
    return fit.params - truth, fit.bse


def rows():
    for model, count in (partly_linear, 300), (single_index, 60):
        for setting in SETTINGS:
            errors, bse = np.swapaxes(repeat(study, count, model, setting, seed=0, n_jobs=-1), 0, 1)
            yield {
                "Model": model.__name__,
                "Setting": setting,
                "Largest bias / SD": float(np.abs(errors.mean(axis=0) / errors.std(axis=0)).max()),
                "Median SE / SD": float((np.median(bse, axis=0) / errors.std(axis=0)).mean()),
                "Coverage": f"{(np.abs(errors) < 1.96 * bse).mean():.1%}",
            }
