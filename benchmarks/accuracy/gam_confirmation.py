"""Li and Xie's Tables 1 and 2: screening and then confirmation, in pools of 5."""

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._repeat import repeat

PROTOCOL = pr.protocols.Confirmatory(5, pr.Assay())
MIDDLES = (np.arange(100) + 0.5) / 100


def nonparametric(n, order_by, rng):
    frame = pd.DataFrame({"v": rng.uniform(-6.28, 6.28, n)})
    risk = special.expit(-2.65 + 0.6 * np.sin(frame.v / 2))
    assay = pr.Assay(0.923, 0.996)
    data = pr.simulate(frame, risk, PROTOCOL, assay=assay, order_by=order_by, seed=rng)
    fit, v = pr.gam("~ s(v, knots='all')", data), 12.56 * MIDDLES - 6.28
    return special.logit(fit.predict({"v": v})) + 2.65 - 0.6 * np.sin(v / 2)


def semiparametric(order_by, rng):
    frame = pd.DataFrame({"age": rng.integers(15, 46, 6140), "v": rng.uniform(1.57, 7.85, 6140)})
    risk = special.expit(-0.05 * frame.age - 1.25 + np.sin(frame.v))
    assay = pr.Assay(0.95, 0.98)
    data = pr.simulate(frame, risk, PROTOCOL, assay=assay, order_by=order_by, seed=rng)
    fit, v = pr.gam("~ age + s(v, knots='all')", data), 1.57 + 6.28 * MIDDLES
    return np.r_[fit.params.age, special.logit(fit.predict({"age": 0, "v": v})) + 1.25 - np.sin(v)]


def beside(errors, published):
    return {
        "Published S.E.": published,
        "Ours": errors.std(axis=0).mean(),
        "Root mean squared error": np.sqrt((errors**2).mean()),
    }


def rows():
    for n, pooling, order_by, published in [
        (5000, "random", None, 0.422),
        (5000, "alike", "v", 0.237),
        (10_000, "random", None, 0.301),
        (10_000, "alike", "v", 0.180),
    ]:
        errors = np.array(repeat(nonparametric, 200, n, order_by, seed=0, n_jobs=-1))
        yield {"People": f"{n:,}", "Pooling": pooling} | beside(errors, published)
    for pooling, order_by, slope, published in [
        ("random", None, "-0.050 (0.011)", 0.410),
        ("alike in age, then v", ["age", "v"], "-0.050 (0.006)", 0.226),
        ("alike in v", "v", "-0.049 (0.013)", 0.400),
    ]:
        found = np.array(repeat(semiparametric, 200, order_by, seed=0, n_jobs=-1))
        ours = f"{found[:, 0].mean():.3f} ({found[:, 0].std():.3f})"
        row = {"Pooling": pooling, "Published β (S.E.)": slope, "Our β": ours}
        yield row | beside(found[:, 1:], published)
