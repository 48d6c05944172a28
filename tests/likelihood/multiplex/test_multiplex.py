import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import poolreg as pr
from benchmarks.suites.infections import screening
from poolreg import protocols
from poolreg.fitting._prepare import encode, read_model
from poolreg.fitting._solver import maximise
from poolreg.likelihood.multiplex._likelihood import JointRegression
from poolreg.terms._copula import FAMILIES, Copula
from poolreg.terms._links import as_link
from tests.oracles import copulas
from tests.oracles.differences import jacobian
from tests.oracles.enumeration import enumerate_statuses

NAMES = ["ct", "ng", "tv", "mg"]
GOOD, UNKNOWN = pr.Assay(0.93, 0.97), pr.Assay("estimate", "estimate")
CAUCHIT = pr.Link(lambda eta: 0.5 + np.arctan(eta) / np.pi, name="cauchit")


def people(n, infections=2, level=-2.5):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    frame["site"] = rng.choice(list("abc"), n)
    slopes = zip(NAMES, [1, -0.5, 0.5, 0][:infections], strict=False)
    return frame, pd.DataFrame({name: special.expit(level + b * frame.x) for name, b in slopes})


def as_tables(data):
    """The individuals, and a row for each test and member."""
    tests, names = data._records.tests, list(data._records.infections)
    listed = pd.DataFrame(tests.result[tests.test], columns=names, dtype=float)
    return data.frame.assign(id=range(tests.n_units)), listed.assign(
        test=tests.test, id=tests.member
    )


def with_assay(data, assay):
    names = list(data._records.infections)
    return pr.PooledData.from_tests(*as_tables(data), result=names, assay=assay)


def simulated(n=3000, infections=2, protocol=None, copula=("gumbel", 0.6), assay=GOOD, **more):
    frame, risks = people(n, infections, **more)
    protocol = protocol or protocols.Dorfman(4)
    return pr.simulate(frame, risks, protocol, assay=assay, copula=copula, seed=1)


@pytest.fixture(scope="module")
def data():
    return with_assay(simulated(), UNKNOWN)


@pytest.fixture(scope="module")
def fit(data):
    return pr.multiplex_glm("~ x + z", data)


def joint_model(data, formula, family, links=None):
    count = len(data._records.infections)
    links = [as_link(link) for link in (links or ["logit"] * count)[:count]]
    formulas = [formula] * count if isinstance(formula, str) else formula[:count]
    models = [read_model(text, data, link) for text, link in zip(formulas, links, strict=True)]
    designs = [encode(model, data, dense=True).design for model in models]
    return JointRegression(data, designs, links, Copula(family, count))


def enumerated(data, log_cells, accuracy):
    """The log-likelihood and posteriors. `accuracy` is (sensitivity, specificity) by infection."""
    tests, blocks = data._records.tests, data._evidence.plan.blocks()
    total, posterior = 0, np.empty_like(log_cells)
    for block in np.unique(blocks):
        rows = np.flatnonzero(blocks == block)
        own = np.unique(tests.test[np.isin(tests.member, rows)])
        pools = [np.searchsorted(rows, tests.member[tests.test == test]) for test in own]

        def log_factor(t, counts, own=own):
            positive, result = np.where(counts, accuracy[0], 1 - accuracy[1]), tests.result[own[t]]
            return np.log(np.where(result == 1, positive, 1 - positive)[result >= 0]).sum()

        value, posterior[rows], _ = enumerate_statuses(log_cells[rows], pools, log_factor)
        total += value
    return total, posterior


def test_reference(shared, expected, simd):
    wanted = expected["multiplex_glm"]
    data = pr.PooledData.from_individuals(
        shared("reference/two_infections.csv"), pool="pool", result=["ct", "ng"],
        retest=["ct_retest", "ng_retest"], assay=UNKNOWN,
    )  # fmt: skip
    fit = pr.multiplex_glm(wanted["formula"], data)
    for name in "params", "bse", "llf":
        np.testing.assert_allclose(
            getattr(fit, name), wanted[name], rtol=0, atol=wanted["tolerance"]
        )
    assert fit.params["copula"]["delta"] == fit.params.iloc[12]
    assert fit.params["ng"]["sensitivity"] == fit.params.iloc[14]


