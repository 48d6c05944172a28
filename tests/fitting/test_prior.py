"""Posterior modes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import poolreg as pr
from poolreg.cli import main
from poolreg.fitting._densities import COEFFICIENT, SPREAD, Density
from tests.oracles.differences import jacobian


def traps(assay=None, n=240):
    """Species a has no positive pool."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({
        "species": rng.choice(list("abcdef"), n), "zone": rng.choice(list("uvw"), n),
        "heat": rng.normal(20, 4, n), "size": rng.integers(1, 30, n), "trap": np.arange(n) % 20,
    })  # fmt: skip
    eta = -3.6 + 0.1 * (frame.heat - 20) + rng.normal(0, 1, 20)[frame.trap]
    risk = special.expit(eta) * (frame.species != "a")
    frame["result"] = rng.random(n) > (1 - risk) ** frame["size"]
    return pooled(frame, assay)


def pooled(frame, assay=None):
    return pr.PooledData.from_pools(frame, size="size", result="result", assay=assay or pr.Assay())


def assert_mode(fit, log_prior):
    """The posterior is level there, and its curvature gives the covariance."""
    at = fit.params.to_numpy()
    slope = jacobian(log_prior, at)
    assert_allclose((fit.score(at) + slope) * fit.bse, 0, atol=1e-3)
    bend = fit.hessian(at) + jacobian(lambda x: jacobian(log_prior, x), at)
    assert_allclose(np.sqrt(np.diagonal(np.linalg.inv(-bend))), fit.bse, rtol=5e-3)
    assert_allclose(fit.llf, fit.loglike(at), atol=1e-4)


@pytest.mark.parametrize("random", ["", " + (1 | trap)", " + (1 | trap) + (1 | size)"])
def test_the_weak_prior_is_as_stated(random):
    data = traps()
    fit, frame = pr.glm("~ species + heat" + random, data, prior="weak"), data.frame
    people = frame.loc[frame.index.repeat(frame["size"])]
    shares = people.species.value_counts(normalize=True).sort_index().to_numpy()
    mean, sd = people.heat.mean(), people.heat.std(ddof=0)

    def log_prior(x):
        levels = np.r_[0, x[1:6]]
        effects = np.r_[levels - levels.mean(), x[6] * sd, x[7:]]
        level = x[0] + shares @ levels + x[6] * mean
        return -(effects @ effects) / 2 / 2.5**2 - level**2 / 2 / 10**2

    if fit.params.iloc[-1] == 0:  # a standard deviation, which then has no standard error
        at = fit.params.to_numpy()
        assert_allclose((fit.score(at) + jacobian(log_prior, at))[:-1], 0, atol=5e-3)
    else:
        assert_mode(fit, log_prior)
    assert fit.converged and "weak" in fit.summary().facts["prior"]


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("~ species + heat", "~ 0 + species + I(1e9 + 1e4 * heat)"),
        ("~ species * heat", "~ I(32 + 1.8 * heat) * C(species, contr.treatment('d'))"),
        ("~ species * zone", "~ C(zone, contr.sum) * C(species, contr.treatment('c'))"),
        ("~ species * zone", "~ 0 + zone:species"),
        ("~ zone / heat", "~ heat * zone"),
        ("~ heat + offset(log(size))", "~ heat + offset(log(1000 * size))"),
    ],
)
def test_it_depends_on_no_unit_or_coding(formula, same):
    one, other = (pr.glm(each, traps(), prior="weak") for each in (formula, same))
    assert_allclose(one.predict_interval(), other.predict_interval(), rtol=1e-6)


def test_nor_on_the_layout():
    frame = traps().frame.rename_axis("pool").reset_index()
    people = frame.loc[frame.index.repeat(frame["size"])]
    data = pr.PooledData.from_individuals(people, pool="pool", result="result")
    fits = [pr.glm("~ species + heat", each, prior="weak") for each in (data, traps())]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-6)


