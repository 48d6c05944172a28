"""Lin's curves M1 to M4 with 2,500 people in pools of 5, and NHANES glucose pooled at random."""

import numpy as np
import pandas as pd

import poolreg as pr
from benchmarks.runner import shared
from poolreg.results._repeat import repeat

TRUTH = np.array([0.5, 0.5, np.sqrt(0.5)])
CURVES = {
    "M1": lambda t: t + 2,
    "M2": lambda t: t**2,
    "M3": lambda t: t**2 * np.exp(t),
    "skewed": np.exp,
    "M4, a = 1": lambda t: np.sin(np.pi * t) + 1,
    "M4, a = 2": lambda t: np.sin(2 * np.pi * t) + 1,
}
PUBLISHED = {"M1": (0.044, 0.061, 0.039), "M2": (0.080, 0.085, 0.079)}


def pooled(frame, level, size, rng):
    pool = rng.permutation(len(frame)) // size
    reading = (np.bincount(pool, level) / np.bincount(pool))[pool]
    frame = frame.assign(pool=pool, reading=reading)
    return pr.PooledData.from_measurements(frame, pool="pool", measurement="reading")


def people(n, rng):
    columns = rng.uniform(-1, 1, n), rng.normal(0, 0.3, n), rng.choice([-0.5, 0.5], n)
    return pd.DataFrame(dict(zip(["x1", "x2", "x3"], columns, strict=True)))


def study(model, rng):
    frame = people(2500, rng)
    mean = CURVES[model](frame.to_numpy() @ TRUTH)
    skewed = mean * rng.lognormal(-0.32, 0.8, 2500) if model == "skewed" else None
    level = rng.normal(mean, 0.5) if skewed is None else skewed
    fit = pr.single_index("~ x1 + x2 + x3", pooled(frame, level, 5, rng))
    limits, curve = fit.conf_int(), fit.predict_interval()
    covered = ((limits[0] <= TRUTH) & (limits[1] >= TRUTH)).mean()
    curve_covered = ((curve.lower <= mean) & (curve.upper >= mean)).mean()
    return [*fit.params, *fit.bse, covered, curve_covered, fit.converged]


def standardised(people):
    """As in the dissertation, so that the coefficients are comparable."""
    logged = ["bmi", "fasting_glucose", "triglycerides", "hdl"]
    frame = people[["age_months", "systolic", "diastolic"]].join(np.log(people[logged]))
    frame = (frame - frame.mean()) / frame.std()
    return frame.assign(male=(people.sex == "male") - 0.5)


def glucose_study(frame, level, size, rng):
    fit = pr.single_index("~ " + " + ".join(frame), pooled(frame, level, size, rng))
    return fit.params.to_numpy(), fit.bse.to_numpy()


def listed(values):
    return ", ".join(f"{value:.3f}" for value in values)


def rows():
    for model in CURVES:
        results = np.array(
            repeat(study, 200 if model in ("M2", "M3") else 100, model, seed=0, n_jobs=-1)
        )
        means = results.mean(axis=0)
        yield {
            "Curve": model,
            "Mean": listed(means[:3]),
            "SD": listed(results[:, :3].std(axis=0, ddof=1)),
            "Published SD": listed(PUBLISHED.get(model, ())),
            "Median standard error": listed(np.median(results[:, 3:6], axis=0)),
            "Coverage: coefficients": f"{means[6]:.0%}",
            "Coverage: levels": f"{means[7]:.0%}",
            "Converged": f"{means[8]:.0%}",
        }
    nhanes = shared("data/nhanes_glucose.csv")
    if nhanes is None:
        return
    frame, level = standardised(nhanes), nhanes.glucose_2h
    alone, _ = glucose_study(frame, level, 1, np.random.default_rng(0))
    yield (
        {"Glucose": "individual readings"}
        | dict(zip(frame, alone.round(3), strict=True))
        | {"Coverage": ""}
    )
    for size in 2, 5, 10:
        results = repeat(glucose_study, 50, frame, level, size, seed=0, n_jobs=-1)
        mean, error = np.mean(results, axis=0)
        cells = [f"{m:.3f} ({z:+.2f})" for m, z in zip(mean, (mean - alone) / error, strict=True)]
        covered = np.mean([np.abs(found - alone) < 1.96 * bse for found, bse in results])
        row = dict(zip(frame, cells, strict=True)) | {"Coverage": f"{covered:.0%}"}
        yield {"Glucose": f"pools of {size}"} | row
