"""The limits of `gam`, which allow for unknown penalties and keep to what the likelihood allows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr
from poolreg.fitting.penalties._quadratic import Quadratic, Slice

GRID = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 100), "w": 0.5, "t": 0.0})


@pytest.mark.parametrize("j", range(3))
def test_a_slice_matches_a_separate_solve_at_each_penalty(j):
    """The first two penalties overlap, as those of a tensor product do."""
    rng = np.random.default_rng(j)
    root, pull, logs = rng.normal(size=(9, 14)), 3 * rng.normal(size=9), rng.normal(size=3)
    roughness = rng.gamma(1, size=(3, 9)) * [
        [0, 1, 1, 1, 1, 0, 0, 0, 0],
        [0, 0, 0, 1, 1, 1, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 1, 1, 1],
    ]

    def solve(log):
        penalties = np.exp(np.where(np.arange(3) == j, log, logs))
        diagonal = penalties @ roughness
        covariance = np.linalg.inv(root @ root.T + np.diag(diagonal))
        mode, volume = covariance @ pull, np.linalg.slogdet(covariance)[1]
        left = (np.diag(1 / diagonal[1:]) - covariance[1:, 1:]) * penalties[j] * roughness[j, 1:]
        evidence = (pull @ mode + np.log(diagonal[1:]).sum() + volume) / 2
        return mode, covariance, evidence, np.sqrt(np.trace(left @ left))

    grid, here = np.linspace(-4, 8, 60), solve(logs[j])
    modes, _, evidence, jeffreys = map(np.array, zip(*map(solve, grid), strict=True))
    section = Slice(Quadratic(roughness, logs, *here[:2]), j, grid)
    best, weight = section.best(), special.softmax(evidence + np.log(jeffreys))
    mode, covariance, top, _ = solve(best.logs[j])
    assert top >= evidence.max()
    assert_allclose(best.mode, mode)
    assert_allclose(best.covariance, covariance, atol=1e-12)
    median, move, spread = section.averaged()
    assert median == pytest.approx(grid[np.searchsorted(np.cumsum(weight), 0.5)], abs=0.21)
    assert_allclose(here[0] + move, weight @ modes)
    assert_allclose(spread, np.cov(modes.T, aweights=weight, bias=True), atol=1e-10)


def test_limits_respect_negative_pools_on_the_hiv_survey(shared):
    """Of 26 women aged 33 to 37, 22 are in negative pools. The curvature alone allows 0.9."""
    frame = shared("data/hivsurv.csv").rename(columns={"PAR.": "PAR"})
    data = pr.PooledData.from_individuals(frame, pool="gnum", result="groupres")
    fit, new = pr.gam("~ s(AGE)", data), {"AGE": [33, 35, 37, 40]}
    upper = fit.predict_interval(new).upper
    assert upper.between(0.05, 0.35).all()
    assert_allclose(fit.average(new, by="AGE").upper, upper, rtol=1e-6)
    assert fit.contrast("AGE", values=[22, 35]).upper[0] < 0.1
    # The likelihood accepts 2% for every woman whose fitted risk is lower.
    older = {"AGE": [35, 36, 40], "PAR": [4, 5, 5]}
    assert (pr.gam("~ te(AGE, PAR)", data).predict_interval(older).upper > 0.02).all()


@pytest.mark.parametrize("high", [False, True])
@pytest.mark.parametrize("formula", ["~ s(x)", "~ s(x, by=C(w > 0.5))", "~ te(x, w, k=(10, 3))"])
def test_limits_over_a_stretch_with_one_result_stay_near_it(formula, high):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, 2000), "w": rng.random(2000)})
    frame["y"] = (rng.random(2000) < 0.4 * (frame.x.abs() < 0.5)) != high
    fit = pr.gam(formula, pr.PooledData.from_individuals(frame, pool=None, result="y"))
    limits = fit.predict_interval(frame[frame.x.abs().between(1, 1.8)])
    assert (1 - limits.lower if high else limits.upper).max() < 0.1


def test_widths_on_chicago_are_near_those_of_mgcv(shared, expected):
    frame, right = shared("data/chicago_west_nile.csv"), expected["gam_chicago"]
    frame["week"] = pd.to_datetime(frame.Date).dt.day_of_year / 7
    data = pr.PooledData.from_pools(frame, size="NumMosquitos", result="WnvPresent")
    limits = pr.gam("~ s(week)", data, link="cloglog").predict_interval({"week": right["week"]})
    reach = 1.96 * np.divide(right["standard_error"], right["prevalence"])
    theirs = 2 * np.sinh(reach) * right["prevalence"]
    assert 1 < np.median((limits.upper - limits.lower) / theirs) < 1.15


def study(risk, rng, n=6000):
    frame = pd.DataFrame({"x": rng.normal(0, 0.75, n), "w": rng.random(n), "t": 0.0})
    chance = np.minimum(risk(frame.x), 1)
    return pr.simulate(
        frame, chance, pr.protocols.MasterPool(5), assay=pr.Assay(0.9, 0.99), seed=rng
    )


@pytest.mark.parametrize("formula", ["~ s(x)", "~ s(w) + s(x)"])
def test_limits_hold_a_risk_that_dips_to_zero(formula):
    """Where it exceeds 1%. No curve that is smooth as a logit reaches zero."""
    rng, truth, shares = np.random.default_rng(0), GRID.x**2 / 8, []
    for _ in range(20):
        limits = pr.gam(formula, study(lambda x: x**2 / 8, rng)).predict_interval(GRID)
        shares.append(truth.between(limits.lower, limits.upper)[truth > 0.01].mean())
    assert np.mean(shares) > 0.89


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("risk", [lambda x: x**2 / 8, lambda x: 0.3 * (x > 0.5), np.cos])
def test_limits_are_nested_and_inside_the_unit_interval(risk, link):
    data = study(lambda x: np.abs(risk(x)) / 3, np.random.default_rng(1))
    fit, wide = pr.gam("~ s(x)", data, link=link), GRID.assign(x=1.5 * GRID.x)
    inner, outer = (fit.predict_interval(wide, alpha) for alpha in (0.2, 0.01))
    assert_allclose(inner.estimate, fit.predict(wide))
    ladder = np.c_[outer.lower, inner.lower, inner.estimate, inner.upper, outer.upper]
    assert (np.diff(ladder) >= 0).all() and (ladder >= 0).all() and (ladder <= 1).all()
    assert (inner.lower[inner.estimate > 1e-4] > 0).all()


def test_limits_ignore_the_direction_of_the_link_and_a_constant_offset():
    data = study(lambda x: x**2 / 8, np.random.default_rng(2))
    plain = pr.gam("~ w + s(x)", data).predict_interval(GRID)
    falling = pr.gam("~ w + s(x)", data, link=pr.Link(lambda eta: special.expit(-eta)))
    assert_allclose(falling.predict_interval(GRID), plain, atol=1e-4)
    shifted = pr.gam("~ w + s(x) + offset(t + 3)", data)
    assert_allclose(shifted.predict_interval(GRID), plain, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_limits_ignore_the_order_of_the_rows(seed):
    """With few pools the information is not concave, and is mended."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(0, 0.75, 2500), "w": rng.random(2500)})
    frame["pool"] = frame.index // 5
    frame["y"] = (np.bincount(frame.pool, rng.random(2500) < frame.x**2 / 8) > 0)[frame.pool]
    first, second = (
        pr.PooledData.from_individuals(rows, pool="pool", result="y", assay=pr.Assay(0.9, 0.98))
        for rows in (frame, frame.sample(frac=1, random_state=0))
    )
    limits = [pr.gam("~ w + s(x)", data).predict_interval(GRID) for data in (first, second)]
    assert_allclose(*limits, atol=1e-5)
