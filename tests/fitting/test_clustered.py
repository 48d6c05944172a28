"""Sandwich errors, resamples of clusters, and prevalence over clusters."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import poolreg as pr
from poolreg.cli import main
from poolreg.data._clusters import DRAW
from poolreg.data._resample import resample, whole_clusters
from tests.oracles.sandwich import corrected_scores, for_individuals


@cache
def traps():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(900) // 30, "size": 10, "x": rng.normal(size=900)})
    frame = frame.assign(village=frame.site // 3, zone=frame.site % 2)
    risk = special.expit(0.5 * frame.x - 3.5 + rng.normal(0, 0.9, 30)[frame.site])
    return frame.assign(result=(rng.random(900) < 1 - (1 - risk) ** 10).astype(int))


def pools(frame=None):
    return pr.PooledData.from_pools(
        traps() if frame is None else frame, size="size", result="result"
    )


def people(assay, shuffled=False):
    frame = traps().loc[np.repeat(np.arange(900), 4)].reset_index(drop=True)
    rng = np.random.default_rng(1)
    frame["pool"] = (rng.permutation(3600) if shuffled else np.arange(3600)) // 4
    y = pd.Series(rng.random(3600) < special.expit(frame.x - 2.5 + np.sin(frame.site)))
    frame["r"] = (rng.random(900) < np.where(y.groupby(frame.pool).max(), 0.9, 0.05))[frame.pool]
    frame["own"] = np.where(frame.r, rng.random(3600) < np.where(y, 0.9, 0.05), np.nan)
    return frame, lambda rows: pr.PooledData.from_individuals(
        rows, pool="pool", result="r", retest="own", assay=assay
    )


@pytest.mark.filterwarnings("ignore:Positives clump")
def test_the_sandwich_is_made_of_each_clusters_score():
    frame, build = people(pr.Assay("estimate", 0.95))
    frame["g"] = frame.index % 7
    plain, fit = (pr.glm("~ C(g) + x", build(frame), cluster=c) for c in (None, "village"))
    with warnings.catch_warnings(action="ignore"):
        parts = [pr.glm("~ C(g) + x", build(own)) for _, own in frame.groupby("village")]
    scores, bread = np.array([part.score(plain.params) for part in parts]), plain.cov_params()
    assert_allclose(fit.params, plain.params)
    columns, risk = np.c_[np.ones(3600), np.eye(7)[frame.g, 1:], frame.x], plain.predict()
    scores[:, :8] = corrected_scores(scores[:, :8], columns, risk * (1 - risk), frame.village)
    scores[:, 8] *= np.sqrt(10 / 9)
    assert_allclose(
        fit.cov_params(), bread @ scores.T @ scores @ bread.to_numpy(), rtol=1e-5, atol=1e-9
    )
    with pytest.raises(pr.DataError, match="ignores cluster="):
        fit.lr_test(pr.glm("~ x", fit.data))


def degrees_of_freedom(fit, name):
    multiple = (fit.conf_int().loc[name, 1] - fit.params[name]) / fit.bse[name]
    return optimize.brentq(lambda df: stats.t.isf(0.025, df) - multiple, 0.5, 1e4)


@pytest.mark.parametrize("exposed", [3, 5, 20])
@pytest.mark.parametrize("formula", ["~ arm", "~ arm + x"])
def test_individuals_have_bell_and_mccaffreys_sandwich(formula, exposed):
    rng = np.random.default_rng(exposed)
    site = np.repeat(np.arange(40), rng.integers(10, 40, 40))
    frame = pd.DataFrame(
        {"site": site, "arm": 1.0 * (site < exposed), "x": rng.normal(size=len(site))}
    )
    frame["y"] = rng.random(len(site)) < special.expit(frame.x - 1 + rng.normal(0, 0.5, 40)[site])
    data = pr.PooledData.from_individuals(frame, pool=None, result="y")
    fit = pr.glm(formula, data, cluster="site")
    columns = np.c_[np.ones(len(site)), frame[fit.params.index[1:]]]
    covariance, df = for_individuals(columns, frame.y.to_numpy(), fit.predict(), site)
    assert_allclose(fit.bse, np.sqrt(np.diagonal(covariance)), rtol=1e-3)
    found = np.array([degrees_of_freedom(fit, name) for name in fit.params.index])
    assert (found < 1.001 * df).all() and (found > 0.9 * df).all()  # ours take a short cut
    assert fit.wald_test("arm").pvalue == pytest.approx(fit.pvalues["arm"])
    assert found[1] < 1.5 * exposed or exposed == 20


def test_a_straight_gam_has_the_glms_sandwich():
    straight = pr.gam("~ zone + s(x)", pools(), penalty=1e12, cluster="site")
    line = pr.glm("~ zone + x", pools(), cluster="site")
    assert straight.bse["zone"] == pytest.approx(line.bse["zone"], rel=1e-5)
    assert_allclose(straight.predict_interval(), line.predict_interval(), rtol=1e-4)


def test_a_resample_is_the_fit_to_whole_clusters():
    data = pools()
    copy = resample(data, np.random.default_rng(0), whole_clusters(data, "site", 5))
    drawn = copy.frame.groupby(DRAW).site.first()
    assert len(drawn) == 30 > drawn.nunique()
    by_hand = pools(pd.concat(traps()[traps().site == site] for site in drawn))
    assert_allclose(pr.glm("~ x", copy).params, pr.glm("~ x", by_hand).params, rtol=1e-9)
    fit, plain = pr.glm("~ zone", data, cluster="site"), pr.glm("~ zone", data)
    resampled = fit.bootstrap(40, seed=0)
    assert_allclose(resampled.samples, plain.bootstrap(40, seed=0, cluster="site").samples)
    assert (resampled.bse > 1.3 * plain.bse).all()


def test_a_moment_estimator_resamples_clusters():
    frame, _ = people(pr.Assay())
    frame["z"] = np.random.default_rng(2).normal(size=3600)
    data = pr.PooledData.from_individuals(frame, pool="pool", result="r", assay=pr.Assay(0.9, 0.95))
    fit = pr.local_polynomial("~ z", data, bandwidth=3)
    bands = [
        fit.bootstrap(60, seed=0, cluster=c).predict_interval({"z": [0]}) for c in (None, "site")
    ]
    narrow, wide = (band.upper[0] - band.lower[0] for band in bands)
    assert wide > 1.2 * narrow


def test_pools_that_mix_clusters_are_refused():
    frame, build = people(pr.Assay(0.9, 0.95), shuffled=True)
    for call in (
        lambda: pr.glm("~ x", build(frame), cluster="site"),
        lambda: pr.gam("~ s(x)", build(frame), cluster="site"),
        lambda: pr.glm("~ x", build(frame)).bootstrap(5, cluster="site"),
    ):
        with pytest.raises(pr.DataError, match=r"pool \d+ mixes.*\(1 \| site\)"):
            call()


def test_a_stratum_without_positives_has_a_wider_upper_limit():
    frame = traps().assign(result=lambda f: f.result * f.zone)
    table, plain = (pr.prevalence(pools(frame), by="zone", cluster=c) for c in ("site", None))
    effect = stats.norm(0, table["sd[site]"][0])

    def over_sites(function):
        return integrate.quad(lambda e: function(e) * effect.pdf(e), -12, 12)[0]

    def gap(a):
        return np.log(over_sites(lambda e: special.expit(-a - e) ** 300)) - 300 * np.log1p(
            -plain.upper[0]
        )

    a = optimize.brentq(gap, -12, -3)
    assert table.estimate[0] == table.lower[0] == 0 and table.upper[0] > plain.upper[0]
    assert table.upper[0] == pytest.approx(over_sites(lambda e: special.expit(a + e)), rel=1e-5)
    with pytest.warns(pr.FitWarning, match="spread between clusters is unknown"):
        assert 0 < pr.prevalence(pools(traps().assign(result=0)), cluster="site").upper[0] < 1e-3


def test_the_command(tmp_path):
    traps().to_csv(tmp_path / "in.csv", index=False)
    options = ["--size", "size", "--result", "result", "--cluster", "site", "--output"]
    assert main(["prevalence", str(tmp_path / "in.csv"), *options, str(tmp_path / "out.csv")]) == 0
    assert_allclose(pd.read_csv(tmp_path / "out.csv"), pr.prevalence(pools(), cluster="site"))


@pytest.mark.parametrize(
    ("formula", "cluster"), [("~ x + I(site == 6)", "site"), ("~ x + I(site == 6)", "village")]
)
def test_a_term_that_rests_on_one_cluster_gets_a_warning(formula, cluster):
    with pytest.warns(pr.FitWarning, match="site == 6.* one or two clusters"):
        pr.glm(formula, pools(), cluster=cluster)
    with pytest.warns(pr.FitWarning) as caught:
        pr.glm(formula, pools()).bootstrap(10, seed=0, cluster=cluster)
    assert "one or two clusters" in str(caught[0].message)


def test_several_columns_and_too_many_constraints_are_refused():
    for call in (
        pr.glm("~ x", pools()).bootstrap,
        lambda cluster: pr.glm("~ x", pools(), cluster=cluster),
    ):
        with pytest.raises(pr.DataError, match="outermost"):
            call(cluster=["village", "site"])
    fit = pr.glm("~ C(day)", pools(traps().assign(day=np.arange(900) % 12)), cluster="village")
    with pytest.raises(pr.DataError, match="too few to test 11"):
        fit.wald_test("C(day)")
