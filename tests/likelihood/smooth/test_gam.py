import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import poolreg as pr
from poolreg.fitting.penalties import _restricted
from tests.oracles.differences import jacobian
from tests.oracles.spline import penalty_matrix

ASSAY = pr.Assay(0.923, 0.996)
GRID = pd.DataFrame({"v": np.linspace(-5, 5, 21), "z": 0.0, "w": 0.5})


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"v": rng.uniform(-6, 6, n), "z": rng.normal(size=n), "w": rng.random(n)})
    return frame.assign(risk=truth(frame))


def truth(frame):
    return special.expit(-2.5 + np.sin(frame.v / 2) + 0.5 * frame.z)


def pooled(frame, protocol=None, **options):
    protocol = protocol or pr.protocols.Dorfman(5)
    return pr.simulate(frame, "risk", protocol, assay=ASSAY, seed=1, **options)


def test_reference_chicago(shared, expected):
    frame, right = shared("data/chicago_west_nile.csv"), expected["gam_chicago"]
    frame["week"] = pd.to_datetime(frame.Date).dt.day_of_year / 7
    data = pr.PooledData.from_pools(frame, size="NumMosquitos", result="WnvPresent")
    fit = pr.gam("~ s(week)", data, link="cloglog")
    miss = fit.predict({"week": right["week"]}) - right["prevalence"]
    assert (np.abs(miss) < np.array(right["standard_error"]) / 2).all()
    assert fit.edf == pytest.approx(right["edf"], abs=0.5)


def test_all_knots_match_a_dense_maximisation(simd):
    frame = people(600).assign(v=lambda f: (4 * f.v).round() / 4, pool=np.arange(600) // 3)
    rng = np.random.default_rng(2)
    result = np.bincount(frame.pool, rng.random(600) < frame.risk) > 0
    data = pr.PooledData.from_individuals(
        frame.assign(y=result[frame.pool]), pool="pool", result="y", assay=ASSAY
    )
    knots, index = np.unique(frame.v, return_inverse=True)
    roughness = 0.4 * penalty_matrix(knots)

    def log_likelihood(values):
        q = 1 / (1 + np.exp(values[1:][index] + values[0] * frame.z.to_numpy()))
        positive = 0.923 - 0.919 * q.reshape(-1, 3).prod(axis=1)
        return np.log(np.where(result, positive, 1 - positive)).sum()

    def score(values):  # by complex steps, which lose no digits
        slopes = [
            log_likelihood(values + 1e-20j * unit).imag * 1e20 for unit in np.eye(len(values))
        ]
        return np.array(slopes) - np.r_[0, roughness @ values[1:]]

    best = optimize.root(score, np.r_[0, np.full(len(knots), -2.3)], tol=1e-12).x
    exact = special.expit(best[1:][index] + best[0] * frame.z)
    fit = pr.gam("~ z + s(v, knots='all')", data, penalty=0.4)
    assert_allclose(fit.predict(), exact, rtol=1e-6)
    assert fit.llf == pytest.approx(log_likelihood(best), abs=1e-6)
    assert fit.params["z"] == pytest.approx(best[0], abs=1e-6)
    plain = pr.gam("~ z + s(v)", data, penalty=0.4)
    assert_allclose(plain.predict_interval(), fit.predict_interval(), rtol=0.02)
    assert plain.edf == pytest.approx(fit.edf, rel=0.02)


def test_individual_tests_give_the_textbook_covariance_and_edf():
    frame = people(3000).round({"v": 0})
    fit = pr.gam(
        "~ z + s(v)", pr.simulate(frame, "risk", pr.protocols.Individual(), seed=0), penalty=3
    )
    knots, index = np.unique(frame.v, return_inverse=True)
    design, p = np.c_[frame.z, np.eye(len(knots))[index]], fit.predict()
    information = design.T * (p * (1 - p)) @ design
    covariance = np.linalg.inv(information + np.pad(3 * penalty_matrix(knots), (1, 0)))
    assert fit.edf + 2 == pytest.approx(np.trace(covariance @ information))
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * (fit.edf + 2))
    level = np.r_[0, design[:, 1:].mean(axis=0)]
    assert_allclose(fit.bse**2, [level @ covariance @ level, covariance[0, 0]])
    assert fit.params["Intercept"] == pytest.approx(
        (special.logit(p) - fit.params.z * frame.z).mean()
    )
    reach = special.logit(fit.predict_interval().upper) - special.logit(p)
    assert_allclose(
        reach, 1.959964 * np.sqrt((design @ covariance * design).sum(axis=1)), rtol=1e-6
    )