@pytest.mark.parametrize(
    ("family", "infections", "protocol"),
    [
        ("gumbel", 3, protocols.Dorfman(3)),
        ("clayton", 4, protocols.Dorfman(2)),
        ("frank", 3, protocols.MasterPool(2)),
        ("gaussian", 2, protocols.Hierarchical([4, 2, 1])),
        ("gumbel", 2, protocols.Array(2, 2)),
        ("independence", 3, protocols.Individual()),
    ],
)
def test_likelihood_matches_enumeration(simd, family, infections, protocol):
    data = with_assay(simulated(9, infections, protocol, level=-1), UNKNOWN)
    model, rng = joint_model(data, "~ x", family), np.random.default_rng(0)
    coefficients = rng.normal([-1, 0], 0.5, (infections, 2))
    accuracy = rng.uniform(0.8, 0.99, (infections, 2))
    strength = [0.4] * model.copula.n_parameters
    found = model(np.concatenate([coefficients.ravel(), strength, accuracy.ravel()])).value
    intercept, slope = model.designs[0].scaling.jacobian() @ coefficients.T
    log_risks = special.log_expit(intercept + np.outer(data.frame.x, slope))
    delta = model.copula.delta(0.4)[0]
    cells = np.array([copulas.log_cells(family, delta, row, 40) for row in log_risks])
    assert found == pytest.approx(enumerated(data, cells, accuracy.T)[0], abs=1e-9)


def test_a_fit_of_three_infections_matches_enumeration():
    """With some results blank, a person in no test, and accuracy that differs by infection."""
    accuracy = np.array([[0.9, 0.95, 0.99], [0.97, 0.94, 0.98]])
    individuals, tests = as_tables(simulated(160, 3, protocols.Dorfman(2), level=-1.5))
    tests.loc[tests.test % 7 == 0, "ng"] = np.nan
    individuals.loc[160] = [0.3, 0, "a", 160]
    data = pr.PooledData.from_tests(individuals, tests, result=NAMES[:3], assay=pr.Assay(*accuracy))
    fit = pr.multiplex_glm("~ x", data)
    delta = fit.params["copula"]["delta"]
    cells = np.array([copulas.log_cells("gumbel", delta, row, 30) for row in np.log(fit.predict())])
    value, posterior = enumerated(data, cells, accuracy)
    assert fit.llf == pytest.approx(value, abs=1e-8)
    has = np.arange(8)[:, None] >> np.arange(3) & 1
    np.testing.assert_allclose(fit.posterior, posterior @ has, atol=1e-10)
    np.testing.assert_allclose(fit.predict_joint(), np.exp(cells), atol=1e-12)
    pair = fit.predict_coinfection(infections=["tv", "ct"]).estimate
    np.testing.assert_allclose(pair, np.exp(cells[:, [5, 7]]).sum(axis=1), rtol=1e-10)


@pytest.mark.parametrize(
    ("family", "infections", "strength"),
    [
        *[(family, 2, strength) for family in FAMILIES for strength in (0, 0.6)],
        *[(family, 2, -0.5) for family in ("frank", "gaussian")],
        ("gumbel", 3, 0.8), ("clayton", 4, 0.3), ("frank", 3, 0.002),
    ],
)  # fmt: skip
def test_derivatives_match_differences(simd, family, infections, strength):
    data = simulated(61, infections, protocols.Hierarchical([6, 3, 1]), level=-1.5)
    formulas = ["~ x + z", "~ x + offset(z / 4)", "~ 1", "~ 0 + z"][:infections]
    links = ["probit", "cloglog", "logit", "logit"]
    model = joint_model(with_assay(data, UNKNOWN), formulas, family, links)
    at = model.start() + np.random.default_rng(0).uniform(-0.04, 0.02, len(model.lower))
    at[1], at[model.n_coefficients : model.accuracy.start] = 1.5, strength
    point = model(at)
    np.testing.assert_allclose(point.score, jacobian(lambda p: model(p).value, at), atol=1e-6)
    slopes = jacobian(lambda p: model(p).score, at)
    np.testing.assert_allclose(point.information, -slopes, rtol=1e-7, atol=1e-6)


def test_independent_infections_are_separate_regressions(data):
    formulas, links = {"ng": "~ site + offset(z / 9)", "ct": "ct ~ x"}, ["probit", CAUCHIT]
    fit = pr.multiplex_glm(formulas, data, link=links, copula="independence")
    total = 0
    for k, name in enumerate(["ct", "ng"]):
        alone = pr.PooledData.from_tests(*as_tables(data), result=name, assay=UNKNOWN)
        single = pr.glm(formulas[name], alone, link=links[k])
        np.testing.assert_allclose(fit.params[name], single.params, rtol=1e-6)
        np.testing.assert_allclose(fit.conf_int().loc[name], single.conf_int(), rtol=1e-5)
        np.testing.assert_allclose(fit.predict_interval()[name], single.predict_interval(), 1e-5)
        np.testing.assert_allclose(fit.posterior[:, k], single.posterior, atol=1e-6)
        total += single.llf
    assert fit.llf == pytest.approx(total, abs=1e-7)
    assert fit.wald_test("ng:site") == pytest.approx(single.wald_test("site"), rel=1e-5)


