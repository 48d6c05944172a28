import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import poolreg as pr
from tests.oracles.enumeration import enumerate_statuses

ERROR = stats.norm(0, 0.01)


def levels(status, rng):
    return np.where(status, rng.normal(1, 0.2, status.shape), rng.normal(0.1, 0.02, status.shape))


def training(n=200, error=ERROR):
    rng = np.random.default_rng(0)
    return levels(np.repeat([[0], [1]], n, axis=1), rng) + error.rvs((2, n), random_state=rng)


def assay(**options):
    return pr.BiomarkerAssay(*training(), **{"error": ERROR} | options)


def measured(n_pools, sizes, seed=1):
    rng = np.random.default_rng(seed)
    pool = np.repeat(np.arange(n_pools), np.resize(sizes, n_pools))
    x = rng.normal(0, 0.75, len(pool))
    level = levels(rng.random(len(x)) < special.expit(2 * x - 3), rng)
    reading = np.bincount(pool, level) / np.bincount(pool) + rng.normal(0, 0.01, n_pools)
    return pd.DataFrame({"x": x, "pool": pool, "reading": reading[pool]})


@pytest.mark.parametrize("bandwidth", ["simex", 1e-4])
def test_reference(shared, expected, bandwidth):
    frame = shared("reference/biomarker_training.csv")
    for seed in range(3):
        kit = pr.BiomarkerAssay(
            frame.negative, frame.positive, error=ERROR, bandwidth=bandwidth, seed=seed
        )
        for threshold, count, right in expected["biomarker_assay"][
            "threshold, n_positive, probability"
        ]:
            assert kit.positive_probability(10, count, threshold) == pytest.approx(right, abs=0.002)


def shifted_gamma():
    return (lambda u: (1 - 0.01j * u) ** -2.0, lambda size, rng: rng.gamma(2, 0.01, size))


@pytest.mark.parametrize("size", [2, 10, 100])
@pytest.mark.parametrize(
    ("noise", "given"),
    [(stats.norm(0.05, 0.02),) * 2, (stats.laplace(0, 0.015),) * 2,
     (stats.gamma(2, 0, 0.01), shifted_gamma()), (stats.norm(0, 1e-9), None)],
)  # fmt: skip
def test_skewed_readings_give_the_true_accuracy(size, noise, given):
    rng = np.random.default_rng(2)
    exact = rng.lognormal(np.log(0.1), 0.3, 800), rng.lognormal(0, 0.6, 800)
    kit = pr.BiomarkerAssay(*(v + noise.rvs(800, random_state=rng) for v in exact), error=given)
    for count in 0, 1:
        low, high = (
            rng.choice(exact[0], (size - count, 20_000)),
            rng.choice(exact[1], (count, 20_000)),
        )
        pool = np.vstack([low, high]).mean(axis=0) + noise.rvs(20_000, random_state=rng)
        found = kit.positive_probability(size, count, np.quantile(pool, 0.8))
        assert found == pytest.approx(0.2, abs=0.04)


def test_without_error_pools_are_listed_exactly():
    low, high = training(12)
    kit = pr.BiomarkerAssay(low, high, threshold=0.4)
    means = [(sum(pair) + one) / 3 for pair in itertools.combinations(low, 2) for one in high]
    assert kit.positive_probability(3, 1) == pytest.approx(np.mean(np.array(means) > 0.4))
    assert assay().positive_probability(1, 1, 0.9) == pytest.approx(np.mean(training()[1] > 0.9))


def test_the_seed_fixes_the_answer_whatever_was_asked_before():
    first, second, other = (
        assay(error=stats.laplace(0, 0.007), threshold=0.13, seed=s) for s in (4, 4, 5)
    )
    first.positive_probability(7, 1)
    assert first.positive_probability(3, 0) == second.positive_probability(3, 0)
    assert first.positive_probability(3, 0) == pytest.approx(
        other.positive_probability(3, 0), abs=0.01
    )


def test_accuracy_table():
    kit = assay(threshold={5: 0.2, 15: 0.14})
    table = kit.accuracy_table([5, 15])
    assert table.threshold.tolist() == [0.2, 0.14]
    assert table.loc[15, "sensitivity_2"] == kit.positive_probability(15, 2)
    assert table.loc[15, "specificity"] == 1 - kit.positive_probability(15, 0)


