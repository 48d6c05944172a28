"""Factors that reach the core as an index, against the same columns written out in full."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import poolreg as pr
from poolreg.fitting import _design

P = pr.protocols


def people(n=6000, levels=24, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(0, levels, n)})
    frame = frame.assign(h=rng.integers(0, 6, n), b=rng.choice(["u", "v"], n))
    frame["when"] = 1.7e9 + 3e4 * rng.normal(size=n)
    risk = special.expit(0.6 * frame.x + 0.3 * np.sin(frame.g) - 1.6)
    return frame.assign(y=(rng.random(n) < risk).astype(int))


def pooled(frame, protocol=None, assay=None):
    return pr.simulate(
        frame, "y", protocol or P.Dorfman(3), assay=assay or pr.Assay(0.95, 0.98), seed=1
    )


def assert_as_in_full(monkeypatch, estimator, formula, data, **options):
    monkeypatch.setattr(_design, "SMALL", 0)
    sparse = estimator(formula, data, **options)
    monkeypatch.setattr(_design, "FEW_COLUMNS", 10**6)
    full = estimator(formula, data, **options)
    assert (
        len(sparse._predictor.scaling.sparse) > len(full._predictor.scaling.sparse)
        and sparse.converged
    )
    assert sparse.params.index.equals(full.params.index)
    assert_allclose((sparse.params - full.params) / full.bse, 0, atol=1e-6)
    assert_allclose(sparse.bse, full.bse, rtol=1e-6)
    assert_allclose(sparse.llf, full.llf, rtol=1e-10)
    assert_allclose(sparse.predict_interval(), full.predict_interval(), atol=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "~ x + C(g)",
        "~ C(g) + C(h) + x + b",
        "~ 0 + C(g) + offset(x / 2)",
        "~ C(g) * when",
        "~ C(g) / when",
        "~ when + C(g):x",
        "~ 0 + C(g) + C(g):I(x * 1e-12)",
        "~ C(g) * b + x",
        "~ C(g, Sum) * when",
        "~ C(g, Treatment(7)) + C(h, Helmert)",
    ],
)
def test_any_formula(monkeypatch, formula):
    assert_as_in_full(monkeypatch, pr.glm, formula, pooled(people()))


@pytest.mark.parametrize(
    "protocol", [P.MasterPool(2), P.Dorfman(5), P.Hierarchical([8, 4, 1]), P.Array(3, 4)]
)
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_any_protocol(monkeypatch, simd, protocol, link):
    data = pooled(people(), protocol)
    assert_as_in_full(monkeypatch, pr.glm, "~ C(h) + C(g) * x", data, link=link)


def test_estimated_accuracy(monkeypatch):
    frame = people(12_000).assign(pool=lambda f: f.index // 3)
    rng = np.random.default_rng(3)

    def shown(truth):
        return rng.random(len(truth)) < np.where(truth, 0.9, 0.05)

    frame["result"] = shown(frame.groupby("pool").y.max())[frame.pool]
    frame["again"] = pd.Series(shown(frame.y), dtype=float).where(frame.result)
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="result", retest="again", assay=pr.Assay("estimate", "estimate")
    )
    assert_as_in_full(monkeypatch, pr.glm, "~ C(g) + x", data)


@pytest.mark.parametrize("formula", ["~ C(g) + s(x)", "~ C(g) * when + s(x, knots=90)"])
@pytest.mark.parametrize("protocol", [P.Dorfman(3), P.Array(3, 3)])
def test_beside_a_smooth(monkeypatch, formula, protocol):
    assert_as_in_full(monkeypatch, pr.gam, formula, pooled(people(), protocol), penalty=5.0)


@pytest.mark.parametrize("small", [0, 2**24])
@pytest.mark.parametrize("term", ["I(g * 2.5)", "C(g // 2)"])
def test_collinear_columns_are_named(monkeypatch, small, term):
    monkeypatch.setattr(_design, "SMALL", small)
    with pytest.raises(pr.DataError, match=r"collinear.*C\(g"):
        pr.glm(f"~ C(g) + {term}", pooled(people()))


def test_a_level_without_positives_is_named():
    frame = people().assign(y=lambda f: f.y * (f.g != 5))
    with pytest.warns(pr.FitWarning, match=r"Separation.*C\(g\)\[T.5\]"):
        pr.glm("~ x + C(g)", pooled(frame, assay=pr.Assay()))


def test_threads_give_the_same_bits(monkeypatch):
    data, fits = pooled(people(120_000, 100)), []
    for threads in "123":
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        fits.append(pr.glm("~ x * C(g)", data).cov_params())
    assert_array_equal(fits[0], fits[1])
    assert_array_equal(fits[0], fits[2])


def test_a_factor_is_not_expanded_to_fit_or_to_predict():
    data = pooled(people(100_000, 300))
    tracemalloc.start()
    with warnings.catch_warnings(action="error"):
        pr.glm("~ x + C(g)", data).predict_interval()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * 300 * 8 / 5
