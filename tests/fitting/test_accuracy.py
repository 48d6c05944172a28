"""An estimated accuracy is shown, and doubted where it should be."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr

UNKNOWN = pr.Assay("estimate", "estimate")


def dorfman(seed, sd, pools=400, size=10, logit=-3.3):
    rng = np.random.default_rng(seed)
    pool = np.arange(pools * size) // size
    frame = pd.DataFrame({"pool": pool, "x": rng.normal(size=len(pool))})
    risk = special.expit(logit + rng.normal(0, sd, pools))[pool]
    for name in "a", "b":
        infected = rng.random(len(pool)) < risk
        frame[name] = (rng.random(pools) < np.where(np.bincount(pool, infected), 0.97, 0.01))[pool]
        retest = rng.random(len(pool)) < np.where(infected, 0.97, 0.01)
        frame[f"re{name}"] = np.where(frame[name], retest, np.nan)
    return frame


def pooled(frame):
    return pr.PooledData.from_individuals(
        frame, pool="pool", result="a", retest="rea", assay=UNKNOWN
    )


def said(estimator, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator(*arguments)
    return " ".join(str(each.message) for each in caught)


def test_the_table_shows_it():
    data = pooled(dorfman(0, 0, logit=-2.2))
    table, fit = pr.prevalence(data), pr.glm("~ 1", data)
    assert_allclose(table.loc[0, ["sensitivity", "specificity"]], fit.params[1:], rtol=1e-6)


def test_clumping_is_found_and_seldom_imagined():
    assert all("clump" in said(pr.prevalence, pooled(dorfman(seed, 2))) for seed in range(5))
    assert sum("clump" in said(pr.glm, "~ 1", pooled(dorfman(seed, 0))) for seed in range(40)) <= 2


def test_every_estimator_looks_for_clumping():
    frame = dorfman(0, 2)
    assert "clump" in said(pr.glm, "~ x", pooled(frame))
    assert "clump" in said(pr.gam, "~ s(x, knots=4)", pooled(frame))
    assert "clump" in said(
        pr.glm_missing, "~ x", pooled(frame.assign(x=frame.x.where(frame.index > 99)))
    )
    both = pr.PooledData.from_individuals(
        frame, pool="pool", result=["a", "b"], retest=["rea", "reb"], assay=UNKNOWN
    )
    assert "clump" in said(pr.multiplex_glm, "~ x", both)


@pytest.mark.parametrize("seed", range(6))
def test_a_flat_likelihood_warns_in_any_row_order(seed):
    """One retest of each positive gives two proportions, and two like groups add next to none."""
    frame = dorfman(1, 0, pools=2000, size=1, logit=-2)
    with pytest.raises(pr.DataError, match="cannot identify"):
        pr.prevalence(pooled(frame))
    twice = pd.concat([frame.assign(g="a"), frame.assign(g="b", pool=frame.pool + 2000)])
    data = pooled(twice.sample(frac=1, random_state=seed))
    assert "flat" in said(lambda: pr.prevalence(data, by="g"))
    assert "flat" in said(pr.glm, "~ g", data)


def test_an_assay_no_better_than_chance():
    frame = pd.DataFrame({"pool": np.arange(600) // 2}).eval("a = pool % 2 == 0")
    assert "no better than chance" in said(pr.prevalence, pooled(frame.assign(rea=~frame.a)))