def test_the_likelihood_matches_enumeration():
    kit, rng = assay(threshold=0.25), np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=160)})
    data = pr.simulate(
        frame, special.expit(frame.x - 1), pr.protocols.Dorfman(6), assay=kit, seed=0
    )
    fit, tests, block = pr.glm("~ x", data), data._records.tests, data._evidence.plan.blocks()
    total, p = 0, fit.predict()
    for members in pd.Series(frame.index).groupby(block).groups.values():
        own = np.unique(tests.test[np.isin(tests.member, members)])
        pools = [members.get_indexer(tests.member[tests.test == t]) for t in own]

        def log_factor(t, counts, own=own, pools=pools):
            chance = kit.positive_probability(len(pools[t]), int(counts[0]))
            with np.errstate(divide="ignore"):
                return np.log(chance if tests.result[own[t], 0] else 1 - chance)

        value, posterior, _ = enumerate_statuses(
            np.log(np.c_[1 - p, p][members]), pools, log_factor
        )
        total += value
        assert_allclose(fit.posterior[members], posterior[:, 1], atol=1e-12)
    assert fit.llf == pytest.approx(total)


def test_optimal_thresholds_and_every_likelihood_estimator():
    frame = measured(1500, [5, 15])
    data = pr.PooledData.from_measurements(frame, pool="pool", measurement="reading", assay=assay())
    fit = pickle.loads(pickle.dumps(pr.glm("~ x", data)))
    assert 0.11 < fit.threshold[5] < 0.25 and fit.threshold[15] != fit.threshold[5]
    assert (abs(fit.params - [-3, 2]) < 4 * fit.bse).all()
    assert_allclose(pr.gam("~ s(x)", data, penalty=1e12).predict(), fit.predict(), rtol=1e-5)
    overall = pr.prevalence(data).loc[0]
    assert overall.estimate == pytest.approx(pr.glm("~ 1", data).predict()[0])
    assert overall.lower < special.expit(2 * frame.x - 3).mean() < overall.upper


def test_the_optimal_threshold_has_the_least_variance():
    kit = assay()._for_prevalence(0.1)

    def variance(threshold):
        table = np.array([kit.positive_probability(15, k, threshold) for k in range(16)])
        others = stats.binom.pmf(range(15), 14, 0.1)
        chance = table @ stats.binom.pmf(range(16), 15, 0.1)
        return chance * (1 - chance) / (others @ np.diff(table)) ** 2

    assert variance(None) < 1.01 * min(map(variance, np.linspace(0.105, 0.3, 80)))


def test_pools_of_alike_individuals():
    kit = assay(threshold=0.2)
    frame = pd.DataFrame({"size": [5, 15], "n": [60, 40], "k": [20, 19]})
    data = pr.PooledData.from_pools(frame, size="size", result="k", n_pools="n", assay=kit)
    fit = pr.glm("~ 1", data)
    p = fit.predict()[0]
    chance = np.array(
        [stats.binom.pmf(range(m + 1), m, p) @ kit.positive_probabilities(m) for m in (5, 15)]
    )
    assert fit.llf == pytest.approx(
        frame.k @ np.log(chance) + (frame.n - frame.k) @ np.log1p(-chance)
    )
    assert pr.prevalence(data).estimate[0] == pytest.approx(p)
    assert (data.n_individuals, data.n_tests, len(fit.posterior)) == (900, 100, 2)


def results(kit, size=10):
    frame = measured(20, [size]).eval("y = reading > 0.2")
    return pr.PooledData.from_individuals(frame, pool="pool", result="y", assay=kit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pr.BiomarkerAssay(*training(4)), "Too few"),
        (lambda: pr.BiomarkerAssay(*training()[::-1]), "swapped"),
        (lambda: pr.BiomarkerAssay(*training()[0].reshape(2, -1)), "indistinguishable"),
        (lambda: pr.BiomarkerAssay([np.nan, *training()[0]], training()[1]), "row 0"),
        (lambda: assay(threshold=50), "tells nothing"),
        (lambda: results(assay(threshold=1.3)), "tells nothing about pools of 10"),
        (lambda: results(assay(threshold={5: 0.2})), "no threshold for pools of 10"),
        (lambda: results(assay()), "from_measurements"),
        (lambda: results(assay(threshold=0.12), 101), "1 to 100"),
        (lambda: assay(error=stats.norm(0, 1)), "units"),
        (lambda: assay(error=stats.t(3)), "frozen"),
        (lambda: assay(error=(np.cos, shifted_gamma()[1])), "does not describe"),
        (lambda: assay(bandwidth=0), "bandwidth"),
        (lambda: assay().positive_probability(5, 6, 0.2), "n_positive"),
        (
            lambda: pr.glm(
                "~ x",
                pr.simulate(measured(9, [4]), 0.2, pr.protocols.Array(3, 3), assay=assay(), seed=0),
            ),
            "disjoint or nested",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pr.DataError, match=message):
        call()