@pytest.mark.parametrize(
    "spread",
    [None, stats.halfnorm(scale=0.3), stats.gamma(3, scale=0.2), stats.lognorm(0.5, scale=0.4)],
    ids=["none", "halfnorm", "gamma", "lognorm"],
)
def test_priors_by_name(spread):
    prior = {
        "Intercept": stats.t(3, -5, 2),
        "heat": stats.norm(loc=0.05, scale=0.02),
        "sensitivity": stats.beta(45, 6),
    } | ({"sd[trap]": spread} if spread else {})
    formula = "~ heat" + " + (1 | trap)" * bool(spread)
    fit = pr.glm(formula, traps(pr.Assay("estimate", 1)), prior=prior)
    assert_mode(fit, lambda x: sum(d.logpdf(v) for d, v in zip(prior.values(), x, strict=True)))
    assert "heat ~ norm(loc=0.05, scale=0.02)" in fit.summary().facts["prior"]


@pytest.mark.parametrize("family", COEFFICIENT + SPREAD)
def test_densities(family):
    frozen = getattr(stats, family)(*[2.5] * getattr(stats, family).numargs, scale=1.7)
    density = Density.read("x", frozen, (family,))
    assert_allclose(density(0.8)[0] - density(3)[0], frozen.logpdf(0.8) - frozen.logpdf(3))
    slopes = jacobian(lambda x: density(x[0])[:2], [0.8])[:, 0]
    assert_allclose(slopes * [1, -1], density(0.8)[1:], rtol=1e-7)


@pytest.mark.parametrize("wrong", [0, 3])
def test_a_beta_prior_is_a_validation_study(wrong):
    prior = {"sensitivity": stats.beta(41, wrong + 1)}
    fit = pr.glm("~ 1", traps(pr.Assay("estimate", 1), n=80), prior=prior)
    same = pr.glm("~ 1", traps(pr.Assay(pr.Validated(40, 40 + wrong), 1), n=80))
    assert_allclose(fit.conf_int(), same.conf_int(), rtol=1e-5)


@pytest.mark.parametrize("random", ["", " + (1 | trap)"])
def test_separation_suggests_it(random):
    with pytest.warns(pr.FitWarning, match='Give prior="weak"'):
        pr.glm("~ species" + random, traps())


def test_separation_beside_a_prior_suggests_more():
    with pytest.warns(pr.FitWarning, match=r'a prior too, or use prior="weak"\.$'):
        pr.glm("~ species + heat", traps(), prior={"heat": stats.norm()})


@pytest.mark.parametrize("random", ["", " + (1 | trap)"])
def test_an_empty_cell_has_a_posterior(random):
    """It is the limit of a cell whose one pool says nothing, here for its offset."""
    frame = traps().frame.assign(shift=0.0)
    empty = np.flatnonzero((frame.species == "b") & (frame.zone == "v"))
    frame.loc[empty, ["result", "shift", "size"]] = False, -30.0, 1
    formula, new = "~ species * zone + offset(shift)" + random, frame.assign(shift=0.0)
    fit, near = (pr.glm(formula, pooled(frame.drop(empty[k:])), prior="weak") for k in (0, 1))
    assert fit.converged
    assert_allclose(fit.predict_interval(new), near.predict_interval(new), rtol=5e-3)


@pytest.mark.parametrize("positive", [False, True])
def test_results_that_are_all_alike_have_a_posterior(positive):
    data = pooled(traps().frame.assign(result=positive))
    fit = pr.glm("~ 1", data, prior="weak")
    assert_mode(fit, lambda x: -(x[0] ** 2) / 2 / 10**2)
    with pytest.warns(pr.FitWarning, match="for everyone rest on the prior"):
        fit.bootstrap(2, seed=0)


def test_flat_priors_identify_nothing():
    with pytest.raises(pr.DataError, match="cannot identify 'heat' and"):
        pr.glm("~ heat + I(2 * heat)", traps(), prior={"Intercept": stats.norm(-4, 2)})