@pytest.mark.parametrize(
    ("copula", "infections", "protocol"),
    [
        (("gumbel", 0.4), 4, protocols.Dorfman(3)),
        (("clayton", 1.0), 3, protocols.Hierarchical([8, 4, 1])),
        (("frank", -3.0), 2, protocols.Individual()),
        (("gaussian", 0.6), 2, protocols.MasterPool(3)),
    ],
)
def test_recovers_the_truth(copula, infections, protocol):
    data = simulated(10_000, infections, protocol, copula, level=-2)
    fit = pr.multiplex_glm("~ x", data, copula=copula[0])
    truth = [*[-2, 1, -2, -0.5, -2, 0.5, -2, 0][: 2 * infections], copula[1]]
    assert fit.converged and (abs(fit.params - truth) < 4 * fit.bse).all()


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_covariance_and_coinfection_limits_in_the_reported_parameters(family):
    data = simulated(1500, copula=("gumbel", 0.7), level=-2)
    fit, new = pr.multiplex_glm("~ x", data, copula=family), pd.DataFrame({"x": [0.7]}, ["one"])
    model, copula = joint_model(data, "~ x", family), Copula(family, 2)
    to_working = np.linalg.inv(model.designs[0].scaling.jacobian())

    def log_likelihood(params):
        strength = optimize.brentq(lambda s: copula.delta(s)[0] - params[4], 0, 0.9, xtol=1e-15)
        return model(np.r_[to_working @ params[:2], to_working @ params[2:4], strength]).value

    def logit_of_both(params):
        log_risks = special.log_expit(params[:4].reshape(2, 2) @ [1, 0.7])
        return special.logit(np.exp(copulas.log_cells(family, params[4], log_risks, 30)[3]))

    hessian = jacobian(lambda p: jacobian(log_likelihood, p, 2e-3), fit.params, 2e-3)
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(-hessian), rtol=1e-4, atol=1e-8)
    gradient = jacobian(logit_of_both, fit.params)
    reach = stats.norm.ppf([0.5, 0.05, 0.95]) * np.sqrt(gradient @ fit.cov_params() @ gradient)
    limits = special.expit(logit_of_both(fit.params.to_numpy()) + reach)
    np.testing.assert_allclose(fit.predict_coinfection(new, 0.1).loc["one"], limits, rtol=1e-6)
    lower, upper = fit.conf_int().iloc[4]
    assert lower < fit.params.iloc[4] < upper
    assert upper - lower == pytest.approx(2 * 1.96 * fit.bse.iloc[4], rel=0.05)


def profile_fall(data, family, fit, strength):
    model = joint_model(data, "~ x", family)
    model.lower[4] = model.upper[4] = strength
    return fit.llf - maximise(model, model.start(), model.lower, model.upper).point.value


@pytest.mark.parametrize(("family", "independent"), [("gumbel", 1), ("clayton", 0)])
def test_independence_is_a_reported_boundary(family, independent):
    data = simulated(copula=("frank", -4), level=-2)
    with pytest.warns(pr.FitWarning, match="copula:delta is on the boundary.*independence"):
        fit = pr.multiplex_glm("~ x", data, copula=family)
    apart = pr.multiplex_glm("~ x", data, copula="independence")
    assert fit.converged and fit.params.iloc[4] == independent and np.isnan(fit.bse.iloc[4])
    np.testing.assert_allclose(fit.bse.iloc[:4], apart.bse, rtol=1e-6)
    lower, upper = fit.conf_int().iloc[4]
    strength = 1 - lower if family == "gumbel" else upper / (upper + 2)
    assert independent in (lower, upper)
    assert profile_fall(data, family, fit, strength) == pytest.approx(1.92, abs=0.2)
    assert "boundary" in fit.summary().as_text()