@pytest.mark.parametrize("protocol", [pr.protocols.Dorfman(5), pr.protocols.Array(3, 3)])
@pytest.mark.parametrize("terms", ["s(v, knots=6) + s(w, knots=4)", "te(v, w, k=4)"])
def test_derivatives_match_differences(simd, protocol, terms):
    fit = pr.gam(f"~ z + {terms}", pooled(people(1000), protocol))
    model, at = fit._limits.model, fit._training.parameters + 0.05
    objective = model.objective(np.array([0.01, 0.02]))
    assert_allclose(objective(at).score, jacobian(lambda v: objective(v).value, at), atol=1e-6)
    assert_allclose(
        objective(at).information, -jacobian(lambda v: objective(v).score, at), atol=1e-6
    )
    logs = np.array([-5.0, -2.0])
    criterion = _restricted.RestrictedLikelihood(model, model.solve(np.exp(logs), at).parameters)
    assert_allclose(
        criterion(logs).score, jacobian(lambda v: criterion(v).value, logs, 0.2), atol=2e-3
    )


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", pr.Link(special.ndtr)])
@pytest.mark.parametrize(
    "protocol",
    [pr.protocols.MasterPool(3), pr.protocols.Hierarchical([9, 3, 1]), pr.protocols.Array(4, 4)],
)
def test_the_curve_is_recovered(protocol, link):
    fit = pr.gam("~ z + s(v)", pooled(people(6000), protocol), link=link)
    limits = fit.predict_interval(GRID, alpha=1e-4)
    assert fit.converged and 2.5 < fit.edf < 9
    assert ((limits.lower < truth(GRID)) & (truth(GRID) < limits.upper)).all()


@pytest.mark.parametrize("order_by", [None, "v"])
def test_screening_then_confirmation(order_by):
    """Equation (17) of Li and Xie."""
    second = pr.Assay(0.98, 0.9)
    data = pooled(people(2000), pr.protocols.Confirmatory(5, second), order_by=order_by)
    fit = pr.gam("~ s(v, knots='all')", data)
    tests, p = data._records.tests, fit.predict()
    rows = pd.DataFrame({"who": tests.member, "test": tests.test, "y": tests.result[tests.test, 0]})
    first, again = (rows[tests.assay[tests.test] == k].set_index("who") for k in (0, 1))
    first = first.sort_index()
    none = pd.Series(1 - p).groupby(first.test).transform("prod")
    confirmed = again.y.reindex(first.index)
    cases = [first.y == 0, confirmed == 0, confirmed == 1]
    infected = np.select(cases, [1 - 0.923, 0.923 * 0.02, 0.923 * 0.98])
    clear = np.select(cases, [0.996, 0.004 * 0.9, 0.004 * 0.1])
    assert fit.converged
    assert_allclose(fit.posterior, infected * p / (infected * (1 - none) + clear * none))


def test_several_smooths_with_estimated_accuracy():
    frame = people(8000)
    data = pr.simulate(frame, "risk", pr.protocols.Dorfman(4), assay=pr.Assay(0.9, 0.95), seed=0)
    tests = data._records.tests
    listed = pd.DataFrame(
        {"test": tests.test, "id": tests.member, "result": tests.result[tests.test, 0]}
    )
    data = pr.PooledData.from_tests(
        frame.assign(id=frame.index), listed, assay=pr.Assay("estimate", "estimate")
    )
    fit = pr.gam("~ s(v) + s(z)", data)
    assert fit.smooths.edf["s(v)"] > 3 > fit.smooths.edf["s(z)"]
    assert (abs(fit.params[1:] - [0.9, 0.95]) < 4 * fit.bse[1:]).all()
    exact = pr.gam("~ s(v, knots='all') + s(z, knots='all')", data, penalty=fit.penalty)
    assert exact.converged
    assert_allclose(pickle.loads(pickle.dumps(exact)).predict(GRID), fit.predict(GRID), rtol=1e-2)


@pytest.mark.parametrize("term", ["s(v)", "s(v, knots='all')"])
def test_extrapolation_is_linear_and_continues_the_slope(term):
    frame = people(2000)
    fit = pr.gam(f"~ {term}", pooled(frame), penalty=0.05)
    for end, side in (frame.v.min(), -1), (frame.v.max(), 1):
        v = end + side * np.array([-1e-4, 0, 1, 5])
        slopes = np.diff(special.logit(fit.predict({"v": v}))) / np.diff(v)
        assert_allclose(slopes, slopes[0], rtol=1e-4)


def test_a_huge_penalty_gives_the_glm():
    data = pooled(people(2000))
    fit, line = pr.gam("~ z + s(v)", data, penalty=np.inf), pr.glm("~ z + v", data)
    assert_allclose(fit.predict_interval(), line.predict_interval(), rtol=1e-6)
    assert fit.edf == pytest.approx(1)


@pytest.mark.parametrize("penalty", ["reml", "gcv"])
def test_units_do_not_matter(penalty):
    frame = people(3000)
    first = pr.gam("~ s(v)", pooled(frame), penalty=penalty)
    second = pr.gam("~ s(v)", pooled(frame.assign(v=1.7e9 + 3e7 * frame.v)), penalty=penalty)
    assert_allclose(second.predict_interval(), first.predict_interval(), rtol=1e-4)
    assert second.penalty == pytest.approx(first.penalty * 3e7**3, rel=1e-3)
    assert_allclose(pr.gam("~ s(v)", first.data, penalty=first.penalty).predict(), first.predict())


