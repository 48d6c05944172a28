"""fit.check: its counts, its false alarms, and what it finds."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import poolreg as pr

SIZES = np.tile([2, 5, 13], 200)
POOL = np.repeat(np.arange(600), SIZES)


def study(seed, fault=None, retests=True):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"pool": POOL, "site": POOL // 30, "x": rng.normal(size=600)[POOL]})
    eta = 0.6 * frame.x - 2.8 + 0.6 * (frame.x**2 - 1) * (fault == "risk")
    eta += rng.normal(0, 0.8, 20)[frame.site] * (fault == "cluster")
    eta += rng.normal(0, 1.5, 600)[POOL] * (fault == "clumping")
    y = rng.random(4000) < special.expit(eta)
    sensitivity = np.where((SIZES > 10) & (fault == "pool size"), 0.4, 0.95)
    frame["r"] = (rng.random(600) < np.where(np.bincount(POOL, y), sensitivity, 0.02))[POOL]
    frame["own"] = np.where(frame.r, rng.random(4000) < np.where(y, 0.95, 0.02), np.nan)
    retest = "own" if retests else None
    return pr.PooledData.from_individuals(
        frame, pool="pool", result="r", retest=retest, assay=pr.Assay(0.95, 0.98)
    )


@pytest.mark.parametrize("fault", ["risk", "pool size", "cluster", "clumping"])
def test_each_fault_is_found(fault):
    check = pr.glm("~ x", study(0, fault)).check(cluster="site", seed=0)
    assert check.table.pvalue[fault] < 0.01
    assert check.table.advice[fault] in check.summary().notes
    assert len(check.plot(Figure().subplots(1, 4))) == 4


def test_the_counts():
    data = study(1)
    fit, frame = pr.glm("~ x", data), data.frame
    chance = 0.95 - 0.93 * pd.Series(1 - fit.predict()).groupby(POOL).prod()
    tables = fit.check(seed=0).summary().tables
    assert_allclose(tables["By pool size"].expected, chance.groupby(SIZES).sum())
    assert_allclose(
        tables["By pool size"].observed, frame.groupby("pool").r.max().groupby(SIZES).sum()
    )
    found = frame[frame.r].groupby("pool").own.sum().clip(upper=2).value_counts().sort_index()
    assert_allclose(tables["By clumping"].observed, found)
    assert stats.chisquare(*tables["By clumping"].to_numpy().T).pvalue > 1e-3


@pytest.mark.parametrize("retests", [False, True])
def test_p_values_are_uniform_for_a_good_model(retests):
    fits = (pr.glm("~ x", study(seed, retests=retests)) for seed in range(60))
    pvalues = pd.DataFrame(fit.check(cluster="site", seed=0).table.pvalue for fit in fits)
    assert pvalues.shape == (60, 3 + retests)
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for _, column in pvalues.items())


def test_the_right_model_passes():
    assert pr.gam("~ s(x)", study(0, "risk")).check(seed=0).table.pvalue["risk"] > 0.01
    mixed = pr.glm("~ x + (1 | site)", study(0, "cluster"))
    assert mixed.check(cluster="site", seed=0).table.pvalue["cluster"] > 0.01


def test_a_saturated_model_leaves_nothing_to_check():
    frame = pd.DataFrame({"g": list("ab"), "size": 5, "n": 100, "k": [20, 40]})
    check = pr.glm(
        "~ g", pr.PooledData.from_pools(frame, size="size", result="k", n_pools="n")
    ).check()
    assert check.table.empty and "nothing to check" in repr(check)


def test_arrays_are_checked_by_their_rows():
    frame = pd.DataFrame({"x": np.linspace(-2, 2, 4800)})
    data = pr.simulate(frame, special.expit(frame.x - 3), pr.protocols.Array(4, 4), seed=0)
    counts = pr.glm("~ x", data).check(seed=0).summary().tables["By risk"].sum()
    assert counts.expected == pytest.approx(counts.observed, rel=0.05)
    assert counts.expected == pytest.approx(
        1200 * (1 - special.expit(3 - frame.x) ** 4).mean(), rel=0.15
    )


@pytest.mark.parametrize(
    ("fit", "formula"), [(pr.glm, "~ x"), (pr.gam, "~ s(x)")], ids=["glm", "gam"]
)
def test_a_check_that_passes_names_no_fault(fit, formula):
    table = fit(formula, study(0, "pool size")).check(cluster="site", seed=0).table
    passed = table.pvalue >= 0.05
    assert 0 < passed.sum() < len(table)
    assert list(table.advice == "This check found no fault.") == list(passed)
