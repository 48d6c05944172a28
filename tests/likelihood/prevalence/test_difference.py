import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import poolreg as pr
from tests.oracles import prevalence as oracle

LIMITS = ["estimate", "lower", "upper"]
Z = special.ndtri(0.975)


def pools(groups, accuracy=(1, 1)):
    """The first group is "b", so that it is compared with the second."""
    frame = pd.concat(
        pd.DataFrame({"g": label, "size": np.atleast_1d(size), "n": n, "k": k})
        for label, (size, n, k) in zip("ba", groups, strict=True)
    )
    return pr.PooledData.from_pools(
        frame, size="size", result="k", n_pools="n", assay=pr.Assay(*accuracy)
    )


def test_reference_chicago(shared, expected):
    frame, right = shared("data/chicago_west_nile.csv"), expected["difference_chicago"]
    data = pr.PooledData.from_pools(frame, size="NumMosquitos", result="WnvPresent")
    for interval in None, "lrt":
        found = pr.prevalence_difference(
            data, "Species", reference="CULEX RESTUANS", interval=interval, per=1000
        ).set_index("Species")
        wanted = [right["difference of Firth's estimates"], *right[interval or "skew-score"]]
        assert_allclose(found.loc["CULEX PIPIENS", LIMITS] / 1000, wanted, rtol=0, atol=1e-7)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("accuracy", [(1, 1), (0.85, 0.99)])
def test_limits_solve_their_equations(scale, accuracy):
    groups = np.array([[[1, 20, 70], [9, 30, 12], [0, 9, 6]], [[5, 50, 3], [20, 25, 4], [1, 5, 0]]])
    data = pools(groups, accuracy)
    for interval, correction in ("skew-score", Z), ("score", 1):
        found = pr.prevalence_difference(data, "g", scale=scale, interval=interval).iloc[0]
        statistics = [
            oracle.corrected_score(groups, accuracy, scale, limit, correction)
            for limit in (found.lower, found.upper)
        ]
        assert_allclose(statistics, [Z, -Z], rtol=1e-5)
    for interval in "skew-score", "score", "lrt":
        options = {"scale": scale, "interval": interval}
        p = pr.prevalence_difference(data, "g", **options).pvalue[0]
        edge = pr.prevalence_difference(data, "g", alpha=p, **options).lower[0]
        assert edge == pytest.approx(float(scale == "ratio"), abs=1e-7)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("accuracy", [(1, 1), (0.9, 0.99)])
def test_sparse_strata(scale, accuracy):
    rng, count = np.random.default_rng(0), 25
    size, n = rng.choice([1, 4, 25, 50], (count, 2, 3)), rng.integers(1, 4, (count, 2, 3))
    k = rng.binomial(n, 1 - (1 - rng.choice([0, 0.005, 0.03], (count, 2, 1))) ** size)
    s, g, _ = np.indices(size.shape).reshape(3, -1)
    frame = pd.DataFrame({"s": s, "g": g, "size": size.ravel(), "n": n.ravel(), "k": k.ravel()})
    data = pr.PooledData.from_pools(
        frame, size="size", result="k", n_pools="n", assay=pr.Assay(*accuracy)
    )
    for interval, least, most in ("lrt", 1, 1), ("skew-score", 0.5, 2):
        options = {"by": "s", "scale": scale, "interval": interval}
        found = pr.prevalence_difference(data, "g", reference=1, **options)
        back = pr.prevalence_difference(data, "g", **options)
        assert_allclose(found.lower, 1 / back.upper if scale == "ratio" else -back.upper, rtol=1e-6)
        null = float(scale == "ratio")
        assert ((found.pvalue < 0.05) == ((found.lower > null) | (found.upper < null))).all()
        for row, groups in zip(found.itertuples(), np.stack([size, n, k], 2), strict=True):
            assert row.lower < row.upper
            for limit in {row.lower, row.upper} - {-1, 0, 1, np.inf}:
                deviance = oracle.held(groups, accuracy, scale, limit)[1] / Z**2
                assert least - 1e-4 < deviance < most + 1e-4


def test_groups_without_a_positive():
    data = pools([(25, 40, 0), (25, 20, 0)])
    found = pr.prevalence_difference(data, "g").iloc[0]
    alone = pr.prevalence(data, by="g").upper
    assert (found.estimate, found.pvalue) == (0, 1)
    assert_allclose([-found.lower, found.upper], alone, rtol=0.1)
    ratio = pr.prevalence_difference(data, "g", scale="ratio").iloc[0]
    assert_allclose(ratio[[*LIMITS, "pvalue"]].astype(float), [np.nan, 0, np.inf, 1])
    ratio = pr.prevalence_difference(pools([(25, 40, 9), (25, 40, 0)]), "g", scale="ratio").iloc[0]
    assert ratio.estimate == ratio.upper == np.inf and 2 < ratio.lower < 4 and ratio.pvalue < 0.01


