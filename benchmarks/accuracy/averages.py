"""How often the 95% limits of `average` and `contrast` hold the truth, in 2,000 people."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

N, STUDIES = 2000, 120
NODES, MASSES = special.roots_hermitenorm(20)
SETTINGS = {
    "glm": lambda data: pr.glm("~ x + exposed", data),
    "glm, 100 exposed and 2 of them positive": lambda data: pr.glm("~ x + exposed", data),
    "glm, the same with specificity 0.98": lambda data: pr.glm("~ x + exposed", data),
    "glm, random effects of 25 sites": lambda data: pr.glm("~ x + exposed + (1 | site)", data),
    "glm, sandwich by 25 sites": lambda data: pr.glm("~ x + exposed", data, cluster="site"),
    "gam": lambda data: pr.gam("~ s(x) + exposed", data),
    "glm_missing, at random": lambda data: pr.glm_missing("~ x + exposed", data),
    "glm_missing, not at random": lambda data: pr.glm_missing(
        "~ x + exposed", data, mechanism="logistic"
    ),
}


def study(setting, rng):
    sparse, sd = "100" in setting or "same" in setting, 0.6 * ("sites" in setting)
    pool = np.arange(N) // 4
    exposed = pool % 20 == 0 if sparse else rng.random(N) < 0.4
    frame = pd.DataFrame({"pool": pool, "site": pool // 20, "exposed": exposed})
    frame["x"] = rng.normal(0.5 * exposed)

    def predictor(exposed):
        curve = np.sin(1.5 * frame.x) if setting == "gam" else 0.7 * frame.x
        return (curve - 3 + (-1.5 if sparse else 0.5) * exposed).to_numpy()

    def truth(exposed):
        return special.expit(predictor(exposed)[:, None] + sd * NODES) @ MASSES / MASSES.sum()

    status = rng.random(N) < special.expit(predictor(exposed) + rng.normal(0, sd, 25)[frame.site])
    as_is, without, given = truth(exposed), truth(0).mean(), truth(1).mean()
    assay = pr.Assay(0.95, 0.98) if "specificity" in setting else pr.Assay()
    positive = np.bincount(pool, status) > 0
    chance = np.where(positive, assay.sensitivity, 1 - assay.specificity)
    frame["result"] = (rng.random(len(chance)) < chance)[pool]
    if "missing" in setting:
        reason = status if "not" in setting else exposed
        frame["x"] = frame.x.mask(rng.random(N) < 0.2 + 0.3 * reason)
    data = pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=assay)
    with warnings.catch_warnings(action="ignore", category=pr.FitWarning):
        fit = SETTINGS[setting](data)
    found = {
        "Average": (fit.average(), as_is.mean()),
        "Among exposed": (fit.average(by="exposed"), as_is[exposed].mean()),
        "Difference": (fit.contrast("exposed"), given - without),
        "Ratio": (fit.contrast("exposed", scale="ratio"), given / without),
    }
    covered = {k: t.lower.iloc[-1] <= right <= t.upper.iloc[-1] for k, (t, right) in found.items()}
    return covered | {"Upper limit over 0.5": found["Among exposed"][0].upper.iloc[-1] > 0.5}


def rows():
    for setting in SETTINGS:
        shares = pd.DataFrame(repeat(study, STUDIES, setting, seed=0, n_jobs=-1)).mean()
        yield {"Fit": setting} | {name: f"{share:.1%}" for name, share in shares.items()}
