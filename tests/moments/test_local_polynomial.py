import pickle
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import poolreg as pr
from benchmarks.accuracy._missing_specimens import ESTIMATORS, chance_of_specimen, pool
from poolreg.data._assay import CountAssay
from poolreg.moments._pseudo import PoolModel
from tests.oracles.smoothing import hat, smooth, smooth_without_own_pool

ASSAY = pr.Assay(0.9, 0.98)
GRID = np.linspace(-1, 1, 7)
AT = {"x": GRID}


@dataclass(frozen=True)
class Diluted(CountAssay):
    def positive_probabilities(self, pool_size):
        return 0.02 + 0.96 * (1 - np.exp(-5 * np.arange(pool_size + 1) / pool_size))


def risk(x):
    return special.expit(1.5 * x - 2.5)


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 0.75, n)
    status, specimen = rng.random((2, n)) < [risk(x), chance_of_specimen(x)]
    return pd.DataFrame({"x": x, "status": status, "specimen": specimen})


def records(n, seed=0):
    """Pools of 2 and 6 fixed in advance, some of which have no specimen."""
    frame = people(n, seed)
    frame["pool"] = 2 * (frame.index // 8) + (frame.index % 8 >= 2)
    frame["n_specimens"] = frame.specimen.groupby(frame.pool).transform("sum")
    infected = (frame.status & frame.specimen).groupby(frame.pool).any()
    draw = np.random.default_rng(seed + 1).random(len(infected))
    result = (draw < np.where(infected, 0.9, 0.02))[frame.pool]
    return frame.assign(result=np.where(frame.n_specimens > 0, result, np.nan))


def build(frame, known="specimen", assay=ASSAY):
    columns = {known: known} if known else {}
    return pr.PooledData.from_individuals(
        frame, pool="pool", result="result", assay=assay, **columns
    )


def master(frame, probability, size=4, **options):
    return pr.simulate(frame, probability, pr.protocols.MasterPool(size), seed=1, **options)


def by_the_paper(frame):
    """q, and each row's two pseudo-responses."""
    size = frame.groupby("pool").x.transform("size").to_numpy()
    missing, result = 1 - frame.specimen.mean(), frame.result.to_numpy()

    def deviance(q):
        negative = 0.1 + 0.88 * q**size - 0.98 * missing**size
        positive = 1 - negative - missing**size
        chance = np.select([result == 0, result == 1], [negative, positive], 1)
        return -(np.log(chance) / size).sum()

    q = optimize.minimize_scalar(deviance, bounds=(0.6, 1), options={"xatol": 1e-10}).x
    clear = np.where(np.isnan(result), 0.98, 1 - result)
    joint = 1 - q ** (1.0 - size) * (clear - 0.1) / 0.88
    return q, joint, frame.n_specimens.to_numpy() - (size - 1) * (1 - missing)


@pytest.mark.parametrize("known", ["specimen", "n_specimens"])
@pytest.mark.parametrize(
    ("name", "covariate", "assay"),
    [
        ("missing_specimens.csv", "x", pr.Assay(0.85, 0.99)),
        ("hepatitis_b_pooled.csv", "age", pr.Assay(0.95, 0.995)),
    ],
)
def test_reference(shared, expected, name, covariate, assay, known):
    answer = expected["local_polynomial"][name]
    fit = pr.local_polynomial(f"~ {covariate}", build(shared(f"reference/{name}"), known, assay))
    width, curve = (0.005, 1e-3) if known == "specimen" else (0.02, 5e-3)
    assert fit.q == pytest.approx(answer["q_RD"], abs=1e-7)
    assert fit.bandwidth == pytest.approx(answer[known]["bandwidth"], rel=width)
    assert_allclose(fit.predict({covariate: answer[covariate]}), answer[known]["curve"], atol=curve)


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_follows_the_formulas(degree, kernel):
    frame = records(1600)
    assert frame.result.isna().any()
    q, joint, present = by_the_paper(frame)
    options = {"degree": degree, "kernel": kernel, "bandwidth": 0.7, "weights": "equal"}
    x, have = frame.x.to_numpy(), frame.specimen.to_numpy()
    fit = pr.local_polynomial("~ x", build(frame), **options)
    assert fit.q == pytest.approx(q, abs=1e-7)
    direct = smooth(x[have], joint[have], GRID, 0.7, degree, kernel)
    assert_allclose(fit.predict(AT), direct.clip(0, 1), atol=1e-6)
    fit = pr.local_polynomial("~ x", build(frame, "n_specimens"), **options)
    top, bottom = (smooth(x, y, GRID, 0.7, degree, kernel) for y in (joint, present))
    assert_allclose(fit.predict(AT), (top / bottom).clip(0, 1), atol=1e-6)


@pytest.mark.parametrize("hidden", [False, True])
def test_variance_against_enumeration(hidden):
    """A pool of three: one member of known risk, and two from the population."""
    p, present, missing, q = 0.3, 0.7 if hidden else 1.0, 0.25, 0.9
    own, other = [1 - present, present * (1 - p), present * p], [missing, q - missing, 1 - q]
    mean = square = 0
    for states in product(range(3), repeat=3):  # no specimen, negative, positive
        count, chance = np.count_nonzero(states), 0.9 if 2 in states else 0.02
        weight = own[states[0]] * other[states[1]] * other[states[2]]
        for clear, share in [(0, chance), (1, 1 - chance)] if count else [(0.98, 1)]:
            joint = 1 - (clear - 0.1) / (0.88 * q**2)
            error = joint - p * (count - 2 * (1 - missing) if hidden else 1)
            mean, square = mean + weight * share * error, square + weight * share * error**2
    model = PoolModel(np.array([3]), (ASSAY,), np.ones(1), missing, hidden, q)
    assert mean == pytest.approx(0, abs=1e-12)
    assert_allclose(model.variance(np.array([p]), np.array([present])), square / present**2)


def test_optimal_weights_are_inverse_variances():
    frame = records(40_000)
    fit = pr.local_polynomial("~ x", build(frame), bandwidth=0.3)
    have, size = frame.specimen, frame.groupby("pool").x.transform("size")
    x, y = frame.x[have].to_numpy(), by_the_paper(frame)[1][have]
    pilot = smooth(x, y, np.linspace(*frame.x.quantile([0.1, 0.9])), 0.1, degree=0)
    gain = 0.88 * fit.q ** np.array([[1], [5]])
    chance = 0.9 - gain * (1 - pilot)
    small, large = (chance * (1 - chance) / gain**2).mean(axis=1)
    weight = fit.summary().tables["Pools"].weight
    assert weight[6] == pytest.approx(small / large, rel=0.03)
    direct = smooth(x, y, GRID, 0.3, weights=weight[size[have]].to_numpy())
    assert_allclose(fit.predict(AT), direct.clip(0, 1), atol=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_intervals_cover(estimator):
    rng, covered, estimates, widths = np.random.default_rng(0), [], [], []
    for seed in range(60):
        data = pool(people(3000, seed), 3, ASSAY, estimator, rng)
        band = pr.local_polynomial("~ x", data, bandwidth=0.12).predict_interval(AT)
        covered.append((band.lower <= risk(GRID)) & (risk(GRID) <= band.upper))
        estimates.append(band.estimate[4:])
        widths.append((band.upper - band.lower)[4:])
    assert 0.92 < np.mean(covered) < 0.995
    assert np.mean(widths) / 3.92 == pytest.approx(np.std(estimates, axis=0).mean(), rel=0.2)


def test_cross_validation_finds_the_minimum():
    frame = records(480).query("specimen")
    frame = frame.assign(x=frame.x * 2, pool=np.arange(len(frame)) // 2)
    frame["result"] = (np.abs(frame.x) < 0.3).groupby(frame.pool).transform("any")
    fit = pr.local_polynomial("~ x", build(frame, None, pr.Assay()), bandwidth="cv")
    size = frame.groupby("pool").x.transform("size").to_numpy()
    x, y = frame.x.to_numpy(), 1 - (1 - frame.result.to_numpy()) * fit.q ** (1.0 - size)
    central = frame.x.between(*frame.x.quantile([0.1, 0.9])).to_numpy()
    scores = [
        ((y - smooth_without_own_pool(x, y, frame.pool.to_numpy(), h))[central] ** 2).sum()
        for h in fit.bandwidth * np.array([1, 1.15, 2, 4])
    ]
    assert np.argmin(scores) == 0


@pytest.mark.parametrize(
    ("known", "digits"), [("specimen", 1), ("n_specimens", 1), ("specimen", 6)]
)
@pytest.mark.parametrize("rule", ["plugin", "local-plugin", "cv"])
def test_row_order_and_units(known, digits, rule):
    frame = records(24_000)
    frame["x"] = frame.x.round(digits)
    fit = pr.local_polynomial("~ x", build(frame, known), bandwidth=rule)
    moved = frame.sample(frac=1, random_state=0).assign(x=lambda f: f.x * 3e7 + 1.6e9)
    other = pr.local_polynomial("~ x", build(moved, known), bandwidth=rule)
    assert other.bandwidth == pytest.approx(fit.bandwidth * 3e7, rel=1e-6)
    assert_allclose(other.predict({"x": GRID * 3e7 + 1.6e9}), fit.predict(AT), atol=1e-7)
    band = fit.predict_interval(AT, alpha=0.001)
    assert ((band.lower < risk(GRID)) & (risk(GRID) < band.upper)).all()


def test_every_rule_follows_a_wiggly_curve():
    frame = pd.DataFrame({"x": np.random.default_rng(0).uniform(-1.5, 1.5, 60_000)})
    truth = 0.1 + 0.08 * np.sin(8 * frame.x)
    data, errors = master(frame, truth, 3), {}
    for rule in "plugin", "local-plugin", "cv":
        fit = pr.local_polynomial("~ x", data, bandwidth=rule)
        errors[rule] = np.mean((fit.predict() - truth) ** 2)
    assert max(errors.values()) < np.var(truth) / 20


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize(("degree", "rule"), [(1, "plugin"), (1, "local-plugin"), (3, "plugin")])
def test_plugin_is_near_the_best_bandwidth(kernel, degree, rule):
    """The exact error of the smoother, on an even design, is least near the plug-in's choice."""
    frame = pd.DataFrame({"x": np.linspace(-1, 1, 200_001)})

    def curve(x):
        return 0.05 + 0.8 * x ** (degree + 1)

    data = master(frame, curve(frame.x), 1)
    fit = pr.local_polynomial("~ x", data, degree=degree, kernel=kernel, bandwidth=rule)
    x, limit = np.linspace(-3, 3, 6001), 0.8 if rule == "plugin" else 0.9
    p = curve(np.linspace(-limit, limit))

    def error(h):
        weights = hat(x, 0, h, degree, kernel)[0]
        return (weights @ curve(x) - curve(0)) ** 2 + weights @ weights / 100 * np.mean(p * (1 - p))

    best = optimize.minimize_scalar(error, bounds=(0.01, 0.6)).x
    assert fit.bandwidth == pytest.approx(best, rel=0.08)


def test_dilution():
    frame = people(60_000)
    data = master(frame, "status", 8, assay=Diluted())
    fit = pr.local_polynomial("~ x", data)
    chance, tests = Diluted().positive_probabilities(8), data._records.tests
    share = tests.result.mean()
    q = optimize.brentq(lambda q: stats.binom.pmf(range(9), 8, 1 - q) @ chance - share, 0.1, 1)
    others = stats.binom.pmf(range(8), 7, 1 - q)
    response = (tests.result[tests.test, 0] - others @ chance[:-1]) / (others @ np.diff(chance))
    direct = smooth(frame.x.to_numpy()[tests.member], response, GRID, fit.bandwidth)
    assert fit.q == pytest.approx(q, abs=1e-9)
    assert_allclose(fit.predict(AT), direct.clip(0, 1), atol=1e-6)
    assert_allclose(fit.predict(AT), risk(GRID), atol=0.04)
    assert fit.bandwidth == pr.local_polynomial("~ x", data, bandwidth="local-plugin").bandwidth


def test_dilution_counts_only_the_specimens_present():
    frame = records(4000)
    fit = pr.local_polynomial("~ x", build(frame, assay=Diluted()), bandwidth=0.4, weights="equal")
    data = build(frame.query("specimen"), None, Diluted())
    same = pr.local_polynomial("~ x", data, bandwidth=0.4, weights="equal")
    assert_allclose(fit.predict(AT), same.predict(AT), atol=1e-12)
    with pytest.raises(pr.DataError, match="specimen= instead"):
        pr.local_polynomial("~ x", build(frame, "n_specimens", Diluted()))


def mixed(n):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((n, 3)), columns=["a", "b", "c"])
    frame["site"] = rng.choice(list("NSW"), n)
    frame["grade"] = pd.Categorical(rng.choice([1, 2, 4], n), [1, 2, 3, 4], ordered=True)
    frame["risk"] = 0.02 + 0.2 * frame.a * frame.b + 0.15 * (frame.site == "S")
    return frame


@pytest.mark.parametrize("continuous", [[], ["a"], ["a", "b"], ["a", "b", "c"]])
def test_several_covariates_follow_the_formula(continuous):
    frame = mixed(1200)
    data = master(frame, "risk", 3)
    formula = " + ".join(["~ site", *continuous, "grade"])
    widths = [0.3, 0.4, 0.5][: len(continuous)]
    fit = pr.local_polynomial(formula, data, bandwidth=[0.2, *widths, 0.5])
    assert fit.bandwidth.tolist() == [0.2, *widths, 0.5]
    tests, response = data._records.tests, np.empty(1200)
    response[tests.member] = 1 - (1 - tests.result[tests.test, 0]) / fit.q**2
    x, grade = frame[continuous].to_numpy().T, frame.grade.astype(int)
    for i, found in enumerate(fit.predict(frame.head(6))):
        weights = 0.2 ** (frame.site != frame.site[i]) * 0.5 ** np.abs(grade - grade[i])
        direct = hat(x, x[:, i], np.array(widths), weights=weights.to_numpy())[0] @ response
        assert found == pytest.approx(np.clip(direct, 0, 1), abs=1e-6)


def test_cross_validation_keeps_levels_that_matter_apart():
    frame = mixed(12_000)
    fit = pr.local_polynomial("~ a + site + grade", master(frame, "risk", 2))
    assert fit.bandwidth["site"] < 0.1 < 0.3 < fit.bandwidth["grade"]
    assert "site = S" in str(fit.summary())
    few = frame.head(2000)
    fit = pr.local_polynomial("~ a + b", master(few, 0.5 * few.a * few.b, 2))
    assert np.abs(fit.predict() - 0.5 * few.a * few.b).mean() < 0.03


def test_averages():
    """Specimens go missing by site, so only a fit that has the site is unbiased."""
    frame = mixed(80_000).assign(pool=lambda f: f.index // 3)
    draw = np.random.default_rng(1).random((2, len(frame)))
    frame["specimen"] = draw[0] < np.where(frame.site == "S", 0.25, 0.95)
    frame["status"] = draw[1] < frame.risk
    data = pool(frame, 3, pr.Assay(), "specimen", np.random.default_rng(2))
    fit = pr.local_polynomial("~ a + site", data, bandwidth={"a": 0.15, "site": 0})
    at, truth = {"a": [0.3, 0.7]}, np.array([0.10, 0.14])
    assert_allclose(fit.predict_marginal(at, over="site"), truth, atol=0.01)
    assert (pr.local_polynomial("~ a", data).predict(at) < truth - 0.02).all()
    between = fit.prevalence_between(0.2, 0.4)
    assert between == pytest.approx(fit.predict()[frame.a.between(0.2, 0.4)].mean())
    assert between == pytest.approx(0.10, abs=0.01)
    for a, b in (5, 6), (1, 0), (np.nan, 1):
        with pytest.raises(pr.DataError):
            fit.prevalence_between(a, b)


@pytest.mark.parametrize("prevalence", [0.04, 0.2])
def test_pool_size(prevalence):
    frame = pd.DataFrame({"x": np.linspace(-1, 1, 100_000)})
    fit = pr.local_polynomial("~ x", master(frame, prevalence * (0.5 + 1.5 * frame.x**2), 3))
    size, p = np.arange(1, 51), prevalence * (0.5 + 1.5 * np.linspace(-0.8, 0.8)[:, None] ** 2)
    variance = ((1 - p) / (1 - prevalence) ** (size - 1) - (1 - p) ** 2).mean(axis=0) / size
    # With very many tests, the terms of lower order have gone.
    assert variance[fit.optimal_pool_size(10**9) - 1] < 1.02 * variance.min()
    same = fit.pool_size_errors(33_333, [3])
    assert same.bandwidth[3] == pytest.approx(fit.bandwidth, rel=1e-3)
    many, more = (fit.pool_size_errors(n * 10**20, [3]).error[3] for n in (1, 32))
    assert more == pytest.approx(many / 16, rel=1e-3, abs=0)


def test_warns_of_pools_that_are_not_random():
    frame = mixed(2000)
    for name in "a", "site":
        with pytest.warns(pr.FitWarning, match=f"alike in {name}.*pr.gam"):
            pr.local_polynomial(f"~ {name}", master(frame, "risk", order_by=name))


@pytest.mark.parametrize(
    "protocol",
    [
        pr.protocols.Dorfman(4),
        pr.protocols.Hierarchical([4, 2, 1]),
        pr.protocols.Array(4, 4),
        pr.protocols.Confirmatory(4, pr.Assay()),
    ],
    ids=str,
)
def test_retests_are_not_dropped_silently(protocol):
    frame = people(3200)
    with pytest.warns(pr.FitWarning, match="first pool.*pr.gam"):
        fit = pr.local_polynomial("~ x", pr.simulate(frame, "status", protocol, seed=1))
    assert_allclose(
        fit.predict(AT), pr.local_polynomial("~ x", master(frame, "status")).predict(AT)
    )
    assert "first pool" in str(fit.summary())


def test_tests_listed_one_by_one():
    frame = records(1600).query("specimen").assign(id=lambda f: f.index)
    pools = frame[["id", "pool", "result"]].rename(columns={"pool": "test"})
    retests = pools[(pools.result == 1) & (frame.n_specimens > 1)].assign(test=lambda f: -1 - f.id)
    data = pr.PooledData.from_tests(frame[["id", "x"]], pd.concat([retests, pools]), assay=ASSAY)
    with pytest.warns(pr.FitWarning, match=f"{len(retests)} retests"):
        fit = pr.local_polynomial("~ x", data)
    assert_allclose(fit.predict(AT), pr.local_polynomial("~ x", build(frame, None)).predict(AT))
    twice = pd.concat([pools, pools.assign(test=pools.test + 5000)])
    with pytest.raises(pr.DataError, match=r"more than once.*pr\.gam"):
        pr.local_polynomial("~ x", pr.PooledData.from_tests(frame[["id", "x"]], twice))


def test_outliers_change_little_and_get_no_estimate():
    frame = records(4000)
    fit = pr.local_polynomial("~ x", build(frame))
    frame.loc[np.flatnonzero(frame.specimen)[:2], "x"] = [1e9, -1e6]
    wild = pr.local_polynomial("~ x", build(frame))
    assert_allclose(wild.predict(AT), fit.predict(AT), atol=0.005)
    with pytest.warns(pr.FitWarning, match="too little data near rows 1 and 2"):
        band = wild.predict_interval({"x": [0, 50, 1e9]})
    assert band.isna().sum(axis=1).tolist() == [0, 3, 3]


def test_pickle_refit_and_untested_pools():
    frame = records(800)
    frame.loc[frame.pool == 1, "result"] = np.nan
    fit = pickle.loads(pickle.dumps(pr.local_polynomial("~ np.exp(x)", build(frame), degree=0)))
    assert_allclose(fit._refit(fit.data).predict(AT), fit.predict(AT))
    assert "6 individuals are in no pool with a result" in str(fit.summary())
    assert fit.predict({"x": np.empty(0)}).shape == (0,)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ 1", {}, "needs a covariate"),
        ("~ s(x)", {}, "pr.gam"),
        ("~ x + offset(x)", {}, "cannot use offset"),
        ("~ x * status", {}, "jointly"),
        ("~ poly(x, 2)", {}, "one value for each row"),
        ("~ I(0 * x)", {}, "same value"),
        ("~ np.sign(x.round())", {"degree": 3}, "3 distinct"),
        ("~ x + I(x**2) + I(x**3) + I(x**4)", {}, "up to three"),
        ("~ x + I(x**2)", {"degree": 2}, "0 or 1"),
        ("~ x", {"degree": 1.5}, "degree must"),
        ("~ x", {"kernel": "box"}, "not known"),
        ("~ x", {"weights": None}, "not known"),
        ("~ x", {"bandwidth": "plug-in"}, "Did you mean"),
        ("~ x", {"bandwidth": -1}, "above 0"),
        ("~ x", {"bandwidth": None}, "above 0"),
        ("~ x", {"bandwidth": [1, 2]}, "one entry"),
        ("~ x + status", {"bandwidth": [1, 2]}, "from 0 to 1"),
        ("~ x + status", {"bandwidth": "local-plugin"}, "one continuous"),
    ],
)
def test_bad_arguments(formula, options, message):
    with pytest.raises(pr.DataError, match=message):
        pr.local_polynomial(formula, build(records(400)), **options)


def test_unsuitable_data():
    frame, make = records(400).query("specimen"), pr.PooledData
    cases = {
        "No pool is positive": build(frame.assign(result=0), None),
        "All pools are positive": build(frame.assign(result=1), None),
        "sensitivity allows": build(frame, None, pr.Assay(0.1, 1)),
        "numbers for the accuracy": build(frame, None, pr.Assay("estimate", 1)),
        "missing in row 0": build(frame.assign(x=frame.x.shift()), None),
        "share their covariates": make.from_pools(frame, size="n_specimens", result="result"),
        "final diagnoses": make.from_diagnoses(frame, diagnosis="status", pool="pool"),
        "single_index": make.from_measurements(frame, pool="pool", measurement="result"),
        "one infection": make.from_individuals(frame, pool=None, result=["result", "status"]),
    }
    for message, data in cases.items():
        with pytest.raises(pr.DataError, match=message):
            pr.local_polynomial("~ x", data)
    with pytest.warns(pr.FitWarning, match="false positives would explain"):
        pr.local_polynomial("~ x", build(frame, None, pr.Assay(1, 0.5)))


@pytest.mark.filterwarnings("ignore::poolreg.FitWarning")
@settings(max_examples=80)
@given(st.integers(0, 2**32), st.integers(1, 25))
def test_small_samples_give_ordered_intervals_or_a_clear_error(seed, blocks):
    rng, frame = np.random.default_rng(seed), records(8 * blocks, seed)
    frame["x"] = [frame.x, frame.x.round(), np.exp(4 * frame.x), frame.x.clip(1)][seed % 4]
    options = {
        "degree": rng.integers(4),
        "bandwidth": rng.choice(["plugin", "local-plugin", "cv"]),
        "kernel": rng.choice(["gaussian", "epanechnikov"]),
    }
    data = build(frame, rng.choice(["specimen", "n_specimens"]))
    try:
        fit = pr.local_polynomial("~ x", data, **options)
    except pr.DataError:
        return
    band = fit.predict_interval().dropna(how="all")
    assert np.isfinite(fit.bandwidth) and fit.summary()
    assert band.eval("0 <= lower <= estimate <= upper <= 1").all()