@pytest.mark.parametrize(("order_by", "sensitivity"), [("g", 0.9), (None, 0.9), ("g", "estimate")])
def test_other_protocols_profile_the_likelihood(order_by, sensitivity):
    frame = pd.DataFrame({"g": np.repeat(list("abc"), 400), "pool": np.arange(1200) // 4})
    rng = np.random.default_rng(0)
    frame["pool"] = frame.pool if order_by else rng.permutation(frame.pool)
    y = pd.Series(rng.random(1200) < np.repeat([0.04, 0.12, 0.06], 400))
    frame["first"] = y.groupby(frame.pool).transform("max") & (rng.random(300) < 0.9)[frame.pool]
    frame["second"] = (y & (rng.random(1200) < 0.9)).where(frame["first"])
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="first", retest="second", assay=pr.Assay(sensitivity, 0.99)
    )
    fit = pr.glm("~ 0 + g", data)

    def deviance(second):
        def fall(x):
            return fit.llf - fit.loglike([x[0], special.logit(second(special.expit(x[0]))), *x[1:]])

        bounds = [(-6, -2), (-6, 0), (0.5, 0.999)][: len(fit.params) - 1]
        return 2 * optimize.minimize(fall, np.delete(fit.params, 1), bounds=bounds, tol=1e-11).fun

    found = pr.prevalence_difference(data, "g")
    ratio = pr.prevalence_difference(data, "g", scale="ratio")
    assert found.attrs["interval"] == "lrt" and found.g.tolist() == ["b", "c"]
    risks = special.expit(fit.params.to_numpy()[:3])
    assert_allclose(found.estimate, risks[1:] - risks[0], rtol=1e-6)
    assert deviance(lambda p: p + found.upper[0]) == pytest.approx(Z**2, rel=1e-4)
    assert deviance(lambda p: p * ratio.lower[0]) == pytest.approx(Z**2, rel=1e-4)
    assert_allclose([found.pvalue[0], ratio.pvalue[0]], stats.chi2.sf(deviance(float), 1), 1e-3)


@pytest.mark.parametrize("order_by", ["g", None])
def test_retests_and_a_reference_without_a_positive(order_by):
    frame = pd.DataFrame({"g": np.repeat(list("abc"), 200)})
    risk = np.repeat([0, 0.1, 0], 200)
    data = pr.simulate(frame, risk, pr.protocols.Dorfman(4), order_by=order_by, seed=0)
    k = round(200 * pr.prevalence(data, by="g").estimate[1])  # a perfect test finds everyone
    for scale in "difference", "ratio":
        found = pr.prevalence_difference(data, "g", scale=scale, interval="lrt")
        for row, positive in enumerate([k, 0]):
            singly = pools([(1, 200, positive), (1, 200, 0)])
            right = pr.prevalence_difference(singly, "g", scale=scale, interval="lrt")
            columns = ["lower", "upper", "pvalue"]
            assert_allclose(
                found.loc[row, columns].astype(float),
                right.loc[0, columns].astype(float),
                rtol=1e-4,
            )
    # By default, two groups without a positive may differ by as much as the limit of either.
    neither = pr.prevalence_difference(data, "g").iloc[1]
    exact = 1 - 0.025 ** (1 / 200)
    assert 0.9999 * exact < min(-neither.lower, neither.upper) < 1.01 * exact


def test_absent_levels_and_refusals():
    frame = pd.DataFrame(
        {
            "week": [1, 1, 2, 2],
            "g": ["a", "b", "b", None],
            "size": [9, 9, 9, 0],
            "y": [0, 1, 0, None],
        }
    ).assign(site=1)
    data = pr.PooledData.from_pools(frame, size="size", result="y")
    found = pr.prevalence_difference(data, "g", by="week")
    assert found.attrs["reference"] == "a" and found.week.tolist() == [1, 2]
    assert_allclose(found.loc[1, [*LIMITS, "pvalue"]].astype(float), [np.nan, -1, 1, np.nan])
    for group, options, message in [
        ("g", {"reference": "B"}, "Did you mean 'b'"),
        ("g", {"by": "g"}, "not also in by"),
        ("site", {}, "one level"),
        ("g", {"scale": "odds"}, "ratio"),
        ("g", {"interval": "bc-skew-score"}, 'nearest is interval="skew-score"'),
        ("g", {"per": 0}, "per must be"),
    ]:
        with pytest.raises(pr.DataError, match=message):
            pr.prevalence_difference(data, group, **options)
