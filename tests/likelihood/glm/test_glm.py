import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import poolreg as pr
from poolreg.fitting._design import make_design
from poolreg.fitting._regression import Regression
from poolreg.terms._formula import Formula
from poolreg.terms._links import as_link, log_terms
from tests.oracles.differences import jacobian

LINKS = ["logit", "probit", "cloglog"]
ASSAY = pr.Assay(0.93, 0.97)


def people(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"x": rng.normal(size=n), "g": rng.choice(list("abc"), n), "t": rng.uniform(0.5, 2, n)}
    )
    frame["risk"] = special.expit(-2.4 + 0.8 * frame.x + 0.5 * (frame.g == "b"))
    frame["y"] = (rng.random(n) < frame.risk).astype(int)
    return frame


def dorfman(frame, assay=ASSAY, size=4, retest_assay=None, errors=0.05):
    rng = np.random.default_rng(1)
    frame = frame.assign(pool=np.arange(len(frame)) // size)
    wrong = (rng.random(len(frame)) < errors)[frame.pool]
    frame["result"] = frame.groupby("pool").y.transform("max") ^ wrong
    frame["retest"] = (frame.y ^ (rng.random(len(frame)) < errors)).where(frame.result == 1)
    return pr.PooledData.from_individuals(
        frame, pool="pool", result="result", retest="retest", assay=assay, retest_assay=retest_assay
    )


def alone(frame, **options):
    return pr.PooledData.from_individuals(frame, pool=None, result="y", **options)


@pytest.mark.parametrize("protocol", ["master", "dorfman", "halving", "array"])
def test_reference_protocols(shared, expected, simd, protocol):
    assay = {"pool": pr.Assay(0.92, 0.97), "single": pr.Assay(0.98, 0.99)}
    tables = shared("reference/individuals.csv"), shared(f"reference/tests_{protocol}.csv")
    fit = pr.glm("~ x1 + x2", pr.PooledData.from_tests(*tables, assay=assay, assay_column="assay"))
    right = expected["glm_protocols"][protocol]
    found = [*fit.params, *fit.bse, fit.llf, *fit.posterior[:10]]
    exact = [*right["params"], *right["bse"], right["llf"], *right["posterior_first_10"]]
    assert_allclose(found, exact, rtol=0, atol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_reference_hivsurv(shared, expected, link):
    data = pr.PooledData.from_individuals(
        shared("data/hivsurv.csv"), pool="gnum", result="groupres", assay=pr.Assay(0.9, 0.9)
    )
    fit, right = pr.glm("groupres ~ AGE + EDUC.", data, link=link), expected["glm_hivsurv"][link]
    exact = [*right["params"], *right["bse"], right["llf"]]
    assert_allclose([*fit.params, *fit.bse, fit.llf], exact, rtol=0, atol=1e-5)


def test_reference_chicago(shared, expected):
    frame = shared("data/chicago_west_nile.csv")
    frame = frame[frame.Species.str.contains("PIPIENS|RESTUANS")].assign(year=frame.Date.str[:4])
    data = pr.PooledData.from_pools(frame.dropna(), size="NumMosquitos", result="WnvPresent")
    fit, right = pr.glm("~ Species + C(year)", data, link="cloglog"), expected["glm_chicago"]
    assert_allclose([*fit.params, fit.llf], [*right["params"], right["llf"]], rtol=0, atol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_individual_tests_give_the_ordinary_glm(link):
    frame, links = people(), sm.families.links
    family = sm.families.Binomial(
        {"logit": links.Logit, "probit": links.Probit, "cloglog": links.CLogLog}[link]()
    )
    model = smf.glm("y ~ x * g", frame, family=family, offset=np.log(frame.t))
    right = model.fit(method="newton", tol=1e-12)
    fit = pr.glm("~ x * g + offset(log(t))", alone(frame), link=link)
    order = right.params.index
    assert_allclose(fit.params[order], right.params, atol=1e-8)
    assert_allclose(fit.cov_params().loc[order, order], right.cov_params(), atol=1e-8)
    assert_allclose(fit.pvalues[order], right.pvalues, atol=1e-7)
    assert_allclose(fit.conf_int(0.1).loc[order], right.conf_int(0.1), atol=1e-7)
    assert_allclose([fit.llf, fit.aic, fit.bic], [right.llf, right.aic, right.bic_llf])
    new = frame[frame.g == "c"][:5]
    limits = right.get_prediction(new, offset=np.log(new.t)).summary_frame()
    assert_allclose(fit.predict_interval(new), limits.iloc[:, [0, 2, 3]], atol=1e-7)
    assert_allclose(fit.posterior, frame.y, atol=1e-14)
    for hypothesis in "x = 0.5, x:g[T.b] = x:g[T.c]", "g[T.b] = 0":
        test = right.wald_test(hypothesis, scalar=True)
        assert_allclose(fit.wald_test(hypothesis)[:2], [test.statistic, test.pvalue], rtol=1e-5)


def designs():
    frame, unknown = people(240), pr.Assay("estimate", "estimate")
    yield dorfman(frame)
    yield dorfman(frame, unknown)
    yield dorfman(frame, unknown, retest_assay=pr.Assay(0.9, "estimate"))
    for protocol in pr.protocols.Array(3, 4), pr.protocols.Hierarchical([8, 4, 2, 1]):
        yield pr.simulate(frame, "risk", protocol, assay=ASSAY, seed=0)
    counts = frame.assign(size=np.arange(240) % 9 + 1, pools=3, y=frame.y * 2)
    yield pr.PooledData.from_pools(counts, size="size", result="y", n_pools="pools", assay=ASSAY)


@pytest.mark.parametrize("link", [*LINKS, pr.Link(stats.t(3).cdf)])
@pytest.mark.parametrize("data", list(designs()))
def test_derivatives_match_differences(simd, data, link):
    table = data._records.table
    terms = Formula.parse("~ x + g + offset(t / 9)", table, ()).fit(table, "")[1]
    model = Regression(data, make_design(terms, data._evidence.rows), as_link(link))
    at = model.start() - np.linspace(0.1, 0.02, len(model.lower))
    point = model(at)
    assert_allclose(point.score, jacobian(lambda v: model(v).value, at), rtol=1e-6, atol=1e-6)
    assert_allclose(
        point.information, -jacobian(lambda v: model(v).score, at), rtol=1e-6, atol=1e-5
    )


@pytest.mark.parametrize("link", LINKS)
def test_link_terms_in_the_tails(simd, link):
    import mpmath

    inverse = {
        "logit": lambda x: (1 / (1 + mpmath.exp(x)), 1 / (1 + mpmath.exp(-x))),
        "probit": lambda x: (mpmath.ncdf(-x), mpmath.ncdf(x)),
        "cloglog": lambda x: (mpmath.exp(-mpmath.exp(x)), -mpmath.expm1(-mpmath.exp(x))),
    }[link]
    eta = np.array([-700, -45, -21, -19, -12, -11, -3, -1, 0, 0.7, 3, 6, 19, 21.0])
    with mpmath.workdps(60):
        exact = [
            [float(sign * mpmath.diff(lambda x, d=d: mpmath.log(inverse(x)[d]), x, n)) for x in eta]
            for n, sign in enumerate([1, 1, -1])
            for d in (0, 1)
        ]
    assert_allclose(log_terms(as_link(link), eta), exact, rtol=1e-9, atol=1e-40)


def test_a_link_of_ones_own():
    data = dorfman(people())
    right = pr.glm("~ x", data, link="probit")
    for link in pr.Link(special.ndtr), pr.Link(special.ndtr, stats.norm.pdf):
        fit = pr.glm("~ x", data, link=link)
        assert_allclose([fit.params, fit.bse], [right.params, right.bse], rtol=1e-7)
        assert_allclose(fit.posterior, right.posterior, rtol=1e-7)
    assert pr.glm("~ g", data, link=pr.Link(lambda eta: eta)).llf == pytest.approx(
        pr.glm("~ g", data).llf
    )


def test_estimated_accuracy_maximises_the_profile():
    frame = people(4000)
    fit = pr.glm("~ x", dorfman(frame, pr.Assay("estimate", "estimate")))
    assert list(fit.params.index) == ["Intercept", "x", "sensitivity", "specificity"]
    best = optimize.minimize(
        lambda v: -pr.glm("~ x", dorfman(frame, pr.Assay(*v))).llf,
        [0.94, 0.95],
        method="Nelder-Mead",
        bounds=[(0.8, 0.999)] * 2,
        options={"xatol": 1e-5},
    )
    assert_allclose(fit.params[2:], best.x, atol=1e-4)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-4)
    assert (fit.conf_int()[2:] < 1).all(axis=None)


def test_accuracy_on_the_boundary():
    frame = people()
    with pytest.warns(pr.FitWarning, match="specificity is on the boundary"):
        fit = pr.glm("~ x", dorfman(frame, pr.Assay(0.99, "estimate"), errors=0))
    known = pr.glm("~ x", dorfman(frame, pr.Assay(0.99, 1), errors=0))
    assert fit.converged and fit.params["specificity"] == 1 and np.isnan(fit.bse["specificity"])
    assert_allclose([fit.params[:2], fit.bse[:2]], [known.params, known.bse], atol=1e-6)
    lower, upper = fit.conf_int().loc["specificity"]
    at_limit = pr.glm("~ x", dorfman(frame, pr.Assay(0.99, lower), errors=0))
    assert upper == 1 and 2 * (fit.llf - at_limit.llf) == pytest.approx(3.84, abs=0.1)


def test_pools_of_alike_individuals_equal_their_expansion():
    rng = np.random.default_rng(2)
    pools = pd.DataFrame({"x": rng.normal(size=80), "size": rng.integers(1, 30, 80), "n": 2})
    pools["k"] = rng.binomial(2, 1 - (1 - special.expit(pools.x - 3)) ** pools["size"])
    each = pd.concat([pools.assign(y=pools.k > 0), pools.assign(y=pools.k > 1)], ignore_index=True)
    rows = each.loc[each.index.repeat(each["size"])].reset_index()
    right = pr.glm(
        "~ x", pr.PooledData.from_individuals(rows, pool="index", result="y", assay=ASSAY)
    )
    data = pr.PooledData.from_pools(pools, size="size", result="k", n_pools="n", assay=ASSAY)
    fit = pr.glm("~ x", data)
    assert_allclose([*fit.params, *fit.bse, fit.bic], [*right.params, *right.bse, right.bic])
    assert_allclose(fit.posterior, pd.Series(right.posterior).groupby(rows["index"] % 80).mean())


@pytest.mark.parametrize("link", LINKS)
def test_pools_of_5000_at_a_prevalence_of_1e_7(link):
    exact = -np.expm1(np.log1p(-5 / 10_000) / 5000)
    frame = pd.DataFrame({"size": [5000], "n": 10_000, "k": 5})
    fit = pr.glm(
        "~ 1", pr.PooledData.from_pools(frame, size="size", result="k", n_pools="n"), link=link
    )
    assert fit.converged and fit.predict()[0] == pytest.approx(exact, rel=1e-9)
    rows = pd.DataFrame({"pool": np.arange(50_000) // 5000}).eval("y = pool < 3")
    fit = pr.glm("~ 1", pr.PooledData.from_individuals(rows, pool="pool", result="y"), link=link)
    assert fit.predict()[0] == pytest.approx(1 - 0.7 ** (1 / 5000), rel=1e-9)


@pytest.mark.parametrize("link", LINKS)
def test_linear_predictors_of_700(simd, link):
    frame = people(400).assign(shift=0.0)
    extreme = pd.DataFrame(
        {"x": 0.0, "y": [0, 0, 0, 0, 1, 1, 1, 1], "shift": np.repeat([-700, 700], 4)}
    )
    right = pr.glm("~ x", dorfman(frame, errors=0), link=link)
    fit = pr.glm("~ x + offset(shift)", dorfman(pd.concat([frame, extreme]), errors=0), link=link)
    assert_allclose([fit.params, fit.bse], [right.params, right.bse], rtol=1e-7)
    assert fit.llf == pytest.approx(right.llf + np.log(0.97) + 5 * np.log(0.93))
    assert_allclose(fit.posterior[-8:], extreme.y, atol=1e-12)


def test_results_against_a_predictor_of_700(simd):
    frame = pd.DataFrame({"pool": [0, 0, 1, 1], "y": [1, 1, 0, 0], "o": [-700, -701, 700, 750]})
    fit = pr.glm("~ 0 + offset(o)", pr.PooledData.from_individuals(frame, pool="pool", result="y"))
    assert fit.llf == pytest.approx(np.logaddexp(-700, -701) - 1450, rel=1e-14)
    assert_allclose(fit.posterior, [special.expit(1), special.expit(-1), 0, 0])


@pytest.mark.parametrize("formula", ["~ x", "~ x * g", "~ 0 + g + x"])
@pytest.mark.parametrize(("shift", "unit"), [(1e9, 1), (1.7e9, 3e7), (0, 1e-170), (0, 1e170)])
def test_units_do_not_matter(formula, shift, unit):
    frame = people().round({"x": 2})
    right = pr.glm(formula, dorfman(frame))
    fit = pr.glm(formula, dorfman(frame.assign(x=shift + unit * frame.x)))
    assert_allclose(fit.predict_interval(), right.predict_interval(), rtol=1e-5)
    assert_allclose([fit.params.x * unit, fit.bse.x * unit], [right.params.x, right.bse.x], 1e-5)
    assert fit.wald_test("x").statistic == pytest.approx(right.wald_test("x").statistic, rel=1e-5)


def test_row_order_does_not_matter():
    data = dorfman(people())
    order = np.random.default_rng(3).permutation(data.n_individuals)
    again = pr.PooledData.from_individuals(
        data.frame.iloc[order], pool="pool", result="result", retest="retest", assay=ASSAY
    )
    first, second = pr.glm("~ x + g", data), pr.glm("~ x + g", again)
    assert_allclose(second.params, first.params, rtol=1e-10)
    assert_allclose(second.posterior, first.posterior[order], rtol=1e-9)


@pytest.mark.parametrize("protocol", [pr.protocols.Dorfman(5), pr.protocols.Array(3, 3)])
def test_threads_do_not_change_a_bit(monkeypatch, protocol):
    data = pr.simulate(people(120_000), "risk", protocol, assay=ASSAY, seed=0)
    found = []
    for threads in "1", "2", "5":
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        fit = pr.glm("~ x + t", data)
        found.append([*fit.params, *fit.bse, fit.llf, *fit.posterior[:50]])
    assert_array_equal(found[0], found[1])
    assert_array_equal(found[0], found[2])


def test_a_large_sample_is_fitted_exactly():
    frame = people(110_000)
    right = smf.logit("y ~ x + t", frame).fit(disp=0)
    fit = pr.glm("~ x + t", alone(frame))
    assert_allclose([fit.params, fit.bse], [right.params, right.bse], rtol=1e-6)


def test_the_untested_add_nothing_but_are_predicted():
    frame = dorfman(people()).frame.assign(specimen=True)
    extra = people(30, seed=9).assign(pool=[*range(15), *[None] * 15], specimen=np.arange(30) > 14)
    options = {"pool": "pool", "result": "result", "specimen": "specimen", "assay": ASSAY}
    right = pr.glm("~ x", pr.PooledData.from_individuals(frame, **options))
    fit = pr.glm("~ x", pr.PooledData.from_individuals(pd.concat([extra, frame]), **options))
    assert_allclose([*fit.params, fit.llf, fit.bic], [*right.params, right.llf, right.bic])
    assert_allclose(fit.posterior[:30], right.predict(extra))
    assert_allclose(fit.predict()[:30], right.predict(extra))


def test_lr_test():
    data = dorfman(people())
    large, small = pr.glm("~ x + g", data), pr.glm("~ x", data)
    statistic = 2 * (large.llf - small.llf)
    assert large.lr_test(small) == pytest.approx((statistic, stats.chi2.sf(statistic, 2), 2))
    assert large.wald_test("g") == pytest.approx(large.wald_test(np.eye(4)[2:]))
    for other, message in [
        (large, "smaller model"),
        (pr.glm("~ x", dorfman(people(seed=1))), "same tests"),
        (pr.glm("~ x", data, link="probit"), "links"),
    ]:
        with pytest.raises(pr.DataError, match=message):
            large.lr_test(other)
    with pytest.raises(pr.DataError, match="not nested"):
        pr.glm("~ g", data).lr_test(small)


def test_pickle():
    fit = pr.glm("~ center(x) + g + special.expit(t)", dorfman(people()), link="cloglog")
    again = pickle.loads(pickle.dumps(fit))
    assert_array_equal(again.posterior, fit.posterior)
    assert str(again.summary()) == str(fit.summary())


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("level", [0, 1])
def test_separation(link, level):
    frame = people()
    frame.loc[frame.g == "c", "y"] = level
    with pytest.warns(pr.FitWarning, match=r"Separation.* as 'g\[T.c\]' run"):
        assert not pr.glm("~ x + g", alone(frame), link=link).converged
    with pytest.warns(pr.FitWarning, match="Separation"):
        pr.glm("~ x", alone(frame.assign(y=frame.x > 1)), link=link)


def test_fewer_positives_than_the_assays_errors():
    frame = people().assign(y=np.arange(1500) < 5)
    with pytest.warns(pr.FitWarning, match="boundary, at 0"):
        pr.glm("~ 1", alone(frame, assay=ASSAY))


def test_failure_to_converge_is_reported(monkeypatch):
    from poolreg.fitting import _solver

    monkeypatch.setitem(_solver.maximise.__kwdefaults__, "max_steps", 1)
    with pytest.warns(pr.FitWarning, match="did not converge"):
        assert not pr.glm("~ x", alone(people())).converged


def couples():
    frame = people(400).assign(pool=np.arange(400) // 2, male=np.arange(400) % 2)
    frame["y"] = frame.groupby("pool").y.transform("max")
    return frame


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (
            "~ x + I(2 * x + 1)",
            alone(people()),
            r"collinear.*'I\(2 \* x \+ 1\)'.*determined by 'x'",
        ),
        ("~ x + k", alone(people().assign(k=7.3)), "collinear.*'k' is constant"),
        ("~ x + k", alone(people().eval("k = x + 1e9")), "collinear.*'k'"),
        ("~ x + t + risk", alone(people(3).assign(y=[0, 1, 0])), "collinear"),
        ("~ x", alone(people().assign(y=0)), "No pool is positive"),
        ("~ x", alone(people().assign(y=1)), "All pools are positive"),
        ("~ x", alone(people().assign(y=None)), "No test has a result"),
        ("~ x", alone(people(), assay=pr.Assay("estimate")), "cannot identify sensitivity"),
        ("~ x", people(), "must be a PooledData"),
        ("~ s(x)", alone(people()), "pr.gam"),
        (
            "~ male",
            pr.PooledData.from_individuals(couples(), pool="pool", result="y"),
            "cannot identify.*'male'",
        ),
        (
            "~ 1",
            dorfman(people(), pr.Assay("estimate", "estimate"), size=1),
            "cannot identify",
        ),
        (
            "~ x",
            pr.PooledData.from_individuals(
                couples().assign(n=1), pool="pool", result="y", n_specimens="n"
            ),
            "local_polynomial",
        ),
        (
            "~ x",
            pr.PooledData.from_individuals(
                people().eval("z = 1 - y"), pool=None, result=["y", "z"]
            ),
            "result='y'.*multiplex_glm",
        ),
    ],
)
def test_refusals(formula, data, message):
    with pytest.raises(pr.DataError, match=message):
        pr.glm(formula, data)
