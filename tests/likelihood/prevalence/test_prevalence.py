import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import poolreg as pr

LIMITS = ["estimate", "lower", "upper"]
Z = special.ndtri(0.975)
INTERVALS = ["skew-score", "score", "lrt", "wald"]


def pools(size, n, k, assay=None, **columns):
    frame = pd.DataFrame({"size": np.atleast_1d(size), "n": n, "k": k, **columns})
    return pr.PooledData.from_pools(
        frame, size="size", result="k", n_pools="n", assay=assay or pr.Assay()
    )


def test_reference_chicago(shared, expected):
    frame = shared("data/chicago_west_nile.csv")
    for species in "CULEX PIPIENS", "CULEX RESTUANS", "CULEX TERRITANS":
        for key, right in expected["prevalence_chicago"][species].items():
            assay = pr.Assay(0.9, 0.995) if "assay" in key else pr.Assay()
            data = pr.PooledData.from_pools(
                frame, size="NumMosquitos", result="WnvPresent", assay=assay
            )
            options = dict(zip(["method", "interval"], key.split()[0].split("/"), strict=False))
            found = pr.prevalence(data, by="Species", **options).set_index("Species").loc[species]
            assert_allclose(found[LIMITS[: np.size(right)]], right, rtol=0, atol=1e-7)


@given(st.integers(0, 2**32), st.sampled_from([(1, 1), (0.9, 0.98), (0.8, 1)]))
def test_small_strata_against_a_grid(seed, accuracy):
    rng = np.random.default_rng(seed)
    size, n = rng.integers(1, 50, 3), rng.integers(1, 5, 3)
    k = rng.binomial(n, rng.choice([0, 0.3, 0.7, 1]))
    data, (se, sp) = pools(size, n, k, pr.Assay(*accuracy)), accuracy

    def log_likelihood(p):
        clear = (1 - np.asarray(p)[..., None]) ** size
        negative = sp * clear + (1 - se) * (1 - clear)
        return (special.xlogy(k, 1 - negative) + special.xlogy(n - k, negative)).sum(axis=-1)

    estimate, lower, upper = pr.prevalence(data, method="mle", interval="lrt").loc[0, LIMITS]
    top = log_likelihood(estimate)
    assert top >= log_likelihood(special.expit(np.linspace(-12, 8, 2000))).max() - 1e-9
    for limit in lower, upper:
        fall = 2 * (top - log_likelihood(limit))
        assert fall == pytest.approx(Z**2, abs=1e-6) or (limit in (0, 1) and fall < Z**2)
    for interval in INTERVALS:
        estimate, lower, upper = pr.prevalence(data, interval=interval).loc[0, LIMITS]
        assert 0 <= lower <= estimate <= upper <= 1 and upper - lower > 1e-4


def test_closed_forms():
    firth = pr.prevalence(pools(10, 40, 7)).estimate[0]  # Burrows' estimator
    assert firth == pytest.approx(1 - (1 - 7 / (40 + 9 / 20)) ** 0.1)
    wilson = (7 + Z**2 / 2 + np.array([-Z, Z]) * np.sqrt(7 * 33 / 40 + Z**2 / 4)) / (40 + Z**2)
    found = pr.prevalence(pools(10, 40, 7), interval="score").loc[0, LIMITS[1:]]
    assert_allclose(found, 1 - (1 - wilson) ** 0.1)
    assert pr.prevalence(pools(5000, 10_000, 5), method="mle").estimate[0] == pytest.approx(
        1.00025e-7, rel=1e-5
    )


@pytest.mark.parametrize("interval", INTERVALS)
def test_extreme_strata(interval):
    data = pools([20, 20, 20, 20, 5], [9, 9, 1, 1, 0], [0, 9, 0, 1, 0], site=[*"abcd", None])
    found = pr.prevalence(data, by="site", interval=interval, method="mle")
    assert list(found) == ["site", *LIMITS, "n_individuals", "n_tests", "n_positive"]
    assert_allclose(found.estimate, [0, 1, 0, 1, np.nan])
    assert (found.lower[[0, 2, 4]] == 0).all() and (found.upper[[1, 3, 4]] == 1).all()
    assert (
        0.01 < found.upper[0] < found.upper[2] < 0.2 and 0 < found.lower[3] < found.lower[1] < 0.1
    )
    assert found.n_individuals.tolist() == [180, 180, 20, 20, 0]


def test_no_positives_where_false_ones_were_due():
    assert pr.prevalence(pools(5, 500, 0, pr.Assay(0.9, 0.95))).upper[0] > 5e-4


@pytest.mark.parametrize("order_by", ["g", None])
@pytest.mark.parametrize("protocol", [pr.protocols.Dorfman(4), pr.protocols.Array(3, 4)])
def test_any_protocol_agrees_with_the_glm(protocol, order_by):
    frame = pd.DataFrame({"g": np.repeat(list("abc"), 600)}).assign(a=lambda f: f.g == "a")
    data = pr.simulate(
        frame,
        np.repeat([0.03, 0.1, 0.05], 600),
        protocol,
        assay=pr.Assay(0.9, 0.97),
        order_by=order_by,
        seed=0,
    )
    found, fit = pr.prevalence(data, by="g"), pr.glm("~ 0 + g", data)
    assert (found.attrs["method"], found.attrs["interval"]) == ("mle", "lrt")
    assert_allclose(found.estimate, special.expit(fit.params), rtol=1e-7)

    def excess(p):
        held = pr.glm(f"~ 0 + I(g == 'b') + I(g == 'c') + offset(a * {special.logit(p)})", data)
        return 2 * (fit.llf - held.llf) - Z**2

    assert found.upper[0] == pytest.approx(
        optimize.brentq(excess, found.estimate[0], 0.2), rel=1e-6
    )
    wald = pr.prevalence(data, by="g", interval="wald")
    assert_allclose(
        wald.upper - wald.estimate,
        Z * fit.bse * (wald.estimate - wald.estimate**2).values,
        rtol=1e-3,
    )