def test_resamples_warn_only_where_the_prior_leads():
    assert not pr.glm("~ zone + heat", traps(), prior="weak").bootstrap(2, seed=0).summary().notes
    assert not pr.glm("~ zone + heat", traps(), prior="weak", cluster="trap").summary().notes
    tight = pr.glm("~ zone + heat", traps(), prior={"heat": stats.norm(0.1, 0.005)})
    with pytest.warns(pr.FitWarning, match="for 'heat' rest on the prior"):
        assert tight.bootstrap(2, seed=0).summary().notes


def test_the_command(tmp_path, capsys):
    traps().frame.to_csv(path := tmp_path / "a.csv", index=False)
    columns = ["--size", "size", "--result", "result"]
    assert not main(["glm", str(path), *columns, "--formula", "~ species", "--prior", "weak"])
    assert "posterior mode" in capsys.readouterr().out


def test_what_follows_from_a_fit():
    fit = pr.glm("~ species + heat", traps(), prior="weak")
    profile, wald = fit.conf_int(method="profile"), fit.conf_int()
    assert_allclose(profile.loc["heat"], wald.loc["heat"], atol=0.003)
    assert np.isfinite(profile).all(axis=None) and profile.iloc[1, 1] > wald.iloc[1, 1]
    with pytest.warns(pr.FitWarning, match=r"'species\[a\]' rest on the prior.*sample"):
        assert fit.bootstrap(10, seed=0).n_failed == 0
    assert pickle.loads(pickle.dumps(fit)).loglike(fit.params) == pytest.approx(fit.llf)
    with pytest.warns(pr.FitWarning, match=r"all alike for 'species\[a\]'.*\(1 \| trap\)"):
        clustered = pr.glm("~ species + heat", traps(), prior="weak", cluster="trap")
    assert_allclose(clustered.bse, fit.bse, rtol=0.5)
    plain = pr.glm("~ 1", traps())
    for member in (
        lambda: fit.aic,
        lambda: fit.bic,
        fit.select,
        lambda: fit.lr_test(plain),
        lambda: pr.glm("~ heat + zone", traps()).lr_test(pr.glm("~ 1", traps(), prior="weak")),
    ):
        with pytest.raises(pr.DataError, match="no meaning under a prior"):
            member()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("strong", 'must be "weak"'),
        ({}, 'must be "weak"'),
        ({"hot": stats.norm()}, "no such parameter"),
        ({"specificity": stats.beta(9, 1)}, 'mark it "estimate"'),
        ({"heat": stats.norm}, "frozen"),
        ({"heat": stats.beta(2, 2)}, "norm or t or cauchy"),
        ({"heat": stats.norm(0, -1)}, "positive"),
        ({"heat": stats.norm([0, 1], 1)}, "one finite number"),
        ({"sensitivity": stats.beta(9, 0.5)}, "needs a mode"),
        ({"sd[trap]": stats.halfnorm(1)}, "must start at 0"),
        ({"cor[zone]": stats.halfnorm()}, "correlated"),
    ],
    ids=range(11),
)
def test_bad_priors(prior, message):
    data = traps(pr.Assay(pr.Validated(9, 10), 1))
    with pytest.raises(pr.DataError, match=message):
        pr.glm("~ heat + (1 | trap) + (1 + heat | zone)", data, prior=prior)


def test_chicago_has_limits_for_every_species(shared):
    frame = shared("data/chicago_west_nile.csv").assign(year=lambda f: f.Date.str[:4])
    data = pr.PooledData.from_pools(frame, size="NumMosquitos", result="WnvPresent")
    fit = pr.glm("~ Species + C(year)", data, prior="weak")
    limits = fit.predict_interval(pd.DataFrame({"Species": frame.Species.unique(), "year": "2013"}))
    assert fit.bse.max() < 4
    assert (limits.lower > 1e-7).all() and (limits.upper < 0.5).all()
    caught = frame.groupby("Species", sort=False).NumMosquitos.sum().to_numpy()
    assert (limits.upper[caught > 100] < 0.1).all()
    assert pr.glm("~ Species * C(year)", data, prior="weak").bse.max() < 6