@pytest.mark.parametrize("term", ["s(v)", "s(v, knots='all')"])
@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.assign(v=np.sign(f.v.round())),
        lambda f: f.assign(v=f.v.where(f.index != 7, 1e5)),
        lambda f: f.assign(v=f.v.round() + 1e-15 * f.z),
        lambda f: f.assign(risk=f.risk * (f.v > 0)),
        lambda f: f.assign(risk=f.risk * (f.v.abs() > 3)),
    ],
)
def test_awkward_covariates_give_a_sensible_curve(term, change):
    frame = change(people(4000).eval("risk = 0.08 + 0.05 * (v > 0.5)"))
    fit = pr.gam(f"~ {term}", pr.simulate(frame, "risk", pr.protocols.Dorfman(5), seed=0))
    assert fit.converged and np.isfinite(fit.predict_interval()).all(axis=None)
    assert np.abs(fit.predict() - frame.risk).mean() < 0.02


@pytest.mark.parametrize("term", ["s(v)", "s(v, knots='all')", "s(v) + s(w)"])
@pytest.mark.parametrize("inverse", [np.exp, np.positive], ids=["log", "identity"])
def test_links_that_can_leave_the_unit_interval(term, inverse):
    frame, link = people(1500), pr.Link(inverse)
    inside = pr.gam(f"~ {term}", pooled(frame.assign(risk=0.2 + frame.v / 100)), link=link)
    assert inside.converged
    assert np.abs(inside.predict() - 0.2 - frame.v / 100).mean() < 0.03
    with pytest.warns(pr.FitWarning):
        edge = pr.gam(f"~ {term}", pooled(frame[:400].eval("risk = 1.0 * (v > 2)")), link=link)
    limits = edge.predict_interval()
    assert not edge.converged and limits.estimate.between(limits.lower, limits.upper).all()


def test_diagnoses_with_membership():
    frame = people(5000).assign(pool=np.arange(5000) // 5)
    frame["y"] = np.random.default_rng(3).random(5000) < frame.risk
    fit = pr.gam("~ z + s(v)", pr.PooledData.from_diagnoses(frame, diagnosis="y", pool="pool"))
    alone = pr.gam("~ z + s(v)", pr.PooledData.from_individuals(frame, pool=None, result="y"))
    assert_allclose(fit.predict(), alone.predict(), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ v", {}, "pr.glm"),
        ("~ s(v > 0)", {}, "three or more distinct"),
        ("~ s(v, z, w)", {}, "one covariate or two"),
        ("~ s(v, bs='cc')", {}, "period=365.25"),
        ("~ s(v, k=5, knots=5)", {}, "k or knots"),
        ("~ s(v, k=5000)", {}, "too many coefficients"),
        ("~ te(v, w, k=(5, 100))", {}, "too many coefficients"),
        ("~ s(v, by=C((v * 20).round()))", {}, "too many: the limit is 2,000"),
        ("~ s(v, by=C(v >= v.max()))", {}, "in the level True"),
        ("~ s(v, I(2 * v + 1))", {}, "lie on a line"),
        ("~ te(v, I(2 * v + 1))", {}, "lie on a line"),
        ("~ s(v, period=0)", {}, "positive number"),
        ("~ s(v, period=w)", {}, "is a column"),
        ("~ s(v, w, period=1)", {}, "Use te"),
        ("~ s(v, by=w, knots='all')", {}, "Only a plain"),
        ("~ s(v) + s(v, k=5)", {}, "twice"),
        ("~ s(v, by=log(z))", {}, "is nan in row"),
        ("~ v + s(v)", {}, "collinear"),
        ("~ 0 + s(v)", {}, "intercept"),
        ("~ s(v):z", {}, "interaction"),
        ("~ s(v)", {"penalty": -1}, "positive"),
        ("~ s(v)", {"penalty": [1, 2]}, "one for each"),
        ("~ s(v)", {"penalty": "REML"}, "Did you mean 'reml'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pr.DataError, match=message):
        pr.gam(formula, pooled(people(300)), **options)


def test_a_large_model_finds_what_the_full_search_would(monkeypatch):
    data = pooled(people(100_000), pr.protocols.MasterPool(4))
    quick = pr.gam("~ z + s(v, k=12)", data)
    monkeypatch.setattr(_restricted, "_on_samples", lambda *_: None)
    full = pr.gam("~ z + s(v, k=12)", data)
    assert quick._limits.model.large and not full._limits.model.large
    assert quick.edf == pytest.approx(full.edf, abs=0.1)
    assert abs(np.log(quick.penalty / full.penalty)) < 0.1  # where the full search stops
    limits = (fit.predict_interval(GRID)[["lower", "upper"]] for fit in (quick, full))
    assert_allclose(*limits, rtol=5e-3)
    penalty = quick.penalty / quick._formula.curves[0].penalties[0].unit
    exact = full._limits.model.solve(np.array([penalty]), quick._training.parameters)
    assert_allclose(quick._training.parameters, exact.parameters, atol=1e-3)