@pytest.mark.parametrize(
    ("family", "sign"),
    [("gumbel", 1), ("clayton", 1), ("gaussian", 1), ("frank", -1), ("gaussian", -1)],
)
def test_perfect_dependence_is_a_reported_boundary(family, sign):
    """The rarer infection always, or never, comes with the other."""
    frame, _ = people(2000)
    luck, risk = np.random.default_rng(1).random(2000), special.expit(frame.x / 2 - 2)
    status = pd.DataFrame({"ct": luck < risk, "ng": (sign * luck) % 1 < risk / 3})
    data = pr.simulate(frame, status, protocols.Dorfman(4), seed=1)
    with pytest.warns(pr.FitWarning, match="strongest dependence"):
        fit = pr.multiplex_glm("~ x", data, copula=family)
    copula = Copula(family, 2)
    assert fit.converged and fit.params.iloc[4] == copula.delta(sign * 0.98)[0]
    other = max(fit.conf_int().iloc[4], key=lambda limit: abs(limit - fit.params.iloc[4]))
    strength = optimize.brentq(lambda s: copula.delta(s)[0] - other, *copula.limits)
    assert profile_fall(data, family, fit, strength) == pytest.approx(1.92, abs=0.3)


def test_the_climb_is_not_trapped_near_perfect_dependence():
    """In this setting Newton's first step often overshoots to a lesser maximum at the limit."""
    for seed in range(20, 35):
        data = screening(3000, 2, 5, np.random.default_rng(seed))[0]
        model = joint_model(data, "~ x1 + x2 + x3 + x4 + x5", "gumbel")
        found = model.solve()
        assert found.status == "converged"
        if found.parameters[12] > 0.8:
            for strength in 0.6, 0.98:
                start = np.where(np.arange(17) == 12, strength, found.parameters)
                other = maximise(model, start, model.lower, model.upper, tolerance=1e-3)
                assert found.point.value > other.point.value - 1e-4


def test_perfect_specificity_is_a_reported_boundary():
    data = with_assay(
        simulated(assay=pr.Assay([0.9, 1], [0.95, 1])), pr.Assay([0.9, 1], "estimate")
    )
    with pytest.warns(pr.FitWarning, match="ng:specificity is on the boundary"):
        fit = pr.multiplex_glm("~ x", data)
    assert fit.converged and fit.params["ng"]["specificity"] == 1
    assert list(fit.bse.index[fit.bse.isna()]) == [("ng", "specificity")]
    lower, upper = fit.conf_int().loc["ng", "specificity"]
    assert 0.99 < lower < upper == 1


def test_each_assay_has_its_own_accuracy():
    individuals, tests = as_tables(simulated(8000))
    tests["kind"] = np.where(tests.groupby("test").id.transform("size") > 1, "pool", "single")
    assays = {"pool": UNKNOWN, "single": pr.Assay(["estimate", 0.93], 0.97)}
    data = pr.PooledData.from_tests(
        individuals, tests, result=["ct", "ng"], assay=assays, assay_column="kind"
    )
    accuracy = pr.multiplex_glm("~ x", data).params.iloc[5:]
    assert list(accuracy.index.map(":".join)) == [
        "ct:sensitivity[pool]", "ng:sensitivity[pool]", "ct:specificity[pool]",
        "ng:specificity[pool]", "ct:sensitivity[single]",
    ]  # fmt: skip
    np.testing.assert_allclose(accuracy, [0.93, 0.93, 0.97, 0.97, 0.93], atol=0.06)


def test_row_order_units_and_the_order_of_infections_do_not_matter(data, fit):
    individuals, tests = (table.sample(frac=1, random_state=0) for table in as_tables(data))
    individuals["x"] = 1.7e9 + 3e7 * individuals.x
    moved = pr.PooledData.from_tests(individuals, tests, result=["ng", "ct"], assay=UNKNOWN)
    other = pr.multiplex_glm("~ x + z", moved)
    assert other.llf == pytest.approx(fit.llf, abs=1e-8)
    np.testing.assert_allclose(other.posterior[:, ::-1], fit.posterior[individuals.id], atol=1e-7)
    expected = fit.predict_coinfection().iloc[individuals.id]
    np.testing.assert_allclose(other.predict_coinfection(), expected, rtol=1e-6)
    assert other.bse["ct"]["x"] * 3e7 == pytest.approx(fit.bse["ct"]["x"], rel=1e-6)


def test_a_large_fit_is_at_the_maximum_for_any_number_of_threads(monkeypatch):
    data, fits = simulated(70_000), []
    for threads in "1", "3":
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        fits.append(pr.multiplex_glm("~ x", data))
    assert fits[0].params.equals(fits[1].params) and fits[0].bse.equals(fits[1].bse)
    point = joint_model(data, "~ x", "gumbel")(np.r_[fits[0]._coefficients, fits[0]._strength])
    assert abs(point.score).max() < 1e-4


