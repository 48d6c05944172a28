"""The partly linear and single-index models, on positive and negative results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import poolreg as pr
from benchmarks.accuracy import semiparametric as cases
from poolreg.results._repeat import repeat
from tests.oracles.smoothing import smooth, smooth_without_own_pool


def small(n=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "pool": np.arange(n) // 2})
    frame["r"] = (np.bincount(frame.pool, rng.random(n) < 0.1 + 0.3 * frame.z) > 0)[frame.pool]
    return frame, pr.PooledData.from_individuals(frame, pool="pool", result="r")


def test_partly_linear_is_robinsons_estimator():
    frame, data = small()
    x, z, pool = (frame[name].to_numpy() for name in ("x", "z", "pool"))
    response = 1 - (1 - frame.r.to_numpy()) / np.sqrt(1 - frame.r.mean())
    left, right = (v - smooth_without_own_pool(x, v, pool, 0.2) for v in (response, z))
    slope = left @ right / (right @ right)
    fit = pickle.loads(pickle.dumps(pr.local_polynomial("~ x", data, linear="~ z", bandwidth=0.2)))
    assert fit.params["z"] == pytest.approx(slope, rel=1e-5)
    assert_allclose(
        fit.predict(), (smooth(x, response - slope * z, x, 0.2) + slope * z).clip(0), atol=1e-5
    )
    assert fit.bse["z"] == pytest.approx(fit.bootstrap(200, seed=0).bse["z"], rel=0.15)
    assert "Linear terms" in fit.summary().tables and fit.wald_test("z").df == 1
    assert fit.prevalence_between(0, 1) == pytest.approx(fit.predict().mean())
    assert len(fit.plot(ax=Figure().subplots(2))) == 2


@pytest.mark.parametrize("setting", cases.SETTINGS)
def test_partly_linear_is_unbiased_with_honest_errors(setting):
    errors, bse = np.swapaxes(repeat(cases.study, 40, cases.partly_linear, setting, seed=1), 0, 1)
    assert (np.abs((errors / bse).mean(axis=0)) < 0.55).all() and 0.75 < (errors / bse).std() < 1.25


@pytest.mark.parametrize("setting", cases.SETTINGS)
def test_single_index_of_risk(setting):
    fit, truth = cases.single_index(setting, np.random.default_rng(0))
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all() and np.abs(
        fit.params - truth
    ).max() < 0.2
    curve = fit.curve([-1, 0, 1.25])
    assert_allclose(curve.estimate, [0.013, 0.033, 0.16], atol=0.04)
    assert curve.lower.min() >= 0 and np.isnan(fit.sigma)


def test_the_bootstrap_draws_a_band_against_the_index():
    fit = cases.single_index("imperfect assay", np.random.default_rng(0))[0]
    resampled = fit.bootstrap(30, seed=0)
    band, own = resampled.curve([0, 1]), fit.curve([0, 1])
    assert_allclose(band.upper - band.lower, own.upper - own.lower, rtol=0.5)
    assert ((band.lower < own.estimate) & (own.estimate < band.upper)).all()
    ax = resampled.plot(Figure().add_subplot())
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert ax.get_xlabel() == "index" and top == pytest.approx(resampled.curve().upper.max())


def test_hidden_specimens_that_depend_on_a_covariate():
    frame = small(6000)[0]
    frame["n"] = (frame.z > 0.3).groupby(frame.pool).transform("sum")
    data = pr.PooledData.from_individuals(
        frame.assign(r=frame.r.where(frame.n > 0)), pool="pool", result="r", n_specimens="n"
    )
    with pytest.warns(pr.FitWarning, match="some values of z.*specimen="):
        pr.local_polynomial("~ x", data, linear="~ z")


@pytest.mark.parametrize(
    ("linear", "message"),
    [("~ I(x**2)", "already allows"), ("~ twin", "determine 'twin'"), ("~ 1", "needs a covariate"),
     ("~ s(z)", "cannot use"), ("~ z + I(2 * z)", "collinear"),
     ("~ 0 + z", "carries the level"), (3, "is text")],
)  # fmt: skip
def test_bad_linear_terms(linear, message):
    frame = small()[0].eval("twin = 2 * x")
    with pytest.raises(pr.DataError, match=message):
        pr.local_polynomial(
            "~ x", pr.PooledData.from_individuals(frame, pool="pool", result="r"), linear=linear
        )
