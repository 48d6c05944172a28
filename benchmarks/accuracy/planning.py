"""Predicted standard errors and power, against simulating and fitting."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import poolreg as pr
from poolreg.data._pooled import records_of
from poolreg.simulation.protocols import Array, Confirmatory, Dorfman, Hierarchical, MasterPool

ASSAY, STUDIES = pr.Assay(0.95, 0.99), 1200
Z = np.linspace(-6, 6, 61)
WEIGHT = special.softmax(-(Z**2) / 2)
LOGITS = np.linspace(-16, 8, 121)


def independent(protocol, n, prevalence, null):
    frame = pd.DataFrame({"study": np.arange(n * STUDIES) // n})
    data = pr.simulate(frame, prevalence, protocol, assay=ASSAY, order_by="study", seed=0)
    found = pr.prevalence(data, by="study")
    return found.estimate, (found.lower > null) | (found.upper < null)


def centre(average, sd):
    return optimize.brentq(lambda m: WEIGHT @ special.expit(m + sd * Z) - average, -60, 60)


def cluster_likelihoods(data, size, clusters):
    """By (cluster, logit), for master pools or Dorfman pools, which are each summed directly."""
    tests, p = records_of(data).tests, special.expit(LOGITS)
    if_clear, if_positive = np.where(tests.result, [0.01, 0.95], [0.99, 0.05]).T
    first = tests.size == size
    pool = np.empty(data.n_individuals, int)
    pool[tests.member[first[tests.test]]] = tests.test[first[tests.test]]
    of_retest, result = pool[tests.a_member[~first]], tests.result[~first, 0]
    yes, no = (np.bincount(of_retest, r, first.sum())[:, None] for r in (result, 1 - result))
    _, example, kind = np.unique(2 * (yes * (size + 1) + no) + tests.result[first], True, True)
    yes, no = yes[example], no[example]
    if_clear, if_positive = if_clear[first][example, None], if_positive[first][example, None]
    anyone = (0.01 + 0.94 * p) ** yes * (0.99 - 0.94 * p) ** no
    nobody = (1 - p) ** size * 0.01**yes * 0.99**no
    table = np.log(if_positive * (anyone - nobody) + if_clear * nobody)
    counts = np.zeros((clusters * STUDIES, len(example)))
    np.add.at(counts, (data.frame.cluster.to_numpy()[tests.a_member[first]], kind.ravel()), 1)
    return special.softmax(counts @ table, axis=1).reshape(STUDIES, clusters, -1)


def profiles(protocol, n, prevalence, averages, clusters, sd, seed):
    """Each study's log-likelihood at `averages`, maximised over a grid of sds."""
    effects = np.random.default_rng(seed).normal(centre(prevalence, sd), sd, clusters * STUDIES)
    frame = pd.DataFrame({"cluster": np.arange(n * STUDIES) // (n // clusters)})
    risk = special.expit(effects)[frame.cluster]
    data = pr.simulate(frame, risk, protocol, assay=ASSAY, order_by="cluster", seed=seed)
    sds = np.linspace(0.12, 2.6, 25)
    means = np.array([[centre(average, spread) for spread in sds] for average in averages])
    prior = special.softmax(-(((LOGITS[:, None, None] - means) / sds) ** 2) / 2, axis=0)
    studies = cluster_likelihoods(data, protocol.size, clusters)
    return np.array([np.log(np.tensordot(s, prior, 1)).sum(axis=0).max(axis=1) for s in studies])


def clustered(protocol, n, prevalence, clusters, sd, null=None, other=None):
    """Fitted by maximum likelihood, and tested by the likelihood ratio."""
    averages = np.r_[null or other, prevalence * np.geomspace(0.3, 4, 80)]
    first = profiles(protocol, n, prevalence, averages, clusters, sd, seed=0)
    fall = first.max(axis=1) - first[:, 0]
    if other:
        second = profiles(protocol, n, other, averages, clusters, sd, seed=1)
        fall = first.max(axis=1) + second.max(axis=1) - (first + second).max(axis=1)
    return averages[first.argmax(axis=1)], 2 * fall > stats.chi2.isf(0.05, 1)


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
    (Dorfman(5), 1000, 0.05, {"other": 0.1}, {"clusters": 25, "sd": 0.8}),
    (MasterPool(25), 4000, 0.01, {"null": 0.005}, {"clusters": 20, "sd": 0.5}),
    (Dorfman(8), 1920, 0.02, {"other": 0.05}, {"clusters": 60, "sd": 1.2}),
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