def test_rare_infections_in_large_pools():
    data = simulated(60_000, 2, protocols.Dorfman(2000), ("gumbel", 0.2), pr.Assay(), level=-8)
    fit = pr.multiplex_glm("~ x", data)
    assert fit.converged and (abs(fit.params - [-8, 1, -8, -0.5, 0.2]) < 4 * fit.bse).all()


def test_tests_and_pickling(data, fit):
    apart = pr.multiplex_glm("~ x + z", data, copula="independence")
    assert fit.lr_test(apart) == pytest.approx((2 * (fit.llf - apart.llf), 0, 1), abs=1e-6)
    smaller = pr.multiplex_glm("~ x", data)
    assert fit.wald_test("z") == pytest.approx(fit.lr_test(smaller), rel=0.05)
    assert fit.wald_test("ct:z = ng:z").df == 1
    with pytest.raises(pr.DataError, match="not nested"):
        fit.lr_test(pr.multiplex_glm("~ x", data, copula="frank"))
    copy = pickle.loads(pickle.dumps(fit))
    assert copy._refit(copy.data).params.equals(fit.params)
    assert np.isnan(fit.pvalues.iloc[6:]).all() and fit._variables == ("x", "z")
    assert list(fit.summary().tables) == ["ct", "ng", "copula"]
    assert list(fit.predict_joint().columns) == ["none", "ct", "ng", "ct+ng"]


def test_separation_names_the_infection_and_term():
    frame, risks = people(2000)
    risks.loc[frame.site == "c", "ng"] = 0
    data = pr.simulate(frame, risks, protocols.Dorfman(4), copula=("gumbel", 0.6), seed=1)
    with pytest.warns(pr.FitWarning, match=r"Separation.*'ng:site\[T.c\]'"):
        assert not pr.multiplex_glm("~ site", data).converged


def test_infections_never_tested_together_have_no_known_dependence():
    individuals, tests = as_tables(simulated(protocol=protocols.Individual()))
    tests.loc[::2, "ct"] = tests.loc[1::2, "ng"] = np.nan
    data = pr.PooledData.from_tests(individuals, tests, result=["ct", "ng"], assay=GOOD)
    for family in FAMILIES[1:]:
        with pytest.raises(pr.DataError, match=r"cannot identify.*delta"):
            pr.multiplex_glm("~ x", data, copula=family)


def _risks(**risks):
    frame = people(400)[0].assign(**risks)
    return pr.simulate(frame, list(risks), protocols.Dorfman(4), seed=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: pr.glm("~ x", d), "result='ct'.*multiplex_glm"),
        (lambda d: pr.multiplex_glm("~ x", _risks(ct=0.1)), "Use pr.glm"),
        (lambda d: pr.multiplex_glm("~ x", d.frame), "must be a PooledData"),
        (lambda d: pr.multiplex_glm(["~ x"], d), "list of 1"),
        (lambda d: pr.multiplex_glm(["ng ~ x", "ct ~ x"], d), "left side"),
        (lambda d: pr.multiplex_glm("~ x", d, link={"ct": "logit"}), "each of 'ct' and 'ng'"),
        (lambda d: pr.multiplex_glm("~ x", d, copula="gumble"), "Did you mean 'gumbel'"),
        (lambda d: pr.multiplex_glm("~ s(x)", d), "pr.gam"),
        (lambda d: pr.multiplex_glm("~ x + I(2 * x)", d), "collinear"),
        (lambda d: pr.multiplex_glm("~ x", simulated(50, 3), copula="gaussian"), "two infections"),
        (lambda d: pr.multiplex_glm("~ x", _risks(ct=0.1, ng=0)), "No pool is positive for 'ng'"),
        (lambda d: pr.multiplex_glm("~ x", _risks(ct=0.1, copula=0.1)), "Rename"),
        (
            lambda d: pr.multiplex_glm(
                "~ x", with_assay(simulated(400, 2, protocols.MasterPool(4)), UNKNOWN)
            ),
            "cannot identify sensitivity",
        ),
        (
            lambda d: pr.multiplex_glm("~ x", d).predict_coinfection(infections=["ct"]),
            "at least two",
        ),
    ],
)
def test_bad_input(data, call, message):
    with pytest.raises(pr.DataError, match=message):
        call(data)
