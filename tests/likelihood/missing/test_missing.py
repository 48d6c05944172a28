"""glm_missing gives the right answers."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import poolreg as pr
from poolreg.likelihood.missing import _estimator, _nodes
from tests.oracles.differences import jacobian
from tests.oracles.enumeration import enumerate_statuses
from tests.oracles.missing import INVERSES, master_pools, person_weights

ASSAY = pr.Assay(0.9, 0.98)
LINE = np.arange(-9, 9, 0.1), 0.1


def normal(value, mean, sd):
    return np.exp(-(((value - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def chance(risk, status):
    return risk if status else 1 - risk


def people(n, seed=0, **gaps):
    """Correlated covariates and pools of 3. `gaps` are the shares missing, specimens included."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    frame = pd.DataFrame(
        {"z": z, "g": np.array(list("abc"))[np.digitize(z + 2 * rng.normal(size=n), [-1, 1])]}
    )
    frame["u"] = 0.3 * z + 0.4 * (frame.g == "b") + 0.8 * rng.normal(size=n)
    frame["v"] = 0.5 * frame.u + 0.8 * rng.normal(size=n)
    frame["w"] = 0.3 * frame.v - 0.3 * frame.u + 0.8 * rng.normal(size=n)
    frame["y"] = rng.random(n) < special.expit(
        -1.6 + 0.8 * frame.u - 0.4 * z + 0.4 * (frame.g == "c")
    )
    frame["specimen"] = rng.random(n) >= gaps.pop("specimen", 0)
    for name, share in gaps.items():
        frame[name] = frame[name].mask(rng.random(n) < share * (1 + 0.3 * frame.y))
    frame["pool"] = np.arange(n) // 3
    infected = np.bincount(frame.pool, frame.y & frame.specimen) > 0
    result = rng.random(len(infected)) < np.where(infected, 0.9, 0.02)
    return frame.assign(result=pd.Series(result[frame.pool], dtype=float).where(frame.specimen))


def pooled(frame):
    return pr.PooledData.from_individuals(
        frame, pool="pool", result="result", specimen="specimen", assay=ASSAY
    )


def check_maximum(fit, frame, density, grids):
    """The oracle has the fit's value, no slope, and along random directions its curvature."""

    def llf(values):
        params = dict(zip(fit.params.index, values, strict=True))
        weights = person_weights(frame, lambda v, status: density(params, v, status), grids)
        return master_pools(
            weights, *(frame[c].to_numpy() for c in ("pool", "specimen", "result")), 0.9, 0.98
        )

    assert fit.converged
    at, root, step = fit.params.to_numpy(), np.linalg.cholesky(fit.cov_params()), 0.01
    assert (middle := llf(at)) == pytest.approx(fit.llf, abs=1e-4)
    for direction in np.random.default_rng(0).normal(size=(2, len(at))):
        move = step * root @ direction / np.linalg.norm(direction)
        up, down = llf(at + move), llf(at - move)
        assert abs(up - down) / (2 * step) < 2e-4
        assert (2 * middle - up - down) / step**2 == pytest.approx(1, abs=1e-3)


def linear(params, prefix, values):
    """The sum of the parameters with this prefix, each times the column that it names."""
    total = 0
    for label, coefficient in params.items():
        if label.startswith(f"{prefix}:"):
            name, _, level = label.removeprefix(f"{prefix}:").partition("[T.")
            value = 1 if name == "Intercept" else values[name]
            total = total + coefficient * (value == level[:-1] if level else value)
    return total


def normals(params, values, *names):
    density = 1
    for name in names:
        mean = linear(params, f"mean[{name}]", values)
        density = density * normal(values[name], mean, params[f"sd[{name}]"])
    return density


@pytest.mark.parametrize("mechanism", ["ignorable", "logistic"])
def test_reference(shared, expected, simd, mechanism):
    data = pr.PooledData.from_individuals(
        shared("reference/missing_covariates.csv"),
        pool="pool", result="result", specimen="specimen", assay=pr.Assay(0.85, 0.99),
    )  # fmt: skip
    fit, known = pr.glm_missing("~ x", data, mechanism=mechanism), expected["glm_missing"]
    found = {
        "params": fit.params.iloc[:2],
        "bse": fit.bse.iloc[:2],
        "x_mean": fit.params["mean[x]:Intercept"],
        "x_sd": fit.params["sd[x]"],
        "llf": fit.llf,
    }
    for name, value in known[mechanism].items():
        np.testing.assert_allclose(found[name], value, rtol=0, atol=known["tolerance"])


