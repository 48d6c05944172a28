"""One step outside the papers' settings, an estimate is right or there is a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr
from benchmarks.accuracy import _missing_specimens as paper
from benchmarks.accuracy import departures as cases
from poolreg.results._repeat import repeat


def mean_of(case, *arguments, n=20):
    found = repeat(lambda *a: case(*a)[1], n, *arguments, seed=1)
    return np.mean(found, axis=0)


def test_small_pools_for_high_risk():
    assert_allclose(mean_of(cases.small_pools_for_high_risk), 0.038, atol=0.002)


def test_sizes_that_follow_the_covariate():
    rng = np.random.default_rng(0)
    pool = np.r_[np.arange(20_000) // 2, 10_000 + np.arange(40_000) // 10]
    frame = pd.DataFrame({"x": rng.random(60_000) + 0.7 * (pool < 10_000), "pool": pool})
    fit = pr.local_polynomial("~ x", cases.pooled(frame.assign(risk=0.1 * frame.x), rng))
    assert_allclose(fit.predict({"x": [0.3, 0.85, 1.4]}), [0.03, 0.085, 0.14], atol=0.012)


@pytest.mark.parametrize("known", ["specimen", "n_specimens"])
@pytest.mark.parametrize(("kept", "share"), [(0.25, 0.5), (0, 0.3)])
def test_specimens_lost_together(known, kept, share):
    assert_allclose(mean_of(cases.lost_together, known, kept, share), 0.07, atol=0.004)
    fit = cases.lost_together(known, kept, share, np.random.default_rng(0))[0]
    assert float(fit.summary().facts["overall prevalence"][:6]) == pytest.approx(0.07, abs=0.01)


def test_counts_lost_together_and_by_the_covariate():
    def study(rng):
        frame = pd.DataFrame({"x": rng.random(30_000), "pool": np.arange(30_000) // 5})
        chance = (0.5 + frame.x / 2) * rng.choice([0.3, 1], 6000)[frame.pool]
        frame = frame.assign(risk=0.02 + 0.15 * frame.x, specimen=rng.random(30_000) < chance)
        fit = pr.local_polynomial(
            "~ x", cases.pooled(frame, rng, n_specimens="n_specimens"), bandwidth=0.1
        )
        return fit.predict_interval({"x": [0.25, 0.75]}).to_numpy().T

    estimate, lower, upper = np.swapaxes(repeat(study, 160, seed=0), 0, 1)
    assert_allclose(estimate.mean(axis=0), [0.0575, 0.1325], atol=0.005)
    assert_allclose((upper - lower).mean(axis=0) / 3.92, estimate.std(axis=0), rtol=0.35)


def test_a_skewed_covariate():
    assert_allclose(mean_of(cases.skewed_covariate), [0.023, 0.17], atol=0.03)


def test_a_rare_infection_is_clipped_after_averaging():
    assert_allclose(mean_of(cases.rare, n=100), 0.003, atol=0.0005)


def test_pools_of_five_beat_individuals_on_the_papers_first_model():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.75, 100_000)
    status, specimen = rng.random((2, len(x))) < [
        paper.CURVES["(i)"](x),
        paper.chance_of_specimen(x),
    ]
    frame = pd.DataFrame({"x": x, "status": status, "specimen": specimen})
    fit = pr.local_polynomial("~ x", paper.pool(frame, 5, pr.Assay(0.85, 0.99), "specimen", rng))
    assert fit.optimal_pool_size(500, [1, 5, 50]) == 5


def test_pools_alike_in_a_covariate_outside_the_index(shared):
    with pytest.warns(pr.FitWarning, match="alike in age_months"):
        cases.pooled_by_age(shared("data/nhanes_glucose.csv"), np.random.default_rng(0))


def test_the_covariate_model_holds_the_complete_terms():
    fit = cases.curved_covariate("~ a + I(a**2) + x", np.random.default_rng(0))[0]
    assert fit.params["x"] == pytest.approx(0.8, abs=3 * fit.bse["x"])
    assert fit.params["mean[x]:I(a ** 2)"] == pytest.approx(1, abs=0.02)
    gap, typical = fit.predict({"a": [1.5, 1.5], "x": [np.nan, 2.25]})
    assert gap == pytest.approx(typical, rel=0.1)
    with pytest.warns(pr.FitWarning, match=r"Add I\(a\*\*2\)"):
        smaller = pr.glm_missing("~ a + x", fit.data)
    test = fit.lr_test(smaller)
    assert test.df == 1 and test.statistic == pytest.approx(
        fit.wald_test("I(a**2)").statistic, abs=0.3
    )


def test_a_skewed_incomplete_covariate():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=2000)
    data = pr.simulate(
        {"x": np.where(rng.random(2000) < 0.3, np.nan, x), "id": range(2000)},
        special.expit(x / 4 - 3),
        pr.protocols.Dorfman(4),
        seed=0,
    )
    with pytest.warns(pr.FitWarning, match="skewed"):
        pr.glm_missing("~ x", data)
