"""Inputs on which a right calculation could answer another question than the user's."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import poolreg as pr
from poolreg.cli import main
from tests.laws.options import ASSAYS, LAYOUTS, people, recorded

KNOWN = ASSAYS["known"]


def counted(assay=None, **columns):
    return pr.PooledData.from_pools(
        pd.DataFrame(columns),
        size="size",
        result="positive",
        n_pools="pools",
        assay=assay or pr.Assay(),
    )


def pools_at_sites(rng, eta, size=25, **columns):
    positive = rng.random(len(eta)) > (1 - special.expit(eta)) ** size
    return counted(size=size, pools=1, positive=positive.astype(int), **columns)


@pytest.mark.parametrize("sensitivity", [0.95, pr.Validated(95, 100), pr.Validated(19, 20)])
@pytest.mark.parametrize(("pools", "size"), [(45, 100), (3, 1), (2000, 5)])
def test_a_default_limit_without_positives_is_never_below_the_exact_one(sensitivity, pools, size):
    data = counted(pr.Assay(sensitivity), size=[size], pools=pools, positive=0)
    exact = 1 - (1 - (1 - 0.025 ** (1 / pools)) / 0.95) ** (1 / size)
    assert exact * (1 - 1e-6) <= pr.prevalence(data).upper[0] < 1.15 * exact
    assert pr.prevalence(data, interval="lrt").upper[0] < 0.75 * exact


def test_a_retest_at_one_site_leaves_the_row_of_another():
    frame = pd.DataFrame({"pool": np.arange(400) // 10, "site": np.repeat(["A", "B"], [300, 100])})
    frame["result"] = frame.pool == 39
    frame["own"] = (frame.index == 399) / frame.result.where(frame.result).astype(float)
    without, given = (
        pr.prevalence(
            pr.PooledData.from_individuals(frame, pool="pool", result="result", retest=retest),
            by="site",
        )
        for retest in (None, "own")
    )
    assert given.iloc[0].equals(without.iloc[0]) and round(given.upper[0], 4) == 0.0126
    assert given.attrs["interval"] == "lrt, skew-score"


def test_a_factor_beside_its_curves_is_adjusted_for_age():
    rng = np.random.default_rng(0)
    older = np.arange(6000) % 2
    age = rng.normal(35 + 12 * older, 10)
    data = pools_at_sites(rng, 0.06 * (age - 40) - 4, 10, g=np.where(older, "b", "a"), age=age)
    fit, line = pr.gam("~ g + s(age, by=g)", data), pr.glm("~ g * center(age)", data)
    assert abs(fit.params["g[T.b]"] - line.params["g[T.b]"]) < line.bse["g[T.b]"]
    assert fit.pvalues["g[T.b]"] > 0.01
    # The coefficient is the mean gap between the two curves, over everyone's ages.
    curves = [special.logit(fit.predict(data.frame.assign(g=level))) for level in "ab"]
    assert fit.params["g[T.b]"] == pytest.approx(np.mean(curves[1] - curves[0]))


def test_calls_can_be_assigned_to_a_sorted_frame():
    frame = people().sort_values("z")
    calls = pr.decode(LAYOUTS["retests"].build(frame, KNOWN)).call
    assert calls.index.equals(frame.index)
    assert (frame.assign(call=calls).query("call == 'positive'").retest == 1).all()
    assert calls.sort_index().equals(pr.decode(LAYOUTS["retests"].build(people(), KNOWN)).call)


def test_a_series_with_other_labels_is_refused():
    data = LAYOUTS["master"].build(people(), KNOWN)
    strange = pd.Series(0.1, people().index + 1)
    with pytest.raises(pr.DataError, match=r"lacks the label 0.*risk\.to_numpy\(\)"):
        pr.decode(data, strange)
    assert pr.decode(data, strange.to_numpy()).equals(pr.decode(data, 0.1))


@pytest.mark.parametrize("estimator", [pr.glm, pr.gam])
def test_an_average_by_site_is_each_sites_own(estimator):
    rng, site = np.random.default_rng(0), np.arange(3000) // 150
    x, logits = rng.normal(size=3000), np.linspace(-5, -2.7, 20)
    data = pools_at_sites(rng, logits[site] + 0.2 * x, 10, site=site, x=x, name=site + 100)
    fit = estimator(f"~ {'x' if estimator is pr.glm else 's(x, k=5)'} + (1 | site)", data)
    table = fit.average(by="site")
    assert_allclose(table.estimate, np.bincount(site, fit.predict()) / 150, rtol=1e-6)
    assert table.estimate.max() > 5 * table.estimate.min()
    assert (
        np.mean((table.lower < special.expit(logits)) & (special.expit(logits) < table.upper)) > 0.8
    )
    assert_allclose(fit.average(by="name").iloc[:, 1:], table.iloc[:, 1:])
    alike = fit.average(by="site", clusters="average").estimate
    assert alike.max() < 1.2 * alike.min()
    # The limits of one row's mean are those of its prediction.
    row = data.frame[:1]
    assert_allclose(fit.average(row, clusters="known"), fit.predict_interval(row), rtol=1e-3)


def test_a_map_of_the_clusters_themselves_gets_a_warning():
    rng, site = np.random.default_rng(0), np.arange(1800) // 30
    lon, lat = rng.random((2, 60))[:, site]
    eta, day = rng.normal(-4.5, 0.7, 60)[site], rng.random(1800)
    data = pools_at_sites(rng, eta + np.sin(5 * day), site=site, lon=lon, lat=lat, day=day)
    with pytest.warns(pr.FitWarning, match=r"s\(lon, lat\)' varies mostly.*\(1 \| site\)"):
        pr.gam("~ s(lon, lat)", data, cluster="site")
    assert pr.gam("~ s(lon, lat) + (1 | site)", data).edf < 8
    assert pr.gam("~ s(day)", data, cluster="site").edf > 2  # which varies within sites


@pytest.mark.parametrize("bars", ["||", "|"])
def test_a_slope_that_differs_by_site_takes_students_t(bars):
    rng, site = np.random.default_rng(0), np.arange(2400) // 300
    x, z = rng.normal(size=(2, 2400))
    eta = rng.normal(-4, 0.5, 8)[site] + rng.normal(0.3, 0.4, 8)[site] * x
    data = pools_at_sites(rng, eta, site=site, treated=site % 2, x=x, z=z)
    fit = pr.glm(f"~ x * treated + z + (1 + x {bars} site)", data)
    size = (fit.params / fit.bse).abs()
    for name in "treated", "x", "x:treated":
        assert fit.pvalues[name] == pytest.approx(2 * stats.t.sf(size[name], 6))
    assert fit.pvalues["z"] == pytest.approx(2 * stats.norm.sf(size["z"]))


def test_a_check_allows_for_the_fits_clusters():
    """Risk goes with a covariate of the site. Of 20 right models, about one should fail."""

    def pvalues(seed, square):
        rng, site = np.random.default_rng(seed), np.arange(2400) // 40
        x = rng.normal(size=60)[site] + square * rng.normal(size=2400)
        eta = 0.3 * x + square * 0.3 * x**2 + rng.normal(-4.5, 0.8, 60)[site]
        data = pools_at_sites(rng, eta, 10, site=site, x=x)
        fits = (pr.glm("~ x", data, cluster=cluster) for cluster in ("site", None))
        return [fit.check(seed=0).table.pvalue["risk"] for fit in fits]

    by_cluster, plain = (np.array([pvalues(seed, 0) for seed in range(20)]) < 0.05).sum(axis=0)
    assert by_cluster <= 4 and plain >= 12
    assert pvalues(0, 1)[0] < 0.01


def test_glm_missing_refines_its_sums_as_glm_does():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=1800)})
    risk = special.expit(frame.x - 4.8)
    data = pr.simulate(frame, risk, pr.protocols.Array(30, 30), assay=pr.Assay(0.95, 0.98), seed=0)
    fit, right = pr.glm_missing("~ x", data), pr.glm("~ x", data)
    assert not data.exact and (abs(fit.params - right.params) < 0.005 * right.bse).all()
    again, theirs = (each._refit(data).params for each in (fit, right))
    assert (abs(again - right.params) < 0.005 * right.bse).all()
    assert_allclose(theirs, right.params)


@pytest.mark.parametrize(
    ("estimator", "formula"), [(pr.local_polynomial, "~ x"), (pr.single_index, "~ x + z")]
)
def test_moment_estimators_take_a_column_of_kits(estimator, formula):
    frame = people().assign(kit=np.where(people().pool % 2, "old", "new"))
    kits = {"unused": pr.Assay(0.5, 0.9), "old": KNOWN, "new": KNOWN}
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="result", assay=kits, assay_column="kit"
    )
    one_kit = LAYOUTS["master"].build(frame, KNOWN)
    found, right = (recorded(estimator, formula, each)[0].predict() for each in (data, one_kit))
    assert_allclose(found, right, rtol=1e-5)


def test_the_command_says_when_it_assumes_one_prevalence(tmp_path, capsys):
    path = tmp_path / "pools.csv"
    pd.DataFrame({"site": [1, 2], "size": 10, "pools": 100, "k": [10, 89]}).to_csv(path)
    assert (
        main(["prevalence", str(path), *["--size", "size", "--result", "k", "--n-pools", "pools"]])
        == 0
    )
    assert "assumes one prevalence" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        ("~ x + older", "~ z"),
        ("~ x + zone", "~ I(x**2)"),
        ("~ x + older", "~ x + offset(0.1 * z)"),
        ("~ x + z + older + zone", "~ x + (1 | site)"),
        ("~ x + z + (1 | array)", "~ x + (1 | site)"),
        ("~ s(x) + older", "~ z"),
        ("~ s(x) + older + zone", "~ s(z, k=4)"),
    ],
)
def test_models_that_are_not_nested_have_no_likelihood_ratio_test(larger, smaller):
    data = LAYOUTS["retests"].build(people(), KNOWN)
    fits = [(pr.gam if "s(" in text else pr.glm)(text, data) for text in (larger, smaller)]
    with pytest.raises(pr.DataError, match="not nested"):
        fits[0].lr_test(fits[1])


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        ("~ poly(x, 2)", "~ I(2 * x + 1)"),
        ("~ C(site)", "~ zone"),
        ("~ x + z", "~ I(x + z)"),
        ("~ x + z", "~ x + offset(0.4 * z)"),
        ("~ s(x) + z", "~ x"),
    ],
)
def test_nesting_does_not_go_by_names(larger, smaller):
    data = LAYOUTS["retests"].build(people(), KNOWN)
    fits = [(pr.gam if "s(" in text else pr.glm)(text, data) for text in (larger, smaller)]
    assert fits[0].lr_test(fits[1]).statistic == pytest.approx(2 * (fits[0].llf - fits[1].llf))


def test_the_advice_for_a_blank_in_a_row_of_pools_works():
    frame = people().assign(x=people().x.mask(people().id < 5))
    for estimator in pr.glm, pr.glm_missing:
        with pytest.raises(pr.DataError, match=r"[Ll]eave (those rows )?out") as refusal:
            estimator("~ x", LAYOUTS["pools"].build(frame, KNOWN))
        assert "pr.glm_missing" not in str(refusal.value)
    assert pr.glm("~ x", LAYOUTS["pools"].build(frame.dropna(subset="x"), KNOWN)).converged


def test_arviz_gets_every_coefficient_and_can_save_them(tmp_path):
    frame = people().rename(columns={"x": "draw", "older": "chain"})
    fit = pr.glm("~ draw + chain + I(z / 2)", LAYOUTS["master"].build(frame, KNOWN))
    with warnings.catch_warnings(action="ignore", category=pr.FitWarning):  # of so few draws
        draws = fit.sample(50, chains=1, seed=0)
    exported = draws.to_arviz()
    assert list(exported.posterior) == ["Intercept", "draw_", "chain_", "I(z over 2)"]
    assert_allclose(exported.posterior["draw_"][0], draws.samples["draw"])
    exported.to_netcdf(tmp_path / "draws.nc")


def test_sampling_needs_no_cache_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" / "cache"))
    code = "from poolreg.fitting.sampling._nuts import libraries; print(libraries()[1].__name__)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "arviz", done.stderr


def zones(positive):
    site = np.arange(len(positive))
    return counted(
        size=10, pools=30, positive=positive, site=site, zone=np.where(site < 10, "a", "b")
    )


def test_a_group_whose_own_clusters_belie_its_average_gets_a_warning():
    """Both zones have a mean of 2%, but all the infections of zone a are at two sites."""
    data = zones(np.r_[20, 19, [0] * 8, np.random.default_rng(0).binomial(30, 1 - 0.98**10, 30)])
    fit, message = (
        pr.glm("~ zone + (1 | site)", data),
        "For zone='a'.*own clusters have about 0.019",
    )
    with pytest.warns(pr.FitWarning, match=message):
        fit.average(by="zone")
    with pytest.warns(pr.FitWarning, match=message):
        fit.contrast("zone")
    assert_allclose(fit.average(by="zone", clusters="known").estimate, 0.02, rtol=0.1)


def test_a_group_that_the_model_leaves_out_gets_a_warning():
    data = zones(np.random.default_rng(0).binomial(30, np.repeat([0.45, 0.15], [10, 30])))
    with pytest.warns(pr.FitWarning, match="For zone='a'.*clusters=\"known\""):
        pr.glm("~ 1 + (1 | site)", data).average(by="zone")
    assert pr.glm("~ zone + (1 | site)", data).average(by="zone").estimate.is_monotonic_decreasing


def test_limits_for_one_of_many_small_clusters_get_a_warning():
    rng, site = np.random.default_rng(0), np.arange(200) // 2
    fit = pr.glm("~ 1 + (1 | site)", pools_at_sites(rng, rng.normal(-5, 1, 100)[site], site=site))
    for call in fit.predict_interval, lambda: fit.average(by="site"):
        with pytest.warns(pr.FitWarning, match="spread is poorly known"):
            call()


@pytest.mark.parametrize("formula", ["~ exposed", "~ 0 + C(exposed)", "~ I(1 - exposed)"])
def test_a_few_clusters_that_happen_to_agree_get_a_warning(formula):
    positive = np.r_[1, 1, 1, np.random.default_rng(0).binomial(12, 0.17, 37)]
    site = np.arange(40)
    data = counted(size=10, pools=12, positive=positive, site=site, exposed=1 * (site < 3))
    with pytest.warns(pr.FitWarning, match=r"happen to agree.*\(1 \| site\)"):
        pr.glm(formula, data, cluster="site")


def test_a_likelihood_ratio_needs_the_same_results():
    frame = people()
    larger = pr.glm("~ x + z", LAYOUTS["pools"].build(frame, KNOWN))
    others = LAYOUTS["pools"].build(frame.assign(of_alike=frame.of_alike.to_numpy()[::-1]), KNOWN)
    with pytest.raises(pr.DataError, match="same tests"):
        larger.lr_test(pr.glm("~ x", others))
    same, reordered = (
        pr.glm("~ x", LAYOUTS["pools"].build(f, KNOWN)) for f in (frame, frame[::-1])
    )
    assert larger.lr_test(reordered) == pytest.approx(larger.lr_test(same))


@pytest.mark.parametrize(("estimator", "term"), [(pr.glm, "x"), (pr.gam, "s(x, k=6)")])
def test_a_check_ranks_pools_without_their_fitted_effects(estimator, term):
    """Of ten right models, hardly any should fail."""

    def pvalue(seed):
        rng, site = np.random.default_rng(seed), np.arange(600) // 10
        data = pools_at_sites(rng, rng.normal(-2.5, 0.8, 60)[site], 5, site=site, x=rng.random(600))
        return estimator(f"~ {term} + (1 | site)", data).check(seed=0).table.pvalue["risk"]

    assert sum(pvalue(seed) < 0.05 for seed in range(10)) <= 2


def test_a_p_value_does_not_depend_on_alpha():
    x = np.random.default_rng(0).uniform(0, 10, 3000)
    data = pr.simulate(pd.DataFrame({"x": x}), 0.15 * (x > 6), pr.protocols.Dorfman(4), seed=0)
    fit = pr.gam("~ s(x)", data)
    pvalues = [fit.contrast("x", values=[2, 8], alpha=a).pvalue[0] for a in (0.2, 0.05, 0.001)]
    assert_allclose(pvalues, pvalues[1])


@pytest.mark.parametrize("strays", [0, 1, 3])
@pytest.mark.parametrize("as_newdata", [False, True])
def test_groups_of_nearly_whole_clusters_get_the_warning_too(strays, as_newdata):
    site = np.repeat(np.arange(40), 10)
    positive = np.random.default_rng(0).binomial(3, np.where(site < 10, 0.45, 0.15))
    zone = np.where((site < 10) & (np.arange(400) >= strays), "a", "b")
    fit = pr.glm("~ (1 | site)", counted(size=10, pools=3, positive=positive, site=site, zone=zone))
    newdata = pd.DataFrame({"zone": ["a", "b"], "other": 1})
    with pytest.warns(pr.FitWarning, match="For zone='a'"):
        fit.average(newdata if as_newdata else None, by="zone")
    assert len(fit.average(newdata, by="other")) == 1


@pytest.mark.parametrize(("sensitivity", "positive"), [(0.95, 8), (0.85, 7), (0.85, 6)])
def test_clusters_whose_negatives_may_all_be_false_get_a_warning(sensitivity, positive):
    positives = np.r_[[positive] * 5, [0] * 25]
    data = counted(pr.Assay(sensitivity), size=25, pools=10, positive=positives, site=range(30))
    with pytest.warns(pr.FitWarning, match="may all have been infected"):
        pr.prevalence(data, cluster="site")


def test_retests_do_not_count_as_more_evidence_of_the_spread():
    row = np.arange(200)
    frame = pd.DataFrame({"pool": row // 5, "site": row // 20, "zone": row // 100})
    frame["result"] = frame.pool.isin([21, 25, 33])
    frame["retest"] = np.where(frame.result, row % 5 == 0, np.nan)
    uppers = []
    for retest in (None, "retest"):
        data = pr.PooledData.from_individuals(frame, pool="pool", result="result", retest=retest)
        with pytest.warns(pr.FitWarning, match="With 3 positive pool"):
            uppers.append(pr.prevalence(data, by="zone", cluster="site").upper[0])
    assert_allclose(*uppers)


def test_sandwich_errors_give_no_cluster_its_own_average():
    data = zones(np.random.default_rng(0).binomial(30, 0.2, 40))
    with pytest.raises(pr.DataError, match=r"add \(1 \| site\)"):
        pr.glm("~ 1", data, cluster="site").average(by="site", clusters="known")


def test_a_validated_assay_with_few_pools_gets_the_higher_of_two_peaks():
    size, pools, positive = np.array([[5, 100, 1, 25], [1, 3, 3, 3], [0, 1, 0, 3]])
    data = counted(pr.Assay(pr.Validated(19, 20)), size=size, pools=pools, positive=positive)
    risk, sensitivity = np.meshgrid(np.linspace(0.001, 0.3, 600), np.linspace(0.6, 0.99, 200))
    chance = sensitivity[..., None] * (1 - (1 - risk[..., None]) ** size)
    height = stats.binom.logpmf(positive, pools, chance).sum(axis=2)
    height += stats.binom.logpmf(19, 20, sensitivity)
    estimate = pr.prevalence(data, method="mle").estimate[0]
    assert_allclose(estimate, risk.flat[height.argmax()], rtol=0.02)