@pytest.mark.parametrize("mechanism", ["ignorable", "logistic"])
def test_hepatitis(shared, mechanism):
    frame = shared("reference/hepatitis_b_pooled.csv")
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="result", specimen="specimen", assay=pr.Assay(0.95, 0.995)
    )
    fit = pr.glm_missing("~ age + sex + income_ratio", data, mechanism=mechanism)
    assert fit.converged and fit.params["age"] > 5 * fit.bse["age"]
    assert fit.patterns.people.tolist() == [6441, 683, 778, 119]


@pytest.mark.parametrize("mechanism", ["ignorable", "logistic"])
@pytest.mark.parametrize(
    ("protocol", "link"),
    [(pr.protocols.Dorfman(4), "logit"), (pr.protocols.Array(3, 4), "cloglog")],
)
def test_nothing_missing_is_glm(protocol, link, mechanism):
    data = pr.simulate(people(900), "y", protocol, assay=ASSAY, seed=0)
    formula = "~ center(u) * g + offset(0.1 * z)"
    fit, plain = (
        pr.glm_missing(formula, data, link=link, mechanism=mechanism),
        pr.glm(formula, data, link=link),
    )
    pd.testing.assert_frame_equal(fit.conf_int(), plain.conf_int(), atol=1e-8, rtol=0)
    np.testing.assert_allclose([fit.llf, *fit.posterior], [plain.llf, *plain.posterior], atol=1e-8)
    pd.testing.assert_frame_equal(fit.predict_interval(), plain.predict_interval())


def test_ignorable_specimens_are_glm():
    data = pooled(people(900, specimen=0.2))
    pd.testing.assert_series_equal(pr.glm_missing("~ u", data).params, pr.glm("~ u", data).params)


def cauchit(eta):
    return 0.5 + np.arctan(eta) / np.pi


@pytest.mark.parametrize("link", [*INVERSES, pr.Link(cauchit)])
def test_transformations_and_links(link):
    frame, inverse = people(600, u=0.2, specimen=0.1), INVERSES.get(link, cauchit)
    fit = pr.glm_missing("~ u * z + np.sin(u) + offset(0.1 * u)", pooled(frame), link=link)

    def density(p, v, status):
        eta = p["Intercept"] + (p["u"] + p["u:z"] * v["z"] + 0.1) * v["u"] + p["z"] * v["z"]
        return chance(inverse(eta + p["np.sin(u)"] * np.sin(v["u"])), status) * normals(p, v, "u")

    check_maximum(fit, frame, density, {"u": LINE})


def test_three_missing_at_once():
    frame = people(450, u=0.15, v=0.15, w=0.15)
    frame.loc[:5, ["u", "v", "w"]] = np.nan
    fit = pr.glm_missing("~ u * v + w + z", pooled(frame))

    def density(p, v, status):
        eta = p["Intercept"] + p["u:v"] * v["u"] * v["v"] + sum(p[k] * v[k] for k in "uvwz")
        return chance(special.expit(eta), status) * normals(p, v, *"uvw")

    check_maximum(fit, frame, density, dict.fromkeys("uvw", (np.arange(-7, 7, 0.35), 0.35)))


def pattern_chance(fit, values, odds):
    own = " + ".join([*values["lacks"], *["specimen"] * (not values["specimen"])])
    odds = {label: np.exp(odds(label)) for label in list(fit._counts)[1:]}
    return odds.get(own, 1) / (1 + sum(odds.values()))


def test_levels_and_numbers_not_at_random():
    frame = people(900, g=0.35, u=0.35, specimen=0.3)
    fit = pr.glm_missing("~ g + u + z", pooled(frame), mechanism="logistic")
    assert len(fit.patterns) == 8
    assert [label for label in fit.params.index if label.startswith("missing[g]")] == [
        f"missing[g]:{name}" for name in ("Intercept", "z", "u", "status")
    ]

    def density(p, v, status):
        v = v | {"status": status}
        odds = {k: np.exp(linear(p, f"odds[g[T.{k}]]", v)) for k in "bc"}
        level = ((v["g"] == "a") + sum(odds[k] * (v["g"] == k) for k in "bc")) / (
            1 + sum(odds.values())
        )
        eta = p["Intercept"] + sum(p[k] * v[k] for k in "uz")
        eta = eta + sum(p[f"g[T.{k}]"] * (v["g"] == k) for k in "bc")
        pattern = pattern_chance(fit, v, lambda label: linear(p, f"missing[{label}]", v))
        return chance(special.expit(eta), status) * level * normals(p, v, "u") * pattern

    check_maximum(fit, frame, density, {"g": (np.array(list("abc")), 1), "u": LINE})


