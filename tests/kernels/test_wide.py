"""Settled statuses, lattices, and the walk over large tables."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Outcomes, weigh
from tests.oracles.enumeration import enumerate_statuses, pairs

seeds = st.integers(0, 2**32)


def plan_of(n, pools, table=None, limit=20):
    tests = np.arange(len(pools)), len(pools)
    return _evidence.Plan(n, *pairs(pools), *tests, 1, None, table, limit)


def draw(plan, table, log_weight, size, seed=0):
    log_odds = log_weight[:, 1] - log_weight[:, 0]
    return plan.draw(Outcomes(table), log_odds, np.full(len(log_odds), size), seed, settings())


def tangle(rng, n, n_pools, share=0.4):
    """Pools, some tests of one individual, and weights."""
    pools = [np.flatnonzero(row) for row in rng.random((n_pools, n)) < share]
    pools = [pool for pool in pools if len(pool)] + [[i] for i in rng.integers(0, n, 2)]
    return pools, rng.normal(0, 1, (n, 2)) - [0, 1]


@given(seeds, st.sampled_from([1, 3, 20]))
def test_settled_blocks_match_enumeration(simd, seed, limit):
    rng = np.random.default_rng(seed)
    n = rng.integers(4, 9)
    pools, log_weight = tangle(rng, n, 12)
    status = rng.random(n) < 0.3
    table = np.log(rng.random((len(pools), 1, 2)))
    for test, pool in enumerate(pools):  # some tests cannot be wrong
        table[test, 0, int(not status[pool].any())] *= rng.choice([1, np.inf])
    direction = rng.normal(size=(n, 1, 2))
    plan = draw(plan_of(n, pools, table, limit), table, log_weight, 2**20)
    sums, posterior = weigh(plan, Outcomes(table), log_weight, direction)
    total, exact, covariance = enumerate_statuses(
        log_weight, pools, lambda t, k: table[t, 0, min(k[0], 1)], direction
    )
    # A sampled lattice, however large, may leave out a mass of about one over its size.
    tolerance = 1e-4 if len(plan.sampled()[0]) else 1e-10
    assert sums.log_likelihood == pytest.approx(total, abs=tolerance)
    assert_allclose(posterior, exact, atol=tolerance)
    assert_allclose(-sums.information, covariance, atol=100 * tolerance)


@pytest.mark.parametrize("n_pools", [9, 14])
@pytest.mark.parametrize("seed", range(4))
def test_large_tables_match_enumeration(simd, n_pools, seed):
    rng = np.random.default_rng(seed)
    pools, log_weight = tangle(rng, 8, n_pools, 0.6)
    table, direction = np.log(rng.random((len(pools), 1, 2))), rng.normal(size=(8, 1, 1 + 6 * seed))
    plan = plan_of(8, pools)
    assert plan.table >= 256
    sums, posterior = weigh(plan, Outcomes(table), log_weight, direction)
    total, exact, covariance = enumerate_statuses(
        log_weight, pools, lambda t, k: table[t, 0, min(k[0], 1)], direction
    )
    assert sums.log_likelihood == pytest.approx(total, rel=1e-12)
    assert_allclose(posterior, exact, atol=1e-13)
    assert_allclose(-sums.information, covariance, atol=1e-11)


@pytest.mark.parametrize("n_pools", [14, 80])
def test_a_lattice_of_everything_is_exact_at_any_weights(simd, n_pools):
    """With 80 pools a state takes two words."""
    rng = np.random.default_rng(n_pools)
    pools, log_weight = tangle(rng, 9, n_pools, 0.5)
    pools += [[9], [9, 0], [9, 1]]
    table = np.log(rng.random((len(pools), 1, 2)))
    table[-3, 0, 1] = -np.inf
    plan = plan_of(10, pools, table)
    assert not len(plan.sampled()[0])
    assert plan.table <= 2**9 < 2**plan.width
    for spread in 1, 60:
        log_weight = rng.normal(0, spread, (10, 2))
        sums, posterior = weigh(plan, Outcomes(table), log_weight)
        total, exact, _ = enumerate_statuses(
            log_weight, pools, lambda t, k: table[t, 0, min(k[0], 1)]
        )
        assert sums.log_likelihood == pytest.approx(total, rel=1e-12)
        assert_allclose(posterior, exact, atol=1e-12)


@pytest.mark.parametrize("kind", ["table", "segments", "lattice"])
def test_derivatives_match_differences(simd, kind):
    rng = np.random.default_rng(5)
    n, long = (330, True) if kind == "segments" else (30, False)
    pools, log_weight = tangle(rng, n, 11, 0.3)
    if long:  # so wide and long that the corners are recomputed
        pools = [[*range(k, n, 16)] for k in range(16)] + [
            range(k, k + 22) for k in range(0, n, 22)
        ]
        pools += [range(n)]
    table = np.log(rng.uniform(0.2, 0.8, (len(pools), 1, 2)))
    plan = plan_of(n, pools, table, 2 if kind == "lattice" else 20)
    plan = draw(plan, table, log_weight, 30)
    contrast, direction = rng.normal(size=(len(pools), 1, 1)), rng.normal(size=(n, 1, 1))

    def at(risk, accuracy):
        moved = table + accuracy * contrast * [0, 1]
        shifted = log_weight + risk * direction[:, 0] * [0, 1]
        sums, posterior = weigh(plan, Outcomes(moved, contrast), shifted, direction)
        score = [posterior[:, 1] @ direction.ravel(), sums.expected[:, 0, 1] @ contrast.ravel()]
        return np.array([sums.log_likelihood, *score]), -sums.information

    here, covariance = at(0, 0)
    slopes = np.array([(at(*step)[0] - at(*-step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)])
    assert_allclose(slopes[:, 0], here[1:], atol=1e-6)
    assert_allclose(slopes[:, 1:], covariance, atol=1e-6)


def test_a_sampled_likelihood_is_unbiased_away_from_its_reference():
    rng = np.random.default_rng(6)
    pools, log_weight = tangle(rng, 24, 12, 0.25)
    table = np.log(rng.uniform(0.1, 1, (len(pools), 1, 2)))
    other = log_weight + rng.normal(0, 0.3, log_weight.shape)
    right = weigh(plan_of(24, pools), Outcomes(table), other)[0].log_likelihood
    plan = plan_of(24, pools, table, 2)
    found = [
        weigh(draw(plan, table, log_weight, 8, seed), Outcomes(table), other)[0].log_likelihood
        for seed in range(1000)
    ]
    ratio = np.exp(np.array(found) - right)
    assert 0.01 < ratio.std() < 0.5
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(1000)


def test_draws_depend_on_the_seed_and_not_on_threads(monkeypatch):
    rng = np.random.default_rng(7)
    pools, log_weight = tangle(rng, 60, 25, 0.15)
    pools = [np.add(pool, 60 * k) for k in range(8) for pool in pools]
    table, log_weight = np.log(rng.random((len(pools), 1, 2))), np.tile(log_weight, (8, 1))
    plan, found = plan_of(480, pools, table, 2), []
    for threads, seed in ("1", 0), ("2", 0), ("2", 1):
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        found.append(
            weigh(draw(plan, table, log_weight, 200, seed), Outcomes(table), log_weight)[1]
        )
    assert_array_equal(found[0], found[1])
    assert (found[1] != found[2]).any()


def test_bad_input_is_refused():
    pools, log_weight = tangle(np.random.default_rng(8), 8, 8)
    table = np.full((len(pools), 1, 2), -1.0)
    plan = plan_of(8, pools, table, 1)
    assert weigh(plan, Outcomes(table), log_weight)[0].log_likelihood == -np.inf  # none drawn yet
    for call in [
        lambda: plan_of(8, pools, table, 21),
        lambda: plan_of(8, pools, table[1:]),
        lambda: draw(plan, table, log_weight * np.nan, 10),
        lambda: draw(plan, table, log_weight, -1),
        lambda: draw(plan, table, log_weight, np.inf),
        lambda: draw(plan, table, log_weight[1:], 10),
        plan.counting_table,
    ]:
        with pytest.raises(ValueError, match=r"must|need"):
            call()
