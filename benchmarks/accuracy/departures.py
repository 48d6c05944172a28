"""One step outside the papers' settings: the estimates, and how often each detector fires."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from benchmarks.accuracy import _missing_specimens as paper
from benchmarks.accuracy import single_index
from benchmarks.runner import shared
from poolreg.results._repeat import repeat

SIGNS = {
    "sizes": "differs by pool size",
    "losses": "not lost independently",
    "bandwidth": "missed the curve",
    "alike": "are alike",
    "model": "modelled",
}


def pooled(frame, rng, assay=None, **known):
    """From the columns pool, risk and, if any are lost, specimen."""
    assay, has = assay or pr.Assay(), frame.get("specimen", True)
    count = np.bincount(frame.pool, np.broadcast_to(has, len(frame)))
    infected = np.bincount(frame.pool, (rng.random(len(frame)) < frame.risk) & has) > 0
    result = rng.random(len(count)) < np.where(infected, assay.sensitivity, 1 - assay.specificity)
    frame = frame.assign(
        result=np.where(count > 0, result, np.nan)[frame.pool], n_specimens=count[frame.pool]
    )
    return pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=assay, **known)


def small_pools_for_high_risk(rng):
    pool = np.r_[np.arange(2000) // 2, 1000 + np.arange(8000) // 10]
    frame = pd.DataFrame(
        {"x": rng.random(10_000), "pool": pool, "risk": np.where(pool < 1000, 0.15, 0.01)}
    )
    fit = pr.local_polynomial("~ x", pooled(frame, rng))
    return fit, fit.predict({"x": [0.5]})


def lost_together(known, kept, share, rng):
    frame = pd.DataFrame({"x": rng.random(12_000), "pool": np.arange(12_000) // 6, "risk": 0.07})
    frame["specimen"] = rng.random(12_000) < np.where(rng.random(2000) < share, kept, 1)[frame.pool]
    fit = pr.local_polynomial("~ x", pooled(frame, rng, **{known: known}))
    return fit, fit.predict({"x": [0.5]})


def skewed_covariate(rng):
    x = rng.lognormal(size=10_000)
    frame = pd.DataFrame(
        {"x": x, "pool": np.arange(10_000) // 5, "risk": 0.02 + 0.15 * np.exp(-2 * np.log(x) ** 2)}
    )
    fit = pr.local_polynomial("~ x", pooled(frame, rng))
    return fit, fit.predict({"x": [0.25, 1]})


def rare(rng):
    frame = pd.DataFrame({"x": rng.random(3000), "pool": np.arange(3000) // 10, "risk": 0.003})
    fit = pr.local_polynomial("~ x", pooled(frame, rng, pr.Assay(0.95, 0.95)))
    return fit, [fit.prevalence_between(0, 1)]


def curved_covariate(formula, rng):
    a = rng.normal(size=10_000)
    x = a**2 + rng.normal(0, 0.5, 10_000)
    frame = pd.DataFrame({"a": a, "x": np.where(rng.random(10_000) < 0.3, np.nan, x)})
    fit = pr.glm_missing(
        formula, pooled(frame.assign(pool=frame.index // 5, risk=special.expit(0.8 * x - 4)), rng)
    )
    return fit, [fit.params["x"]]


def pooled_by_age(people, rng):
    frame = people[["fasting_glucose", "age_months", "bmi"]].apply(
        lambda c: (c - c.mean()) / c.std()
    )
    pool = (frame.age_months + rng.random(len(frame)) / 1e3).rank().astype(int) // 5
    frame = frame.assign(pool=pool, reading=people.glucose_2h.groupby(pool).transform("mean"))
    data = pr.PooledData.from_measurements(frame, pool="pool", measurement="reading")
    return pr.single_index("~ fasting_glucose + age_months + bmi", data), []


def papers_curve(model, n_pools, estimator, rng):
    """Half the pools hold 4 and half 8, as in the paper's grouping (A)."""
    sizes = np.repeat([4, 8], n_pools // 2)
    x = rng.normal(0, 0.75, sizes.sum())
    frame = pd.DataFrame(
        {"x": x, "pool": np.repeat(np.arange(n_pools), sizes), "risk": paper.CURVES[model](x)}
    )
    frame["specimen"] = rng.random(len(x)) < paper.chance_of_specimen(x)
    return pr.local_polynomial(
        "~ x", pooled(frame, rng, pr.Assay(0.85, 0.99), **{estimator: estimator})
    ), []


def papers_index(rng):
    frame = single_index.people(2500, rng)
    level = rng.normal(frame.to_numpy() @ single_index.TRUTH, 0.5)
    return pr.single_index("~ x1 + x2 + x3", single_index.pooled(frame, level, 5, rng)), []


def study(case, *arguments):
    fit, values = case(*arguments)
    text = " ".join(str(fit.summary()).split())
    return [*(sign in text for sign in SIGNS.values()), *values]


def rows():
    people = shared("data/nhanes_glucose.csv")
    cases = [
        ("0.038", small_pools_for_high_risk),
        *(
            ("0.07", lost_together, k, *loss)
            for k in paper.ESTIMATORS[1:]
            for loss in [(0.25, 0.5), (0, 0.3)]
        ),
        ("0.023, 0.170", skewed_covariate),
        ("0.003", rare),
        *(("0.8", curved_covariate, formula) for formula in ("~ a + I(a**2) + x", "~ a + x")),
        *([] if people is None else [("", pooled_by_age, people)]),
        *(
            ("", papers_curve, m, n, e)
            for m in paper.CURVES
            for n, e in [(250, "n_specimens"), (2000, "specimen")]
        ),
        ("", papers_index),
    ]
    for truth, case, *arguments in cases:
        count = 40 if case in (curved_covariate, pooled_by_age, papers_index) else 200
        means = np.mean(repeat(study, count, case, *arguments, seed=0, n_jobs=-1), axis=0)
        label = " ".join(str(a) for a in [case.__name__, *arguments] if a is not people)
        row = {
            "Case": label,
            "Truth": truth,
            "Mean": ", ".join(f"{v:.4f}" for v in means[len(SIGNS) :]),
        }
        yield row | {name: f"{share:.1%}" for name, share in zip(SIGNS, means, strict=False)}
