"""Coverage in studies that draw the validation again too, and were its accuracy taken as known."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

# The true sensitivity and specificity, each with the size of its validation study
LARGE, SMALL = ((0.85, 122), (0.995, 401)), ((0.9, 50), (0.99, 100))


def assays(truth, rng):
    studies = [pr.Validated(rng.binomial(size, rate), size) for rate, size in truth]
    return pr.Assay(*studies), pr.Assay(*map(float, studies))


def shows(infected, truth):
    return infected * truth[0][0] + (1 - infected) * (1 - truth[1][0])


def strata(truth, risk, size, pools, rng):
    positive = rng.binomial(pools, shows(1 - (1 - risk) ** size, truth))
    frame = pd.DataFrame({"g": range(len(risk)), "size": size, "pools": pools, "k": positive})
    for assay in assays(truth, rng):
        data = pr.PooledData.from_pools(
            frame, size="size", result="k", n_pools="pools", assay=assay
        )
        table = pr.prevalence(data, by="g", interval="lrt")
        yield np.mean((table.lower <= risk) & (risk <= table.upper))


def regression(truth, retests, rng):
    """Of the risk at x = 0, and of the slope."""
    frame = pd.DataFrame({"x": rng.normal(size=10_000), "pool": np.arange(10_000) // 5})
    status = rng.random(10_000) < special.expit(-3.5 + 0.5 * frame.x)
    result = (rng.random(2000) < shows(np.bincount(frame.pool, status) > 0, truth))[frame.pool]
    own = np.where(result & retests, rng.random(10_000) < shows(status, truth), np.nan)
    frame = frame.assign(result=result, own=own)
    for assay in assays(truth, rng):
        data = pr.PooledData.from_individuals(
            frame, pool="pool", result="result", retest="own" if retests else None, assay=assay
        )
        lower, upper = pr.glm("~ x", data).conf_int().to_numpy()[:2].T
        yield (lower < [-3.5, 0.5]) & (upper > [-3.5, 0.5])


def listed(job, *arguments):
    return list(job(*arguments))


def rows():
    many = np.random.default_rng(0).gamma(2, 0.01, 50)
    for name, count, *job in [
        ("`prevalence` of 1.2%, 3,330 tested alone", 400, strata, LARGE, np.r_[0.012], 1, 3330),
        ("`prevalence` of 3%, 2,000 pools of 5", 2000, strata, SMALL, np.r_[0.03], 5, 2000),
        ("`prevalence` in 50 strata of 100 pools of 5", 40, strata, LARGE, many, 5, 100),
        ("`glm`, 2,000 master pools of 5", 1000, regression, LARGE, False),
        ("The same", 1000, regression, SMALL, False),
        ("The same, with retests", 1000, regression, SMALL, True),
    ]:
        shares = np.mean(repeat(listed, count, *job, seed=0, n_jobs=-1), axis=0).reshape(2, -1)
        validated, known = (", ".join(f"{share:.1%}" for share in row) for row in shares)
        row = {"Design": name, "Validation": "Large" if job[1] is LARGE else "Small"}
        yield row | {"Studies": count, "`Validated`": validated, "Taken as known": known}
