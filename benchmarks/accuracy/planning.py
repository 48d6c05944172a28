"""Predicted standard errors and power, against simulating and fitting."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import poolreg as pr
from poolreg.data._pooled import records_of
from poolreg.simulation.protocols import Array, Confirmatory, Dorfman, Hierarchical, MasterPool

ASSAY, STUDIES = pr.Assay(0.95, 0.99), 600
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
    kinds, kind = np.unique(
        np.c_[yes, no, if_clear[first], if_positive[first]], False, True, axis=0
    )
    yes, no, if_clear, if_positive = kinds.T[:, :, None]
    anyone = (0.01 + 0.94 * p) ** yes * (0.99 - 0.94 * p) ** no
    nobody = (1 - p) ** size * 0.01**yes * 0.99**no
    table = np.log(if_positive * (anyone - nobody) + if_clear * nobody)
    counts = pd.crosstab(data.frame.cluster.to_numpy()[tests.a_member[first]], kind.ravel())
    return special.softmax(counts.to_numpy() @ table, axis=1).reshape(-1, clusters, len(LOGITS))


def clustered(protocol, n, prevalence, null, clusters, sd):
    """Fitted by maximum likelihood over a grid of averages and sds; tested by likelihood ratio."""
    effects = np.random.default_rng(0).normal(centre(prevalence, sd), sd, clusters * STUDIES)
    frame = pd.DataFrame({"cluster": np.arange(n * STUDIES) // (n // clusters)})
    risk = special.expit(effects)[frame.cluster]
    data = pr.simulate(frame, risk, protocol, assay=ASSAY, order_by="cluster", seed=0)
    averages, sds = np.r_[null, prevalence * np.geomspace(0.3, 3, 70)], np.linspace(0.12, 2.6, 25)
    means = np.array([[centre(average, spread) for spread in sds] for average in averages])
    prior = special.softmax(-(((LOGITS[:, None, None] - means) / sds) ** 2) / 2, axis=0)
    studies = cluster_likelihoods(data, protocol.size, clusters)
    profile = np.array([np.log(np.tensordot(s, prior, 1)).sum(axis=0).max(axis=1) for s in studies])
    ratio = 2 * (profile.max(axis=1) - profile[:, 0])
    return averages[profile.argmax(axis=1)], ratio > stats.chi2.isf(0.05, 1)


def rows():
    for protocol, n, prevalence, null, clustering in [
        (MasterPool(10), 2000, 0.03, 0.02, {}),
        (MasterPool(25), 500, 0.005, 0.02, {}),
        (Dorfman(5), 1000, 0.035, 0.02, {}),
        (Hierarchical([16, 4, 1]), 960, 0.035, 0.02, {}),
        (Confirmatory(8, pr.Assay(0.9, 0.999)), 1000, 0.035, 0.02, {}),
        (Array(4, 5), 600, 0.05, 0.03, {}),
        (MasterPool(10), 3000, 0.03, 0.02, {"clusters": 30, "sd": 0.7}),
        (Dorfman(5), 2000, 0.05, 0.03, {"clusters": 40, "sd": 1.0}),
    ]:
        study = clustered if clustering else independent
        estimates, rejects = study(protocol, n, prevalence, null, **clustering)
        options = {"assay": ASSAY, **clustering}
        predicted = pr.planning.precision(prevalence, protocol, n, **options).standard_error
        power = pr.planning.power(prevalence, protocol, n, null=null, **options)
        yield {
            "Protocol": type(protocol).__name__,
            "People": n,
            "Clusters, sd": ", ".join(map(str, clustering.values())),
            "Prevalence, null": f"{prevalence}, {null}",
            "Standard error: predicted, seen": f"{predicted:.5f}, {np.std(estimates):.5f}",
            "Power: predicted, seen": f"{power:.1%}, {rejects.mean():.1%}",
        }
