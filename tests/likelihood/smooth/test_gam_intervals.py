"""The limits of `gam` that average over the penalty and over the scale of smoothness."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import poolreg as pr
from poolreg.likelihood.smooth import _averaging, _estimator
from tests.oracles.differences import jacobian
from tests.oracles.spline import penalty_matrix

GRID = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 100), "w": 0.5, "t": 0.0})


def dense_posterior(score, information, at, roughness, logs):
    """The log evidence, step and covariance, from a separate solve at each log penalty."""
    flat = linalg.null_space(roughness, 1e-10)
    rank = len(at) - flat.shape[1]
    values = linalg.eigvalsh(roughness)[-rank:]
    evidence, jeffreys, steps, covariances = [], [], [], []
    for penalty in np.exp(logs):
        covariance = np.linalg.inv(information + penalty * roughness)
        slope, hat = score - penalty * roughness @ at, covariance @ information
        evidence.append(
            slope @ covariance @ slope
            - penalty * at @ roughness @ at
            + np.log(penalty * values).sum()
            + np.linalg.slogdet(covariance)[1]
            + np.linalg.slogdet(flat.T @ information @ flat)[1]
        )
        jeffreys.append(np.sqrt(max(np.trace(hat @ hat) - flat.shape[1], 1e-30)))
        steps.append(covariance @ slope)
        covariances.append(covariance)
    log_weight = np.array(evidence) / 2 + np.log(jeffreys / np.sum(jeffreys))
    step, covariance = (np.average(v, 0, special.softmax(log_weight)) for v in (steps, covariances))
    # Twicing is the linear smoother (2 - hat) hat. Its error is noise, plus bias under the prior.
    hat, identity = covariance @ information, np.eye(len(at))
    gain, left = (2 * identity - hat) @ covariance, identity - hat
    error = gain @ information @ gain.T + left @ left @ covariance @ left.T
    return special.logsumexp(log_weight), step + covariance @ (score - information @ step), error


def largest_information(information, roughness):
    ratios = linalg.eigh(roughness, information, eigvals_only=True)
    return 1 / ratios[ratios > 1e-10 * ratios.max()].min()


def test_the_posteriors_match_dense_ones_in_the_values_at_the_knots(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.integers(0, 7, 6000) / 6, "z": rng.normal(1, 1, 6000)})
    frame["y"] = rng.random(6000) < (0.05 + (frame.x - 0.4) ** 2) * np.exp(0.2 * frame.z - 0.2)
    grids = []
    monkeypatch.setattr(
        _estimator, "average", lambda *a: grids.append(a[-1][0]) or _averaging.average(*a)
    )
    fit = pr.gam("~ z + s(x)", pr.PooledData.from_individuals(frame, pool=None, result="y"))
    knots, index = np.unique(frame.x, return_inverse=True)
    typical = pd.DataFrame({"x": knots, "z": frame.z.mean()})
    design = np.c_[np.eye(7)[index], frame.z - frame.z.mean()]
    risk, roughness = fit.predict(typical), np.pad(penalty_matrix(knots), (0, 1))
    eta, mean_slope = special.logit(risk), np.mean(risk * (1 - risk))

    def score(values):
        return (frame.y.to_numpy() - special.expit(design @ values)) @ design

    def level(eta):
        return special.expit(eta) / mean_slope + _averaging.BLEND * eta

    def rise(eta):
        return special.expit(eta) * special.expit(-eta) / mean_slope + _averaging.BLEND

    def score_on_risk(values):
        root = eta
        for _ in range(20):
            root = root - (level(root) - values[:-1]) / rise(root)
        return score(np.r_[root, values[-1]]) / np.r_[rise(root), 1]

    here, there = np.r_[eta, fit.params.z], np.r_[level(eta), fit.params.z]
    first, second = -jacobian(score, here), -jacobian(score_on_risk, there)
    shift = np.log(largest_information(second, roughness) / largest_information(first, roughness))
    on_link = dense_posterior(score(here), first, here, roughness, grids[0])
    on_risk = dense_posterior(score_on_risk(there), second, there, roughness, grids[0] + shift)

    found, rows = fit._average, fit._evaluate(fit._table(typical))[0]
    rows = rows.stored() @ rows.expand
    assert 0.05 < found.weight < 0.999
    assert special.logit(found.weight) == pytest.approx(on_risk[0] - on_link[0], abs=1e-4)
    for ours, (_, step, covariance), unit in [
        (found.on_link, on_link, np.ones(7)),
        (found.on_risk, on_risk, rise(eta)),
    ]:
        assert_allclose(rows @ ours.step, step[:7] / unit, atol=1e-5)
        expected = covariance[:7, :7] / np.outer(unit, unit)
        assert_allclose(rows @ ours.covariance @ rows.T, expected, atol=1e-6)


def study(risk, rng, n=6000):
    frame = pd.DataFrame({"x": rng.normal(0, 0.75, n), "w": rng.random(n), "t": 0.0})
    chance = np.minimum(risk(frame.x), 1)
    return pr.simulate(
        frame, chance, pr.protocols.MasterPool(5), assay=pr.Assay(0.9, 0.99), seed=rng
    )


@pytest.mark.parametrize("formula", ["~ s(x)", "~ s(w) + s(x)"])
def test_limits_hold_a_risk_that_dips_to_zero(formula):
    """Limits from the logit's scale alone hold about 80% of this curve."""
    rng, truth, shares = np.random.default_rng(0), GRID.x**2 / 8, []
    for _ in range(20):
        limits = pr.gam(formula, study(lambda x: x**2 / 8, rng)).predict_interval(GRID)
        shares.append(truth.between(limits.lower, limits.upper).mean())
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