def test_a_formula_for_each_pattern():
    frame = people(900, u=0.25, specimen=0.2)
    mechanism = {
        "u": "~ status * z",
        "specimen": "~ np.tanh(u) + offset(z / 9)",
        ("specimen", "u"): "~ 1",
    }
    fit = pr.glm_missing("~ u", pooled(frame), mechanism=mechanism)

    def density(p, v, status):
        v = v | {"status": status, "status:z": status * v["z"], "np.tanh(u)": np.tanh(v["u"])}
        pattern = pattern_chance(
            fit,
            v,
            lambda label: linear(p, f"missing[{label}]", v) + (label == "specimen") * v["z"] / 9,
        )
        risk = special.expit(p["Intercept"] + p["u"] * v["u"])
        return chance(risk, status) * normals(p, v, "u") * pattern

    check_maximum(fit, frame, density, {"u": LINE})
    spelt_out = {"u": "~ status", "specimen": "~ u", "u + specimen": "~ 1"}
    first, second = (pr.glm_missing("~ u", fit.data, mechanism=m) for m in (spelt_out, "logistic"))
    pd.testing.assert_frame_equal(first.conf_int(), second.conf_int(), atol=1e-6)


def test_only_specimens_missing_not_at_random():
    frame = people(600, specimen=0.2)
    fit = pr.glm_missing("~ u", pooled(frame), mechanism="logistic")

    def density(p, v, status):
        pattern = pattern_chance(fit, v, lambda label: linear(p, f"missing[{label}]", v))
        return chance(special.expit(p["Intercept"] + p["u"] * v["u"]), status) * pattern

    check_maximum(fit, frame, density, {})


def test_arrays_with_retests_match_enumeration():
    frame = people(240, u=0.25)
    data = pr.simulate(frame, "y", pr.protocols.Array(2, 3), assay=ASSAY, seed=0)
    fit, tests, blocks = (
        pr.glm_missing("~ u", data),
        data._records.tests,
        data._evidence.plan.blocks(),
    )
    p = fit.params.to_dict()

    def density(v, status):
        return chance(special.expit(p["Intercept"] + p["u"] * v["u"]), status) * normals(p, v, "u")

    log_weight, total = np.log(person_weights(frame, density, {"u": LINE})), 0
    for block in np.unique(blocks):
        rows, own = np.flatnonzero(blocks == block), np.flatnonzero(blocks[tests.a_member] == block)
        pools = [np.searchsorted(rows, tests.member[tests.test == test]) for test in own]

        def log_factor(test, counts, results=tests.result[own, 0]):
            return np.log(chance(0.9 if counts[0] else 0.02, results[test]))

        value, posterior, _ = enumerate_statuses(log_weight[rows], pools, log_factor)
        np.testing.assert_allclose(fit.posterior[rows], posterior[:, 1], atol=1e-6)
        total += value
    assert fit.llf == pytest.approx(total, abs=1e-4)


@pytest.mark.parametrize("link", ["probit", pr.Link(cauchit)])
def test_derivatives_with_estimated_accuracy(monkeypatch, link):
    frame, found, solve = people(1200, u=0.2, g=0.2), [], _estimator.solve
    tests = pr.simulate(frame, "y", pr.protocols.Array(3, 3), assay=ASSAY, seed=0)._records.tests
    listed = {"test": tests.test, "id": tests.member, "result": tests.result[tests.test, 0]}
    data = pr.PooledData.from_tests(
        frame.assign(id=frame.index), listed, assay=pr.Assay("estimate", "estimate")
    )
    monkeypatch.setattr(_estimator, "solve", lambda *a: found.append(solve(*a)) or found[0])
    fit = pr.glm_missing("~ u + g", data, link=link, mechanism="logistic")
    assert list(fit.params.index[-2:]) == ["sensitivity", "specificity"]
    assert (np.abs(fit.params.iloc[-2:] - [0.9, 0.98]) < 3 * fit.bse.iloc[-2:]).all()
    objective, at = found[0].likelihood, found[0].solution.parameters - 0.03
    slopes = jacobian(lambda p: np.append(*objective(p)[:2]), at)
    np.testing.assert_allclose(objective(at).score, slopes[0], rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(objective(at).information, -slopes[1:], rtol=1e-6, atol=1e-4)


def test_pools_formed_afterwards():
    frame = people(900, u=0.2, specimen=0.2)
    before = pr.glm_missing("~ u", pooled(frame), mechanism="logistic")
    frame = frame.assign(pool=frame.pool.where(frame.specimen))
    data = pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=ASSAY)
    after = pr.glm_missing("~ u", data, mechanism="logistic")
    pd.testing.assert_frame_equal(before.conf_int(), after.conf_int())

    # Without any other column, those who lack everything are empty rows.
    bare = frame[["u", "pool", "result"]]
    data = pr.PooledData.from_individuals(bare, pool="pool", result="result", assay=ASSAY)
    assert "u + specimen" not in pr.glm_missing("~ u", data).patterns.index
    pd.testing.assert_frame_equal(
        pr.glm_missing("~ u", data).conf_int(), pr.glm_missing("~ u", after.data).conf_int()
    )


