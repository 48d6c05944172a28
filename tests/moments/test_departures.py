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


def in_twos_and_eights(small):
    pool = np.empty(len(small), int)
    pool[small] = np.arange(small.sum()) // 2
    pool[~small] = pool[small].max() + 1 + np.arange((~small).sum()) // 8
    return pool


def index_of_readings(frame, level, pool, **options):
    frame = frame.assign(pool=pool, reading=level.groupby(pool).transform("mean"))
    data = pr.PooledData.from_measurements(frame, pool="pool", measurement="reading")
    return pr.single_index("~ " + " + ".join(frame.columns[:-2]), data, **options)


@pytest.mark.parametrize("link", [0, 1])
def test_the_level_and_its_limits_with_unequal_pools(link):
    def study(rng):
        frame = pd.DataFrame({"a": rng.normal(size=2000)})
        pool = in_twos_and_eights(rng.random(2000) < special.expit(link * frame.a.to_numpy()))
        # The slope is slight, as limits are conservative at the centre of a steep curve.
        fit = index_of_readings(frame, 10 + frame.a / 4 + rng.normal(size=2000), pool, bandwidth=3)
        return fit.predict_interval({"a": [0, 1]}).to_numpy().T

    estimate, lower, upper = np.swapaxes(repeat(study, 60, seed=0), 0, 1)
    assert_allclose(estimate.mean(axis=0), [10, 10.25], atol=0.03)
    assert_allclose((upper - lower).mean(axis=0) / 3.92, estimate.std(axis=0), rtol=0.35)


def test_a_far_outlier_does_not_straighten_the_index_curve():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["a", "b"])
    level = 10 + 3 * np.tanh(frame @ [0.8, 0.6]) + rng.normal(size=3000)
    frame.loc[0, "b"] = 999
    fit = index_of_readings(frame, level, np.arange(3000) // 4)
    assert fit.bandwidth < 1
    assert fit.predict({"a": [-1], "b": [0]})[0] == pytest.approx(8.008, abs=0.3)
    for index in {"a": [1]}, pd.DataFrame({"a": ["x"]}), "a":
        with pytest.raises(pr.DataError, match="list of finite numbers"):
            fit.curve(index)


def test_an_index_from_few_positive_pools():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(900, 2)), columns=["a", "b"])
    frame = frame.assign(pool=frame.index // 3, result=frame.index < 9)
    data = pr.PooledData.from_individuals(frame, pool="pool", result="result")
    with pytest.warns(pr.FitWarning, match=r"Only 3 pool\(s\) are positive"):
        pr.single_index("~ a + b", data)


def by_a_factor(levels, known, rng):
    """Half the levels have a high risk, and seldom give a specimen. The prevalence is 0.08."""
    z = rng.integers(0, levels, 12_000)
    high = z < levels / 2
    frame = pd.DataFrame(
        {"x": rng.random(12_000), "z": pd.Categorical(z), "risk": 0.02 + 0.12 * high}
    )
    frame = frame.assign(pool=frame.index // 4, specimen=rng.random(12_000) < 0.95 - 0.8 * high)
    return cases.pooled(frame, rng, **{known: known})


def test_averages_do_not_borrow_from_the_levels_that_gave_specimens():
    def study(rng):
        data = by_a_factor(20, "specimen", rng)
        fit = pr.local_polynomial("~ x + z", data, bandwidth={"x": 0.4, "z": 0.05})
        return fit.prevalence_between(0, 1), *fit.predict_marginal({"x": [0.5]}, over="z")

    assert_allclose(np.mean(repeat(study, 8, seed=0), axis=0), 0.08, atol=0.01)


def test_levels_too_sparse_for_a_ratio():
    data = by_a_factor(30, "n_specimens", np.random.default_rng(0))
    with pytest.warns(pr.FitWarning, match="too few specimens"):
        pr.local_polynomial("~ x + z", data, bandwidth=[1, 0.002]).prevalence_between(0, 1)


def test_a_ratio_keeps_levels_apart_and_its_marginal_keeps_its_slope():
    def study(rng):
        x = rng.random(20_000)
        z = rng.random(20_000) < x
        frame = pd.DataFrame({"x": x, "z": z, "risk": 0.02 + 0.05 * x + 0.2 * z})
        frame = frame.assign(pool=frame.index // 4, specimen=rng.random(20_000) < 0.95 - 0.75 * z)
        data = cases.pooled(frame, rng, n_specimens="n_specimens")
        fit = pr.local_polynomial("~ x + z", data, bandwidth={"x": 1})
        marginal = fit.predict_marginal({"x": [0.2, 0.8]}, over="z")
        return *fit.predict({"x": [0.5], "z": [True]}), *marginal

    assert_allclose(np.mean(repeat(study, 12, seed=0), axis=0), [0.245, 0.07, 0.22], atol=0.025)


@pytest.mark.parametrize("rule", ["plugin", "cv"])
def test_a_very_skewed_covariate(rule):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.5, 12_000)
    frame = pd.DataFrame({"x": x, "pool": np.arange(12_000) // 4, "risk": 0.02 + 0.15 * np.exp(-x)})
    data = cases.pooled(frame, rng)
    with pytest.warns(pr.FitWarning, match=r"very skewed.*np.log\(x\)"):
        pr.local_polynomial("~ x", data, bandwidth=rule)
    fit = pr.local_polynomial("~ np.log(x)", data, bandwidth=rule)
    assert_allclose(fit.predict({"x": [0.1, 3]}), [0.156, 0.027], atol=0.04)


def with_gaps(a, b, rng):
    frame = {"a": a, "b": np.where(rng.random(len(a)) < special.expit(1.5 * a - 0.5), np.nan, b)}
    risk = special.expit(0.3 * a + b - 2.5)
    return pr.simulate(frame, risk, pr.protocols.Dorfman(4), seed=0)


def test_an_incomplete_indicator_that_is_curved_in_another_covariate():
    rng = np.random.default_rng(0)
    a = rng.normal(size=4000)
    data = with_gaps(a, rng.random(4000) < special.expit(2 * a**2 - 2), rng)
    with pytest.warns(pr.FitWarning, match=r"log odds of 'b'.*Add I\(a\*\*2\)"):
        pr.glm_missing("~ a + b", data)
    assert pr.glm_missing("~ a + I(a**2) + b", data).params["a"] == pytest.approx(0.3, abs=0.18)
    pr.glm_missing("~ a + b", with_gaps(a, rng.random(4000) < special.expit(3 * a), rng))  # silent


def test_an_incomplete_number_whose_spread_changes():
    rng = np.random.default_rng(0)
    a = rng.normal(size=4000)
    with pytest.warns(pr.FitWarning, match="spread of 'b' changes with a"):
        pr.glm_missing("~ a + b", with_gaps(a, rng.normal(0, np.exp(a / 2)), rng))


@pytest.mark.parametrize("formula", ["~ a - offset(b)", "~ a - (offset(b))"])
def test_a_subtracted_offset_is_refused(formula):
    rng = np.random.default_rng(0)
    data = with_gaps(*rng.normal(size=(2, 400)), rng)
    with pytest.raises(pr.DataError, match=r"write \+ offset\(-\(b\)\)"):
        pr.glm_missing("~ a + b", data, mechanism={"b": formula})
