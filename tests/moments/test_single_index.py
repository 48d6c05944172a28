import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import poolreg as pr
from benchmarks.accuracy.single_index import glucose_study, standardised
from poolreg.moments.index._search import IndexProblem
from tests.oracles.differences import jacobian
from tests.oracles.smoothing import smooth, smooth_without_own_pool

FORMULA = "~ a + b + c"
TRUTH = np.array([2, -1, 2]) / 3


def records(n, curve=np.sin, truth=TRUTH, noise=0.3, seed=0):
    """Pools of 1, 2 and 3."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-1.7, 1.7, (n, 3)), columns=list("abc"))
    frame["mean"] = curve(frame.to_numpy() @ truth)
    frame["pool"] = 3 * (frame.index // 6) + np.array([0, 1, 1, 2, 2, 2])[frame.index % 6]
    level = frame["mean"] + rng.normal(0, noise, n)
    return frame.assign(reading=level.groupby(frame.pool).transform("mean"))


def build(frame, pool="pool"):
    return pr.PooledData.from_measurements(frame, pool=pool, measurement="reading")


def small_problem():
    rng = np.random.default_rng(0)
    return IndexProblem(
        rng.random((3, 150)),
        pool := rng.permutation(150) % 40,
        rng.normal(size=40),
        np.bincount(pool),
    )


@pytest.mark.parametrize("leave_out", [True, False])
def test_criterion_and_gradient(simd, leave_out):
    problem, scaled = small_problem(), np.array([1.0, -2, 0.5])
    index, response = scaled @ problem.x, problem.total[problem.pool]
    if leave_out:
        level = smooth_without_own_pool(index, response, problem.pool, 1)
    else:
        level = smooth(index, response, index, 1)
    direct = np.mean((problem.total - np.bincount(problem.pool, level)) ** 2 / problem.variance)
    assert problem.criterion(scaled, leave_out)[0] == pytest.approx(direct, rel=1e-5)
    for point in scaled, 9 * scaled:
        slope = jacobian(lambda p: problem.criterion(p, leave_out, gradient=False)[0], point)
        assert_allclose(problem.criterion(point, leave_out)[1], slope, atol=1e-8)


@pytest.mark.parametrize("frugal", [True, False])
def test_gradients_of_the_searches(frugal):
    problem, point = small_problem(), np.array([1.0, -2, 0.5, -1.2])
    slope = jacobian(lambda p: problem.joint_criterion(p, frugal)[0], point)
    assert_allclose(problem.joint_criterion(point, frugal)[1], slope, atol=1e-8)
    metric = np.random.default_rng(1).normal(0, 0.2, (3, 3))
    slope = jacobian(lambda p: problem.fixed_criterion(p, metric, frugal)[0], point[:3])
    assert_allclose(problem.fixed_criterion(point[:3], metric, frugal)[1], slope, atol=1e-8)


@pytest.mark.parametrize("equal", [True, False])
def test_given_bandwidth_minimises_the_papers_criterion(equal):
    """Pool-mates have the mean of their own pool size, which for one size is the paper's."""
    frame = records(240)
    if equal:
        frame = frame.assign(pool=frame.index // 6)
        frame["reading"] = frame.groupby("pool").reading.transform("mean")
    fit = pr.single_index(FORMULA, build(frame), bandwidth=0.4)
    x, size = frame[list("abc")].to_numpy(), frame.groupby("pool").a.transform("size").to_numpy()
    mates = frame.reading.groupby(size).transform("mean")
    response = (size * frame.reading - (size - 1) * mates).to_numpy()

    def levels(coefficients):
        index = x @ coefficients / np.linalg.norm(coefficients)
        return pd.Series(smooth(index, response, index, 0.4))

    def criterion(coefficients):
        pooled_level = levels(coefficients).groupby(frame.pool).transform("mean")
        return ((frame.reading - pooled_level) ** 2).sum()

    found = fit.params.to_numpy()
    assert_allclose(fit.predict(), levels(found), atol=1e-8)
    assert_allclose(fit.index(), x @ found)
    assert criterion(found) < min(criterion(found + s) for s in 1e-3 * np.r_[np.eye(3), -np.eye(3)])


@pytest.mark.parametrize(
    ("curve", "truth"),
    [
        (lambda t: t + 2, TRUTH),
        (np.square, TRUTH),
        (lambda t: np.sin(3 * t), TRUTH),
        (np.square, np.array([0, 0.6, -0.8])),
    ],
)
def test_finds_the_index(curve, truth):
    frame = records(1800, curve, truth)
    fit = pr.single_index(FORMULA, build(frame))
    assert fit.converged and fit.params["a"] > 0
    assert np.linalg.norm(fit.params) == pytest.approx(1)
    assert (np.abs(fit.params - truth * np.sign(fit.params @ truth)) < 4 * fit.bse).all()
    assert fit.bse.max() < 0.03
    band = fit.predict_interval(alpha=0.001)
    assert frame["mean"].between(band.lower, band.upper).mean() > 0.95


def test_standard_errors_are_those_of_the_theorem():
    frame = records(6000)
    fit = pr.single_index(FORMULA, build(frame))
    x = np.random.default_rng(1).uniform(-1.7, 1.7, (200_000, 3))
    x = x[np.argsort(x @ TRUTH)].reshape(400, 500, 3)  # slices of nearly equal index
    lever = (np.cos(x @ TRUTH)[..., None] * (x - x.mean(axis=1, keepdims=True))).reshape(-1, 3)
    chart = np.vstack([-TRUTH[1:] / TRUTH[0], np.eye(2)])
    inverse = np.linalg.inv(chart.T @ lever.T @ lever @ chart / len(lever))
    share = 1 / 6 + (2 / 6) / 2 + (3 / 6) / 3
    covariance = 0.3**2 / share * chart @ inverse @ chart.T / 6000
    assert_allclose(fit.bse, np.sqrt(np.diag(covariance)), rtol=0.1)
    assert fit.sigma == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("bandwidth", [0.3, 20])
def test_intervals_cover(bandwidth):
    new, covered = pd.DataFrame({"a": [-1, 0, 0.5], "b": [1, 0, 1], "c": [0, 0, 1]}), []
    truth = new.to_numpy() @ TRUTH / 2
    for seed in range(25):
        frame = records(300, lambda t: t / 2, seed=seed)
        band = pr.single_index(FORMULA, build(frame), bandwidth=bandwidth).predict_interval(
            new, 0.2
        )
        covered.append((band.lower <= truth) & (truth <= band.upper))
    assert 0.68 < np.mean(covered) < 0.93


def test_row_order_and_units():
    frame = records(900)
    fit = pr.single_index(FORMULA, build(frame))
    moved = frame.sample(frac=1, random_state=0)
    moved = moved.assign(b=moved.b * 3e7 + 1.6e9, reading=moved.reading * 1e-9 + 1e-6)
    other = pr.single_index(FORMULA, build(moved))
    band = (other.predict_interval(moved).sort_index() - 1e-6) * 1e9
    assert_allclose(band, fit.predict_interval(), atol=1e-5)
    assert other.params["b"] / other.params["a"] * 3e7 == pytest.approx(
        fit.params["b"] / fit.params["a"], rel=1e-5
    )


def test_glucose(shared):
    """Ten poolings here; the accuracy study has fifty."""
    people, rng = shared("data/nhanes_glucose.csv"), np.random.default_rng(0)
    frame, level = standardised(people), people.glucose_2h
    alone, _ = glucose_study(frame, level, 1, rng)
    mean, error = np.mean([glucose_study(frame, level, 5, rng) for _ in range(10)], axis=0)
    assert (np.abs(mean - alone) < error).all()


def test_what_the_fit_offers():
    frame = records(600).assign(site=lambda f: np.array(list("NSW"))[f.index % 7 % 3])
    frame.loc[frame.pool == 2, "reading"] = np.nan
    fit = pickle.loads(pickle.dumps(pr.single_index("reading ~ a + b + c + site", build(frame))))
    assert_allclose(fit._refit(fit.data).params, fit.params, atol=1e-5)
    assert fit.wald_test("site").df == 2
    assert fit.wald_test("b").statistic == pytest.approx((fit.params.b / fit.bse.b) ** 2)
    assert "3 individuals are in no pool with a reading" in str(fit.summary())
    curve, index = fit.curve(), fit.index()
    assert list(curve) == ["index", "estimate", "lower", "upper"]
    assert curve.eval("lower < estimate < upper").all()
    assert_allclose(fit.curve(index).estimate, fit.predict(), atol=1e-9)
    with pytest.warns(pr.FitWarning, match="too little data"):
        assert np.isnan(fit.predict(frame.head(1).assign(a=1e4))).all()


def test_one_covariate_and_individual_readings():
    frame = records(600, truth=np.array([1, 0, 0])).eval("reading = mean")
    fit = pr.single_index("~ a", build(frame, None))
    assert fit.params.tolist() == [1] and fit.bse.tolist() == [0]
    assert_allclose(fit.predict(), frame["mean"], atol=0.02)


def test_an_indicator_that_splits_the_index_wins_only_on_merit():
    frame = records(900, lambda t: 0 * t).assign(c=lambda f: np.sign(f.c))
    for strength in 0.5, 3:
        level = frame.a + strength * frame.c
        rows = frame.assign(reading=level.groupby(frame.pool).transform("mean") + frame.reading)
        fit = pr.single_index("~ a + c", build(rows))
        assert np.corrcoef(fit.predict(), level)[0, 1] > 0.99
        assert ("splits the index" in str(fit.summary())) == (strength == 3)


def test_warns_of_pools_that_are_not_random():
    frame = records(600).sort_values("mean").assign(pool=np.arange(600) // 3)
    frame["reading"] = frame.groupby("pool")["mean"].transform("mean")
    with pytest.warns(pr.FitWarning, match="not formed at random"):
        pr.single_index(FORMULA, build(frame))


def test_bad_input():
    frame = records(120)
    cases = [
        ("collinear", "~ a + b + I(a - b)", frame, "cv"),
        ("same for everyone", "~ a + I(0 * b)", frame, "cv"),
        ("needs a covariate", "~ 1", frame, "cv"),
        ("continuous covariate", "~ I(a > 0) + I(b > 0)", frame, "cv"),
        ("cannot use s", "~ s(a)", frame, "cv"),
        ("too few", FORMULA, frame.head(12), "cv"),
        ("same reading", FORMULA, frame.assign(reading=0.1), "cv"),
        ("missing in row 0", FORMULA, frame.assign(a=frame.a.shift()), "cv"),
        ("above 0", FORMULA, frame, "plugin"),
        ("above 0", FORMULA, frame, np.nan),
        ("proportion", FORMULA, frame, 1e-12),
        ("wider bandwidth", "~ a", frame, 1e-4),
    ]
    for message, formula, rows, bandwidth in cases:
        with pytest.raises(pr.DataError, match=message):
            pr.single_index(formula, build(rows), bandwidth=bandwidth)
    with pytest.raises(pr.DataError, match="formed at random"):
        pr.single_index(
            FORMULA, pr.PooledData.from_pools(frame.eval("n = 3\ny = a > 0"), size="n", result="y")
        )


def test_from_measurements():
    frame = pd.DataFrame({"pool": list("aabbc"), "reading": [1.5, None, 2, 2, None], "x": range(5)})
    data = build(frame)
    assert (data.n_individuals, data.n_tests) == (5, 2)
    assert_allclose(data._records.roster.measurement, [1.5, 2, np.nan])
    for message, reading in {
        "Pool 'b' has different values": [1, 1, 2, 3, 4],
        "'<LOD' in row 4": [1, 1, 2, 2, "<LOD"],
        "finite": [1, 1, 2, 2, np.inf],
        "no readings": np.nan,
    }.items():
        with pytest.raises(pr.DataError, match=message):
            build(frame.assign(reading=reading))
    with pytest.raises(pr.DataError, match="BiomarkerAssay"):
        pr.PooledData.from_measurements(frame, pool="pool", measurement="reading", assay=pr.Assay())