def steep(n=1500):
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    y = rng.random(n) < special.expit(7 * x - 6)
    frame = pd.DataFrame({"u": np.where(np.arange(n) % 4, x, np.nan), "pool": np.arange(n) // 2})
    infected = np.bincount(frame.pool, y) > 0
    result = rng.random(len(infected)) < np.where(infected, 0.9, 0.02)
    return frame.assign(specimen=True, result=result[frame.pool])


def orders_of(fit):
    return fit._surface.maximum.objective.nodes.orders


def test_a_steep_curve_gets_a_finer_rule():
    fit = pr.glm_missing("~ u", pooled(frame := steep()))
    assert orders_of(fit)[1] >= 128

    def density(p, v, status):
        return chance(special.expit(p["Intercept"] + p["u"] * v["u"]), status) * normals(p, v, "u")

    check_maximum(fit, frame, density, {"u": LINE})


def test_a_rule_that_falls_short_is_reported(monkeypatch):
    monkeypatch.setitem(_nodes.ORDERS, 1, (6, 10, 32))
    with pytest.warns(pr.FitWarning, match="quadrature fell short"):
        assert "fell short" in str(pr.glm_missing("~ u", pooled(steep())).summary())


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([1e-9, -3.0, 3e7]), st.sampled_from([0, 50, -1e3]))
def test_row_order_and_units(seed, scale, shift):
    frame = people(900, seed, u=0.25, v=0.25)
    moved = frame.assign(u=(frame.u + shift) * scale, z=frame.z * 3e7 + 1e9).sample(
        frac=1, random_state=seed
    )
    mechanism = {"u + v": "~ z"}
    first, second = (
        pr.glm_missing("~ u + v + z", pooled(f), mechanism=mechanism) for f in (frame, moved)
    )
    expected = first.predict_interval().to_numpy()[moved.index]
    np.testing.assert_allclose(second.predict_interval(), expected, rtol=1e-4)
    assert second.bse["u"] * abs(scale) == pytest.approx(first.bse["u"], rel=1e-5)
    assert second.llf + frame.u.count() * np.log(abs(scale)) == pytest.approx(first.llf, abs=1e-5)


def test_memory_is_bounded_and_changes_nothing(monkeypatch):
    def traced(n):
        frame = people(n)
        frame.loc[: n // 2 - 1, ["u", "v"]] = np.nan
        data = pooled(frame)
        tracemalloc.start()
        fit = pr.glm_missing("~ u + v", data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return fit, peak

    whole = traced(1500)[0]
    monkeypatch.setattr(_nodes, "CHUNK_VALUES", 2**16)
    monkeypatch.setattr(_nodes, "KEPT_VALUES", 2**16)
    (cut, less), (_, more) = traced(1500), traced(4500)
    pd.testing.assert_frame_equal(cut.conf_int(), whole.conf_int(), atol=1e-9, rtol=0)
    bytes_at_nodes = 1500 * len(_nodes.gauss_hermite(2, orders_of(cut)[2])[1]) * 8 * 8
    assert more - less < bytes_at_nodes / 4


def test_predictions_average_over_gaps():
    frame = people(900, u=0.2)
    fit = pr.glm_missing("~ u + z", pooled(frame), mechanism="logistic")
    new = pd.DataFrame({"u": [np.nan, 0.5, np.nan], "z": [1.0, 1.0, -2.0]})

    def logit(values):
        p = dict(zip(fit.params.index, values, strict=True))

        def density(v, status):
            risk = special.expit(p["Intercept"] + p["u"] * v["u"] + p["z"] * v["z"])
            return chance(risk, status) * normals(p, v, "u")

        return np.log(person_weights(new, density, {"u": LINE})) @ [-1, 1]

    slope = jacobian(logit, fit.params)
    reach = np.sqrt(np.diagonal(slope @ fit.cov_params().to_numpy() @ slope.T))
    limits = logit(fit.params)[:, None] + np.outer(reach, special.ndtri([0.5, 0.025, 0.975]))
    np.testing.assert_allclose(fit.predict_interval(new), special.expit(limits), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(new), special.expit(limits[:, 0]), rtol=1e-6)
    assert fit.predict({"u": None, "z": 1.0}) == pytest.approx(fit.predict(new)[0])
    assert fit.predict(new[:0]).shape == (0,) and np.isfinite(fit.predict()).all()
    with pytest.raises(pr.DataError, match="'z' is missing in row 0"):
        fit.predict({"u": None, "z": None})


def test_pickling_and_refits():
    frame = people(900, u=0.2, specimen=0.2)
    mechanism = {"u": "~ status + center(z)", "u, specimen": "~ 1"}
    fit = pr.glm_missing("~ center(u) + g", pooled(frame), mechanism=mechanism)
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(copy.predict(), fit.predict())
    pd.testing.assert_series_equal(copy._refit(fit.data).params, fit.params)
    refit = copy._refit(pooled(frame[frame.specimen | frame.u.notna()][99:]))  # lacks a pattern
    centre = {"u": frame.u.mean(), "g": "a"}
    for each in fit, refit:
        assert each.predict(centre) == pytest.approx(special.expit(each.params["Intercept"]))


def test_summary_and_tests():
    data = pooled(people(900, u=0.2, specimen=0.2))
    small, large = (pr.glm_missing(f, data, mechanism="logistic") for f in ("~ u", "~ u + I(u**2)"))
    tables = list(large.summary().tables.values())
    assert list(tables[0].index) == ["Intercept", "u", "I(u ** 2)"]
    assert list(tables[1].index) == ["nothing", "u", "specimen", "u + specimen"]
    assert tables[1].people["u"] == (data.frame.u.isna() & data.frame.specimen).sum()
    assert list(tables[2].index) == ["mean[u]:Intercept", "sd[u]"] and len(tables[3]) == 5
    test = large.lr_test(small)
    assert test.df == 1 and test.statistic == pytest.approx(2 * (large.llf - small.llf))
    assert small.wald_test("missing[u]:status").pvalue == pytest.approx(
        small.pvalues["missing[u]:status"]
    )
    assert small.lr_test(pr.glm_missing("~ u", data, mechanism={"u": "~ 1"})).df == 1
    for other in (
        pr.glm_missing("~ u", data),
        pr.glm_missing("~ z", data, mechanism="logistic"),
        pr.glm("~ z", data),
    ):
        with pytest.raises(pr.DataError, match="lr_test"):
            large.lr_test(other)


@pytest.fixture(scope="module")
def gappy():
    return people(900, u=0.2, specimen=0.2)


@pytest.mark.parametrize(
    ("formula", "odds", "fault"),
    [
        ("~ u + z", "~ status + I(z**2)", "lacking 'u' cannot make 'missing"),
        ("~ u + z", "~ z:status", "lacking 'u' cannot make 'missing"),
        ("~ u + z", "~ z + status + offset(0.5 * u)", "cannot make the offset"),
        ("~ I(u**3) + z", "~ z + status", "cannot make 'I"),
        ("~ z + offset(u**3 / 9)", "~ z + status", "cannot make the offset"),
        ("~ u + z", "~ I(2 * z + 1) + status", None),
        ("~ z + offset(0.8 * u)", "~ z + offset(0.3 * status)", None),
    ],
)
def test_lr_test_needs_nested_terms(gappy, formula, odds, fault):
    data = pooled(gappy)
    large = pr.glm_missing("~ u + z + u:z", data, mechanism="logistic")
    small = pr.glm_missing(formula, data, mechanism={"u": odds})
    if fault:
        with pytest.raises(pr.DataError, match=fault):
            large.lr_test(small)
    else:
        assert large.lr_test(small).statistic == pytest.approx(2 * (large.llf - small.llf))


def test_lr_test_needs_the_same_covariates(gappy):
    large = pr.glm_missing("~ u + z + u:z", pooled(gappy))
    for change, fault in [
        ({"u": 10 * gappy.u}, "same values and gaps"),
        ({"u": gappy.u.fillna(0).mask(gappy.z > 2.5)}, "same values and gaps"),
        ({"z": gappy.w}, "cannot make 'z'"),
    ]:
        with pytest.raises(pr.DataError, match=fault):
            large.lr_test(pr.glm_missing("~ u + z", pooled(gappy.assign(**change))))
