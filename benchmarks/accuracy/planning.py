"""Predicted standard errors and power, against simulating and fitting."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import poolreg as pr
from poolreg.simulation.protocols import Array, Confirmatory, Dorfman, Hierarchical, MasterPool

ASSAY, STUDIES, CLUSTERED_STUDIES = pr.Assay(0.95, 0.99), 1200, 150
Z = np.linspace(-6, 6, 61)
WEIGHT = special.softmax(-(Z**2) / 2)


def independent(protocol, n, prevalence, null):
    frame = pd.DataFrame({"study": np.arange(n * STUDIES) // n})
    data = pr.simulate(frame, prevalence, protocol, assay=ASSAY, order_by="study", seed=0)
    found = pr.prevalence(data, by="study")
    return found.estimate, (found.lower > null) | (found.upper < null)


def centre(average, sd):
    return optimize.brentq(lambda m: WEIGHT @ special.expit(m + sd * Z) - average, -60, 60)


def fits(protocol, n, prevalence, clusters, sd, seed, assay=ASSAY):
    """Each study's estimate, lower and upper limit."""
    rng, mean, found = np.random.default_rng(seed), centre(prevalence, sd), []
    frame = pd.DataFrame({"cluster": np.arange(n) * clusters // n})
    for _ in range(CLUSTERED_STUDIES):
        risk = special.expit(rng.normal(mean, sd, clusters))[frame.cluster]
        data = pr.simulate(frame, risk, protocol, assay=assay, order_by="cluster", seed=rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pr.FitWarning)
            fit = pr.prevalence(data, cluster="cluster")
        found.append([fit.estimate[0], fit.lower[0], fit.upper[0]])
    return np.transpose(found)


def clustered(protocol, n, prevalence, clusters, sd, null=None, other=None):
    """Two groups are fitted apart, and the difference of their logits is tested."""
    estimate, lower, upper = first = fits(protocol, n, prevalence, clusters, sd, seed=0)
    if null:
        return estimate, (lower > null) | (upper < null)
    logits = special.logit([first, fits(protocol, n, other, clusters, sd, seed=1)])
    errors = (logits[:, 2] - logits[:, 0]) / stats.t.isf(0.025, clusters - 1)
    statistic = (logits[0, 0] - logits[1, 0]) / np.hypot(*errors)
    return estimate, abs(statistic) > stats.t.isf(0.025, 2 * clusters - 2)


DESIGNS = [
    (MasterPool(10), 2000, 0.03, {"null": 0.02}, {}),
    (MasterPool(25), 500, 0.005, {"null": 0.02}, {}),
    (Dorfman(5), 1000, 0.035, {"null": 0.02}, {}),
    (Hierarchical([16, 4, 1]), 960, 0.035, {"null": 0.02}, {}),
    (Confirmatory(8, pr.Assay(0.9, 0.999)), 1000, 0.035, {"null": 0.02}, {}),
    (Array(4, 5), 600, 0.05, {"null": 0.03}, {}),
    (MasterPool(10), 3000, 0.03, {"null": 0.02}, {"clusters": 30, "sd": 0.7}),
    (MasterPool(10), 3000, 0.03, {"null": 0.055}, {"clusters": 30, "sd": 0.7}),
    (MasterPool(10), 3000, 0.03, {"other": 0.055}, {"clusters": 30, "sd": 0.7}),
    (Dorfman(5), 2000, 0.05, {"null": 0.03}, {"clusters": 40, "sd": 1.0}),
    (MasterPool(10), 2000, 0.02, {"null": 0.008}, {"clusters": 10, "sd": 1.0}),
    (MasterPool(10), 2000, 0.02, {"null": 0.05}, {"clusters": 10, "sd": 1.0}),
]


def rows():
    for protocol, n, prevalence, against, clustering in DESIGNS:
        study = clustered if clustering else independent
        estimates, rejects = study(protocol, n, prevalence, **against, **clustering)
        options = {"assay": ASSAY, **clustering}
        predicted = pr.planning.precision(prevalence, protocol, n, **options).standard_error
        power = pr.planning.power(prevalence, protocol, n, **against, **options)
        yield {
            "Protocol": type(protocol).__name__,
            "People": n,
            "Clusters, sd": ", ".join(map(str, clustering.values())),
            "Prevalence": prevalence,
            "Against": ", ".join(f"{name} {value}" for name, value in against.items()),
            "Standard error: predicted, seen": f"{predicted:.5f}, {np.std(estimates):.5f}",
            "Power: predicted, seen": f"{power:.1%}, {rejects.mean():.1%}",
        }