@pytest.mark.parametrize("order_by", ["g", None])
def test_a_stratum_without_positives_under_retesting(order_by):
    frame = pd.DataFrame({"g": np.repeat(list("abc"), 200)})
    risk = np.repeat([0, 0.1, 1], 200)
    data = pr.simulate(frame, risk, pr.protocols.Dorfman(4), order_by=order_by, seed=0)
    # Stratum a has only master pools, unless they mix strata.
    default = Z**2 / (200 + Z**2) if order_by else 1 - 0.025 ** (1 / 200)
    assert pr.prevalence(data, by="g").upper[0] == pytest.approx(default, rel=1e-6)
    found = pr.prevalence(data, by="g", interval="lrt")
    edge = np.exp(-(Z**2) / 400)
    assert_allclose(found.loc[[0, 2], LIMITS], [[0, 0, 1 - edge], [1, edge, 1]], rtol=1e-6)


def test_refusals():
    frame = pd.DataFrame({"pool": np.arange(400) // 2, "sex": np.arange(400) % 2}).eval(
        "y = pool < 30"
    )
    data = pr.PooledData.from_individuals(frame, pool="pool", result="y")
    for options, message in [
        ({"by": "Sex"}, "Did you mean 'sex'"),
        ({"by": "sex"}, "cannot identify"),
        ({"method": "bayes"}, "firth"),
        ({"alpha": 95}, "alpha"),
    ]:
        with pytest.raises(pr.DataError, match=message):
            pr.prevalence(data, **options)
    with pytest.raises(pr.DataError, match="not defined with retests"):
        pr.prevalence(pr.simulate(frame, 0.1, pr.protocols.Dorfman(4), seed=0), method="mir")


def test_many_strata_are_each_estimated_as_if_alone():
    k = np.arange(4500) % 7
    found = pr.prevalence(pools([10] * 4500, 6, k, site=np.arange(4500)), by="site")
    alone = np.array([pr.prevalence(pools(10, 6, one)).loc[0, LIMITS] for one in range(7)])
    assert_allclose(found[LIMITS], alone[k])


def singly(sizes, results, assay=None):
    return pr.prevalence(pools(sizes, 1, results, assay)).iloc[0]


def test_the_corrected_score_in_two_pieces():
    """The outer roots of the defining equation, solved in 30 digits."""
    assert singly([48, 1], [1, 0]).lower == pytest.approx(0.0016093, abs=1e-7)
    assert singly([50, 50, 47, 1], [1, 1, 1, 0]).lower == pytest.approx(0.01067554, abs=1e-8)


def test_a_score_without_power_gives_way_to_the_likelihood_ratio():
    sizes = [18, 8, 1, 48, 42, 25, 22, 38, 6, 20, 24, 33]
    found = singly(sizes, [1, 1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 1], pr.Assay(0.9))
    assert found.upper == pytest.approx(0.073, abs=0.005)


@pytest.mark.parametrize("accuracy", [(1, 1), (0.9, 1), (0.85, 0.98)])
def test_no_default_limit_is_plainly_rejected(accuracy):
    rng, (se, sp) = np.random.default_rng(0), accuracy
    size = rng.choice([1, 1, 2, 5, 12, 25, 47, 50, 50], (1500, 10))
    n = 1 * (np.arange(10) < rng.integers(2, 11, (1500, 1)))
    k = n * (rng.random(size.shape) > (1 - rng.choice([0.002, 0.02, 0.1], (1500, 1))) ** size)
    data = pools(size.ravel(), n.ravel(), k.ravel(), pr.Assay(se, sp), s=np.arange(15_000) // 10)
    found = pr.prevalence(data, by="s")

    def log_likelihood(p):
        negative = 1 - se + (se + sp - 1) * (1 - np.reshape(p, (-1, 1))) ** size
        return (special.xlogy(k, 1 - negative) + special.xlogy(n - k, negative)).sum(axis=1)

    top = np.max([log_likelihood(p) for p in special.expit(np.linspace(-14, 9, 300))], axis=0)
    for name in LIMITS:
        assert (2 * (top - log_likelihood(found[name].to_numpy())) <= 2 * Z**2 + 1e-6).all()
    inside = (found.estimate > 0) & (found.estimate < 1)
    assert ((found.lower < 0.9 * found.estimate) & (found.upper > found.estimate))[inside].all()


def test_the_correction_does_not_stop_far_short():
    data = pools([1, 1, 20, 34, 54, 74, 85, 85], 1, [0, 1, 1, 1, 1, 1, 1, 1])
    assert pr.prevalence(data).lower[0] == pr.prevalence(data, interval="lrt").lower[0]
