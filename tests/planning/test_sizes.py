"""precision, power and sample_size."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import poolreg as pr
from poolreg.planning import _outcomes, _wald, power, precision, sample_size
from poolreg.planning._study import Study
from poolreg.simulation.protocols import (
    Array,
    Confirmatory,
    Dorfman,
    Hierarchical,
    Individual,
    MasterPool,
)
from tests.oracles import planning as oracle

KIT = pr.Assay(0.9, 0.97)
FADING = pr.Assay(lambda size: 0.97 - 0.02 * size, 0.95)
BIOMARKER = pr.BiomarkerAssay(
    stats.norm(0.1, 0.1).rvs(50, 0), stats.norm(1, 0.3).rvs(50, 1), threshold=0.25
)


@pytest.mark.parametrize("assay", [pr.Assay(), FADING, BIOMARKER])
@pytest.mark.parametrize(
    ("protocol", "size"),
    [
        (Individual(), 1),
        (MasterPool(5), 5),
        (Dorfman(5), 5),
        (Hierarchical([7, 3, 1]), 7),
        (Hierarchical([6, 2]), 6),
        (Confirmatory(4, KIT), 4),
    ],
)
def test_information_agrees_with_enumeration(protocol, size, assay):
    full, short = (oracle.information(protocol, k, assay, 0.07) for k in (size, max(size - 1, 1)))
    n = 500 * size + max(size - 1, 1)
    found = precision(0.07, protocol, n, assay=assay)
    assert found.standard_error == pytest.approx((500 * full + short) ** -0.5, rel=1e-7)
    alone = oracle.information(Individual(), 1, assay, 0.07)
    assert found.design_effect == pytest.approx(n * alone / (500 * full + short))
    tests = pr.planning.evaluate(protocol, np.full(n, 0.07), assay=assay).tests_per_person
    assert found.tests == pytest.approx(n * tests)


@pytest.mark.parametrize("prevalence", [0.002, 0.05, 0.4])
def test_arrays_are_close_to_enumeration(prevalence):
    right = (10_000 * oracle.information(Array(2, 3), 6, KIT, prevalence)) ** -0.5
    found = precision(prevalence, Array(2, 3), 60_000, assay=KIT)
    assert found.standard_error == pytest.approx(right, rel=0.02)


def test_merging_near_outcomes_loses_little(monkeypatch):
    protocol = Hierarchical([24, 6, 2, 1])
    found = precision(0.05, protocol, 2400, assay=KIT).standard_error
    monkeypatch.setattr(_outcomes, "MOST_OUTCOMES", 10_000)
    finer = precision(0.05, protocol, 2400, assay=KIT).standard_error
    assert finer < found < 1.001 * finer


@pytest.mark.filterwarnings("ignore:With fewer than 3 full pools")
@pytest.mark.parametrize(("pools", "sd"), [(2, 1.0), (12, 0.05), (12, 2.0), (3000, 0.7)])
def test_clustered_master_pools_agree_with_quadrature(pools, sd):
    def chances(p):
        return stats.binom.pmf(np.arange(pools + 1), pools, 0.9 - 0.87 * (1 - p[:, None]) ** 10)

    found = precision(0.03, MasterPool(10), 400 * pools, assay=KIT, clusters=40, sd=sd)
    right = np.sqrt(oracle.clustered_variance(chances, 0.03, sd) / 40)
    assert found.standard_error == pytest.approx(right, rel=0.002)


@pytest.mark.parametrize(
    "protocol",
    [Dorfman(4), Hierarchical([8, 3, 1]), Confirmatory(2, KIT)],
    ids=lambda value: type(value).__name__,
)
def test_clusters_with_retests_are_close_to_enumeration(protocol):
    right = oracle.clustered_variance(oracle.history_chances(protocol, 8, KIT), 0.05, 1.0)
    found = precision(0.05, protocol, 800, assay=KIT, clusters=100, sd=1)
    assert found.standard_error == pytest.approx(np.sqrt(right / 100), rel=0.03)


@pytest.mark.filterwarnings("ignore:The logit of the prevalence")
def test_clustered_tests_and_detection_agree_with_sampling():
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    risk = special.expit(-5 + 1.5 * z)
    options = {"clusters": 20, "sd": 1.5}
    tests = 4000 * (0.1 + (1 - (1 - risk) ** 10).mean())
    assert precision(risk.mean(), Dorfman(10), 4000, **options).tests == pytest.approx(tests, 1e-3)
    n = sample_size(risk.mean(), MasterPool(10), detect=0.99, **options)
    missed = [
        np.prod([((1 - risk) ** np.sum(np.arange(k) % 20 == c)).mean() for c in range(20)])
        for k in (n - 2, n + 1)
    ]
    assert missed[0] > 0.01 > missed[1]


def every_report(pools, size, prevalence, sensitivity=1.0, specificity=1.0):
    frame = pd.DataFrame({"size": size, "pools": pools, "positive": np.arange(pools + 1)})
    assay, clear = pr.Assay(sensitivity, specificity), (1 - prevalence) ** size
    data = pr.PooledData.from_pools(
        frame, size="size", result="positive", n_pools="pools", assay=assay
    )
    rate = sensitivity * (1 - clear) + (1 - specificity) * clear
    chance = stats.binom.pmf(frame.positive, pools, rate)
    return chance, pr.prevalence(data, by="positive")


@pytest.mark.parametrize("prevalence", [0.002, 0.15])
def test_few_positive_or_negative_master_pools_are_exact(prevalence):
    chance, found = every_report(30, 25, prevalence)
    error = np.sqrt(chance @ (found.estimate - prevalence) ** 2)
    assert precision(prevalence, MasterPool(25), 750).standard_error == pytest.approx(error)
    rejects = (found.lower > 0.015) | (found.upper < 0.015)
    assert power(prevalence, MasterPool(25), 750, null=0.015) == pytest.approx(chance @ rejects)


def test_two_groups_of_master_pools_are_exact():
    first, second = (stats.binom.pmf(range(13), 12, 1 - (1 - p) ** 10) for p in (0.01, 0.06))
    right = sum(
        first[a] * second[b]
        for a, b in np.ndindex(13, 13)
        if 0 < a + b < 24 and stats.chi2_contingency([[a, 12 - a], [b, 12 - b]], False)[1] < 0.05
    )
    assert power(0.01, MasterPool(10), 120, other=0.06) == pytest.approx(right)


def test_power_in_large_samples_is_cohens():
    shift = 2 * (np.arcsin(0.33**0.5) - np.arcsin(0.3**0.5)) * np.sqrt(3000 / 2)
    right = stats.norm.cdf([shift - stats.norm.isf(0.005), -shift - stats.norm.isf(0.005)]).sum()
    assert power(0.3, Dorfman(3), 3000, other=0.33, alpha=0.01) == pytest.approx(right)
    assert power(0.3, Dorfman(3), 3000, null=0.3) == pytest.approx(0.05)


@pytest.mark.parametrize("against", ["null", "other"])
def test_clustered_power_for_a_small_difference_is_a_t_tests(against):
    options, groups = {"clusters": 200, "sd": 0.3}, 1 + (against == "other")
    error = precision(0.205, Dorfman(3), 60_000, **options).standard_error * groups**0.5
    freedom = 199 * groups
    right = stats.nct.sf(stats.t.isf(0.025, freedom), freedom, 0.01 / error)
    found = power(0.2, Dorfman(3), 60_000, **{against: 0.21}, **options)
    assert found == pytest.approx(right, abs=0.01)


def test_predictions_hold_when_simulated_and_fitted():
    n, studies, protocol = 600, 600, Dorfman(6)
    frame = pd.DataFrame({"study": np.arange(n * studies) // n})
    data = pr.simulate(frame, 0.05, protocol, assay=KIT, order_by="study", seed=0)
    found = pr.prevalence(data, by="study")
    error = precision(0.05, protocol, n, assay=KIT).standard_error
    assert found.estimate.std() == pytest.approx(error, rel=0.1)
    rejected = ((found.lower > 0.025) | (found.upper < 0.025)).mean()
    assert power(0.05, protocol, n, null=0.025, assay=KIT) == pytest.approx(rejected, abs=0.05)


@pytest.mark.parametrize("clustering", [{}, {"clusters": 30, "sd": 0.5}])
@pytest.mark.parametrize("protocol", [MasterPool(10), Dorfman(5)])
def test_sample_size_is_where_the_aim_is_met(protocol, clustering):
    options = {"assay": KIT, **clustering}
    n = sample_size(0.03, protocol, margin=0.01, **options)
    z, sizes = stats.norm.isf(0.025), (n - 1, n)
    if clustering:
        before, at = (_wald.half_width(Study(0.03, protocol, **options), k, z) for k in sizes)
    else:
        before, at = (z * precision(0.03, protocol, k, **options).standard_error for k in sizes)
    assert at <= 0.01 < before
    n = sample_size(0.03, protocol, power=0.8, other=0.06, **options)
    before, at = (power(0.03, protocol, k, other=0.06, **options) for k in (n - 1, n))
    assert before < 0.8 <= at


def test_sample_size_takes_the_first_tooth_of_exact_power():
    n = sample_size(0.03, MasterPool(10), power=0.8, null=0.01)
    assert power(0.03, MasterPool(10), n, null=0.01) >= 0.8
    assert all(power(0.03, MasterPool(10), k, null=0.01) < 0.8 for k in range(1, n))


def test_a_wide_margin_uses_the_exact_interval():
    n = sample_size(0.001, Individual(), margin=0.01)
    reports = [every_report(k, 1, 0.001) for k in (n - 1, n)]
    before, at = (chance @ (found.upper - found.lower) / 2 for chance, found in reports)
    assert at <= 0.01 < before


@pytest.mark.filterwarnings("ignore::poolreg.FitWarning")  # of the fits at the extremes
@pytest.mark.parametrize(
    ("prevalence", "size", "accuracy", "margin"),
    [(0.05, 50, (0.9, 0.99), 0.02), (0.1, 25, (0.95, 0.98), 0.05), (0.002, 5, (0.9, 0.9), 0.005)],
)
def test_false_results_do_not_count_as_evidence(prevalence, size, accuracy, margin):
    n = sample_size(prevalence, MasterPool(size), margin=margin, assay=pr.Assay(*accuracy))
    chance, found = every_report(round(n / size), size, prevalence, *accuracy)
    assert chance @ (found.upper - found.lower) / 2 == pytest.approx(margin, rel=0.03)


def test_clustered_power_is_that_of_the_fitted_limits():
    """With large clusters each logit is known, so the fit has a closed form to simulate."""
    clusters, sd, studies = 20, 1.0, 20_000
    logits = np.random.default_rng(0).normal(-6, sd, (studies, clusters))
    square = logits.var(axis=1)
    estimate = logits.mean(axis=1) + square / 2  # rare enough for the mean to be a lognormal's
    reach = stats.t.isf(0.025, clusters - 1) * np.sqrt((square + square**2 / 2) / clusters)
    truth, options = -6 + sd**2 / 2, {"clusters": clusters, "sd": sd}
    for null in truth - 0.6, truth + 0.6:
        found = power(np.exp(truth), MasterPool(10), 2_000_000, null=np.exp(null), **options)
        assert found == pytest.approx(np.mean(abs(estimate - null) > reach), abs=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: precision(0.05, MasterPool(50), 10_000, assay=KIT, clusters=20, sd=0.1),
            "be false",
        ),
        (lambda: precision(0.001, Dorfman(2), 1000, assay=KIT), "False positives"),
        (lambda: power(0.05, MasterPool(50), 5300, clusters=100, sd=0.5, null=0.03), "full pools"),
        (lambda: precision(0.02, MasterPool(10), 808, clusters=10, sd=1), "vary greatly"),
        (lambda: precision(0.05, Array(4, 4), 1600, assay=FADING), "cannot be fitted"),
        (lambda: sample_size(0.02, MasterPool(10), margin=0.4), "40 percentage points"),
    ],
)
def test_doubtful_plans_get_a_warning(call, message):
    with pytest.warns(pr.FitWarning, match=message):
        call()


def test_an_aim_beyond_the_clusters_is_refused_without_a_search(monkeypatch):
    tried = set()
    monkeypatch.setattr(_wald, "half_width", lambda study, n, z: tried.add(n) or 1.0)
    with pytest.raises(pr.DataError, match="Add clusters"):
        sample_size(0.02, Hierarchical([200, 50, 10, 1]), margin=0.002, clusters=30, sd=1)
    assert len(tried) == 1


def test_detection():
    assert sample_size(0.001, Dorfman(7), detect=0.9) == np.ceil(np.log(0.1) / np.log(0.999))
    with pytest.warns(pr.FitWarning, match="nobody infected"):
        sample_size(0.001, MasterPool(5), detect=0.9, assay=KIT)


def test_the_normal_approximation_warns_where_it_fails():
    with pytest.warns(pr.FitWarning, match="rarer result"):
        precision(0.001, Dorfman(10), 500)
    with pytest.warns(pr.FitWarning, match="rarer result"):
        power(0.3, Confirmatory(20, pr.Assay()), 500, null=0.2)
    with pytest.warns(pr.FitWarning, match="only 4 clusters"):
        precision(0.05, MasterPool(5), 1000, clusters=4, sd=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: precision(0, Dorfman(5), 100), "above 0"),
        (lambda: precision(0.1, Dorfman(5), 10.5), "whole number"),
        (lambda: precision(0.1, Dorfman(500), 1000), "limit"),
        (lambda: precision(0.1, Dorfman(5), 100, sd=1), "clusters="),
        (lambda: precision(0.1, Dorfman(5), 10, clusters=20), "all clusters"),
        (lambda: precision(0.1, MasterPool(5), 500, clusters=100, sd=1), "too few tests"),
        (lambda: precision(0.1, Dorfman(5), 100, assay=pr.Assay("estimate")), "needs numbers"),
        (lambda: power(0.1, Dorfman(5), 100), "one thing"),
        (lambda: sample_size(0.1, Dorfman(5), margin=0.1, detect=0.9), "one aim"),
        (lambda: sample_size(0.1, Dorfman(5), margin=0.1, null=0.2), "go with power"),
        (lambda: sample_size(0.1, Dorfman(5), power=0.8, null=0.1), "No sample size"),
        (lambda: sample_size(0.1, Dorfman(5), margin=1e-9), "No sample size"),
        (lambda: sample_size(0.1, MasterPool(9), margin=0.01, clusters=10, sd=1), "Add clusters"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(pr.DataError, match=message):
        call()
