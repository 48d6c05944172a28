import io
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr
from poolreg.data._resample import resample
from poolreg.kernels._config import settings
from poolreg.results._repeat import repeat

GRID = pd.DataFrame({"x": np.linspace(-2, 2, 30)})


def simulated(protocol=None, n=1200, assay=None):
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=n), "id": range(n)})
    protocol, assay = protocol or pr.protocols.Dorfman(4), assay or pr.Assay(0.95, 0.98)
    return pr.simulate(frame, special.expit(frame.x - 2.5), protocol, assay=assay, seed=1)


def test_whole_blocks_are_drawn_with_their_tests():
    data = simulated(pr.protocols.Array(3, 4))

    def described(data):
        tests, block = data._records.tests, data._evidence.plan.blocks()
        ids = pd.Series(data.frame.id.to_numpy()[tests.member]).groupby(tests.test).agg(frozenset)
        both = pd.Series(list(zip(ids, tests.result[:, 0], strict=True)))
        return both.groupby(block[tests.a_member]).agg(frozenset).tolist()

    drawn = described(resample(data, np.random.default_rng(0)))
    assert len(drawn) == 100 and 50 < len(set(drawn)) < 75 and set(drawn) <= set(described(data))


def test_people_without_a_specimen_stay_with_their_pool():
    frame = pd.DataFrame({"pool": [*np.arange(60) // 3, None], "s": np.arange(61) % 3 > 0})
    frame["y"] = (frame.pool < 5).where(frame.pool.notna())
    data = pr.PooledData.from_individuals(frame, pool="pool", result="y", specimen="s")
    drawn = resample(data, np.random.default_rng(0))
    roster, rows = drawn._records.roster, drawn.frame
    assert (roster.pools.sizes() == 3).all() and (roster.specimen == rows.s).all()
    pooled = roster.pools.codes >= 0
    assert (roster.result[roster.pools.codes[pooled], 0] == rows.y[pooled]).all()


@pytest.mark.parametrize("counted", [False, True])
def test_standard_errors_agree_with_the_likelihoods(counted):
    frame = pd.DataFrame({"x": [-1, 0, 1], "m": 5, "n": 200, "k": [20, 50, 95]})
    data = (
        pr.PooledData.from_pools(frame, size="m", result="k", n_pools="n")
        if counted
        else simulated()
    )
    fit = pr.glm("~ x", data)
    found = fit.bootstrap(200, seed=0)
    assert found.n == 200 and found.n_failed == 0 and "Percentile" in str(found.summary())
    assert_allclose(found.bse, fit.bse, rtol=0.2)
    assert (abs(found.conf_int() - fit.conf_int()).max(axis=1) < 0.75 * fit.bse).all()


def test_a_simultaneous_band_holds_whole_curves():
    found = pr.gam("~ s(x, knots=8)", simulated(), penalty=0.5).bootstrap(100, seed=0)
    curves = np.array([refit.predict(GRID) for refit in found._refits])

    def share_inside(band):
        return ((curves >= band.lower.values) & (curves <= band.upper.values)).all(axis=1).mean()

    assert share_inside(found.predict_interval(GRID, 0.1)) < 0.8
    assert share_inside(found.predict_interval(GRID, 0.1, simultaneous=True)) == pytest.approx(
        0.9, abs=0.011
    )


def test_training_readings_are_resampled():
    rng = np.random.default_rng(0)
    kit = pr.BiomarkerAssay(rng.normal(0.1, 0.02, 15), rng.normal(1, 0.3, 15), threshold=0.32)
    fit = pr.glm("~ 1", simulated(pr.protocols.MasterPool(4), 8000, kit))
    assert fit.bootstrap(40, seed=0).bse.iloc[0] > 2 * fit.bse.iloc[0]


def test_failures_are_counted_and_reported():
    frame = pd.DataFrame({"g": ["rare"] * 2 + ["common"] * 60, "y": [0, 1] * 31})
    fit = pr.glm("~ g", pr.PooledData.from_individuals(frame, pool=None, result="y"))
    with pytest.warns(pr.FitWarning, match="of 60 refits failed"):
        found = fit.bootstrap(60, seed=0)
    assert set(found.failures) == {"Separation.", "The columns are collinear."}
    assert len(found.samples) == 60 - found.n_failed


def test_too_few_blocks():
    with pytest.raises(pr.DataError, match="2 block"):
        pr.glm("~ 1", simulated(pr.protocols.Array(8, 8), 128)).bootstrap()


def threads(rng):
    return settings()[0]


def test_the_seed_gives_one_result_on_any_backend(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("POOLREG_NUM_THREADS", "2")
    fit = pr.glm("~ x", simulated())
    right = fit.bootstrap(12, seed=5).samples
    assert not right.equals(fit.bootstrap(12, seed=6).samples)
    for backend in "loky", "threading":
        with joblib.parallel_config(backend=backend):
            assert right.equals(fit.bootstrap(12, seed=5, n_jobs=2).samples)
    with joblib.parallel_config(backend="threading"):
        assert repeat(threads, 2, n_jobs=2) == [1, 1] and repeat(threads, 2, n_jobs=1) == [2, 2]
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with local, Client(local), joblib.parallel_config(backend="dask"):
        assert right.equals(fit.bootstrap(12, seed=5).samples)


def test_progress_shows_on_a_terminal_only(monkeypatch):
    for terminal in True, False:
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        pr.glm("~ x", simulated()).bootstrap(2)
        assert ("bootstrap" in stream.getvalue()) == terminal


def test_without_a_generator_or_a_standard_error(monkeypatch):
    fit = pr.glm(
        "~ 1",
        pr.simulate(pd.DataFrame(index=range(500)), 0.1, pr.protocols.Dorfman(5), seed=0),
        link=pr.Link(lambda eta: 0.5 + np.arctan(eta) / np.pi),
    )
    right = fit.bootstrap(4, seed=0).samples
    monkeypatch.setattr("sys.stderr", None)
    with joblib.parallel_config("multiprocessing"):
        assert fit.bootstrap(4, seed=0, n_jobs=2).samples.equals(right)
