"""loglike, score and hessian, on the scale of params."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr


@cache
def people():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(50, 10, 3000), "z": rng.normal(size=3000)})
    frame = frame.assign(g=rng.integers(0, 7, 3000), pool=frame.index // 3)
    shared = rng.random(3000)
    for name in "a", "b":
        draw = np.where(rng.random(3000) < 0.6, shared, rng.random(3000))
        truth = pd.Series(draw < special.expit(frame.x / 8 - 8.5))
        of_pool = truth.groupby(frame.pool).max()
        frame[name] = (rng.random(1000) < np.where(of_pool, 0.9, 0.06))[frame.pool]
        frame[f"own_{name}"] = (rng.random(3000) < np.where(truth, 0.9, 0.06)).astype(float)
    return frame.assign(gappy=frame.x.where(rng.random(3000) < 0.8))


def records(names, accuracy=(0.9, 0.94)):
    frame, own = people().copy(), [f"own_{name}" for name in names]
    frame.loc[~frame[list(names)].any(axis=1), own] = np.nan
    return pr.PooledData.from_individuals(
        frame, pool="pool", result=list(names), retest=own, assay=pr.Assay(*accuracy)
    )


FITS = {
    "glm": lambda: pr.glm("~ C(g) + x + I(x**2)", records("a")),
    "accuracy": lambda: pr.glm("~ x", records("a", ("estimate", "estimate")), link="probit"),
    "gam": lambda: pr.gam("~ z + s(x)", records("a", ("estimate", 0.94))),
    "exact gam": lambda: pr.gam("~ z + s(x, knots='all')", records("a")),
    "missing": lambda: pr.glm_missing("~ gappy + z", records("a")),
    "gumbel": lambda: pr.multiplex_glm("~ x", records("ab", ("estimate", "estimate"))),
    "frank": lambda: pr.multiplex_glm("~ x", records("ab"), copula="frank"),
}


@pytest.mark.parametrize("name", FITS)
def test_values_and_derivatives(name):
    fit = pickle.loads(pickle.dumps(FITS[name]()))
    errors = fit.bse.to_numpy()
    assert fit.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-7)
    assert_allclose(fit.score(fit.params) * errors, 0, atol=1e-5)
    if "gam" not in name:
        assert_allclose(
            np.sqrt(np.diag(np.linalg.inv(-fit.hessian(fit.params)))), errors, rtol=1e-5
        )
    at = fit.params.to_numpy() + 0.1 * errors
    steps = np.diag(1e-5 * errors)
    slopes = [(fit.loglike(at + step) - fit.loglike(at - step)) / 2e-5 for step in steps]
    bends = [(fit.score(at + step) - fit.score(at - step)) / 2e-5 * errors for step in steps]
    assert_allclose(fit.score(at) * errors, slopes, rtol=1e-5, atol=1e-5)
    assert_allclose(fit.hessian(at) * np.outer(errors, errors), bends, rtol=1e-5, atol=1e-5)


def test_far_from_the_estimate_it_is_the_likelihood_of_the_pools():
    frame = people()
    data = pr.PooledData.from_individuals(frame, pool="pool", result="a", assay=pr.Assay(0.9, 0.94))
    clear = special.expit(2 - 0.03 * frame.x).groupby(frame.pool).prod()
    positive = 0.9 - 0.84 * clear
    right = np.log(np.where(frame.a[::3], positive, 1 - positive)).sum()
    fit = pr.glm("~ x", data)
    assert fit.loglike([-2, 0.03]) == pytest.approx(right, rel=1e-12)
    assert fit.loglike(pd.Series({"x": 0.03, "Intercept": -2})) == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "label", "value"),
    [
        ("accuracy", "sensitivity", 1.2),
        ("accuracy", "x", np.nan),
        ("missing", "sd[gappy]", -1),
        ("gumbel", ("copula", "delta"), 1.5),
    ],
)
def test_a_value_out_of_range_is_named(name, label, value):
    fit = FITS[name]()
    params = fit.params
    params[label] = value
    with pytest.raises(pr.DataError, match=f"cannot be {value}"):
        fit.loglike(params)


@pytest.mark.parametrize("params", [[1], "ab", pd.Series({"Intercept": 1, "y": 2}), [[1, 2]]])
def test_other_things_than_params_are_refused(params):
    with pytest.raises(pr.DataError, match="a number for each of"):
        pr.glm("~ x", records("a")).score(params)


def test_refits_do_not_keep_their_objectives():
    fit = FITS["accuracy"]()
    assert fit.bootstrap(2, seed=0)._refits[0]._surface is None
    assert fit.select().bootstrap(2, seed=0)._refits[0]._shrunk._surface is None
