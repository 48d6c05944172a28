"""Random effects, against reference fits and brute-force integration."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

import poolreg as pr
from tests.oracles import mixed
from tests.oracles.sandwich import corrected_scores

ACCURACY = 0.92, 0.95


@cache
def study(seed=0, n=240, sites=6, layout="dorfman", mix=False, sd=1.0, estimate=False):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(n), "x": rng.normal(size=n), "day": rng.integers(0, 5, n)})
    frame["site"] = (rng.permutation(n) if mix else np.arange(n)) * sites // n
    frame["half"] = np.arange(n) // 4 % 2
    effect, slope = rng.normal(0, sd, (2, sites))[:, frame.site]
    y = rng.random(n) < special.expit((0.7 + slope / 2) * frame.x - 1.3 + effect)

    def test(members):
        chance = ACCURACY[0] if y[list(members)].any() else 1 - ACCURACY[1]
        return members, int(rng.random() < chance)

    blocks = []
    for a, b, c, d in np.arange(n).reshape(-1, 4).tolist():
        pools = [(a, b, c, d)] if layout == "dorfman" else [(a, b), (c, d), (a, c), (b, d)]
        tests = [test(pool) for pool in pools]
        blocks.append(tests + [test((i,)) for i in pools[0] if tests[0][1]])
    flat = enumerate(test for tests in blocks for test in tests)
    tests = pd.DataFrame(
        [(k, i, r) for k, (own, r) in flat for i in own], columns=["test", "id", "result"]
    )
    assay = pr.Assay("estimate" if estimate else ACCURACY[0], ACCURACY[1])
    return frame, blocks, pr.PooledData.from_tests(frame, tests, assay=assay)


def assert_derivatives(fit, at, tolerance):
    steps = 1e-3 * np.eye(len(at))
    slopes = [(fit.loglike(at + s) - fit.loglike(at - s)) / 2e-3 for s in steps]
    bends = [(fit.score(at + s) - fit.score(at - s)) / 2e-3 for s in steps]
    assert_allclose(fit.score(at), slopes, atol=tolerance, rtol=tolerance)
    assert_allclose(fit.hessian(at), bends, atol=10 * tolerance, rtol=10 * tolerance)


@pytest.mark.filterwarnings("ignore:The estimate of sensitivity is on the boundary")
@pytest.mark.parametrize(
    ("layout", "link", "inverse"),
    [
        ("array", "logit", special.expit),
        ("dorfman", "probit", special.ndtr),
        ("dorfman", pr.Link(special.expit), special.expit),
    ],
)
def test_quadrature_is_the_integral(layout, link, inverse):
    frame, blocks, data = study(layout=layout, estimate=True)
    fit = pr.glm("~ x + (1 | site)", data, link=link)
    assert list(fit.params.index) == ["Intercept", "x", "sensitivity", "sd[site]"]
    assert "quadrature" in fit._facts()["method"]
    for a, b, sensitivity, sd in fit.params, (-1, 0.4, 0.85, 0.6):
        eta, accuracy = a + b * frame.x.to_numpy(), (sensitivity, ACCURACY[1])
        right = mixed.on_a_grid(eta, sd, frame.site, blocks, accuracy, inverse)
        assert fit.loglike([a, b, sensitivity, sd]) == pytest.approx(right, abs=1e-5)
    assert_allclose((fit.score(fit.params) * fit.bse).dropna(), 0, atol=2e-4)
    assert_derivatives(fit, np.array([-1, 0.4, 0.85, 0.6]), 1e-3)


def indicators(codes):
    return np.asarray(pd.get_dummies(codes), float)


def with_slope(frame, sd, slope, cor):
    site = indicators(frame.site)
    by_x = site * frame.x.to_numpy()[:, None] * slope
    return np.c_[sd * site + cor * by_x, np.sqrt(1 - cor**2) * by_x]


LOADINGS = {
    "(1 | site)": ([0.8], lambda f, sd: sd * indicators(f.site)),
    "(1 | site) + (1 | day)": (
        [0.8, 0.4],
        lambda f, a, b: np.c_[a * indicators(f.site), b * indicators(f.day)],
    ),
    "(1 | site/half)": (
        [0.8, 0.4],
        lambda f, a, b: np.c_[a * indicators(f.site), b * indicators(2 * f.site + f.half)],
    ),
    "(1 + x | site)": ([0.8, 0.5, -0.3], with_slope),
    "(1 + x || site)": ([0.8, 0.5], lambda f, a, b: with_slope(f, a, b, 0)),
}


@pytest.mark.filterwarnings("ignore:The estimate of sensitivity is on the boundary")
@pytest.mark.parametrize("term", LOADINGS)
@pytest.mark.parametrize(("layout", "estimate"), [("dorfman", False), ("array", True)])
def test_laplace_with_pools_that_mix_clusters(term, layout, estimate):
    frame, blocks, data = study(1, 120, 5, layout, True, estimate=estimate)
    fit, (spread, loadings) = pr.glm(f"~ x + {term}", data), LOADINGS[term]
    assert fit.converged and "Laplace" in fit._facts()["method"]
    at = np.r_[-1, 0.4, [ACCURACY[0]] * estimate, spread]
    right = mixed.by_laplace(
        -1 + 0.4 * frame.x.to_numpy(), loadings(frame, *spread), blocks, ACCURACY
    )
    assert fit.loglike(at) == pytest.approx(right, abs=1e-5)
    assert fit.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-5) and fit.llf > right
    assert_derivatives(fit, at, 2e-3)


@pytest.fixture(scope="module")
def chicago(shared):
    frame = shared("data/chicago_west_nile.csv")
    date = pd.to_datetime(frame.Date)
    frame = frame.assign(year=date.dt.year, x=(date.dt.day_of_year - 220) / 30)
    return pr.PooledData.from_pools(frame, size="NumMosquitos", result="WnvPresent")


@pytest.mark.parametrize(
    "term", ["(1 | Trap)", "(1 | Trap) + (1 | Date)", "(1 | Trap/year)", "(1 + x | Trap)"]
)
def test_chicago(chicago, expected, term):
    fit = pr.glm(f"~ C(year) + x + I(x**2) + {term}", chicago, link="cloglog")
    right = expected["mixed_chicago"][term]
    assert_allclose(fit.params[:6], right["params"], atol=1e-3)
    assert_allclose(fit.bse[:6], right["bse"], rtol=0.01)
    assert fit.llf == pytest.approx(right["llf"], abs=1e-3)
    for group, sds in (
        right["sd"] if isinstance(right["sd"], dict) else {"Trap": right["sd"]}
    ).items():
        assert_allclose(fit.params.filter(like=f"sd[{group}]"), sds, atol=1e-3)


def test_chicago_by_cluster(chicago, expected):
    prevalence, sandwich = list(expected["clusters_chicago"].values())[2:]
    table = pr.prevalence(chicago, cluster="Trap")
    under_the_normal, sd = prevalence.values()
    assert table["sd[Trap]"][0] == pytest.approx(sd, rel=1e-4)
    fit = pr.glm("~ 1 + (1 | Trap)", chicago)
    assert fit.average().estimate[0] == pytest.approx(under_the_normal, rel=1e-4)
    assert table.estimate[0] == pytest.approx(under_the_normal, rel=0.01)

    # The reference has the sandwich as it is before each trap's score is corrected for leverage.
    plain, frame = pr.glm("~ x + I(x**2)", chicago), chicago.frame
    columns, risk, size = np.vander(frame.x, 3, True), plain.predict(), frame.NumMosquitos
    by_pool = size * risk * (frame.WnvPresent / (1 - (1 - risk) ** size) - 1)
    scores = pd.DataFrame(columns).mul(by_pool, axis=0).groupby(frame.Trap).sum().to_numpy()

    def errors(scores):
        return np.linalg.norm(scores @ plain.cov_params().to_numpy(), axis=0)

    count, weights = len(scores), (size * risk * (1 - risk)).to_numpy()
    assert_allclose(errors(scores) * np.sqrt(count / (count - 1)), sandwich["bse"], rtol=1e-4)
    corrected = corrected_scores(scores, columns, weights, frame.Trap.to_numpy())
    found = pr.glm("~ x + I(x**2)", chicago, cluster="Trap").bse
    assert_allclose(found, errors(corrected), rtol=1e-3)  # slight leverages are left out


@pytest.mark.parametrize("where", ["on_site", "central"])
def test_clinics(shared, expected, where):
    columns = {name: f"{where}_{name}" for name in ("pool", "result", "retest")}
    assays = {"assay": pr.Assay(0.92, 0.97), "retest_assay": pr.Assay(0.98, 0.99)}
    data = pr.PooledData.from_individuals(shared("reference/clinics.csv"), **columns, **assays)
    fit, right = pr.glm("~ x1 + x2 + (1 | clinic)", data), expected["mixed_clinics"][where]
    assert_allclose(
        [*fit.params, *fit.bse, fit.llf], [*right["params"], *right["bse"], right["llf"]], atol=1e-3
    )


@cache
def fitted(term="(1 | site)"):
    return pr.glm(f"~ x + {term}", study(2, 1200, 12)[2])


@pytest.mark.parametrize("term", ["(1 | site)", "(1 + x | site)"])
def test_profile_limits_are_where_the_likelihood_has_fallen(term):
    fit = fitted(term)
    components, k = fit.variance_components, 1 + len(fit.variance_components)
    assert_array_equal(fit.conf_int().iloc[2 : k + 1], components[["lower", "upper"]])
    assert components.icc.iloc[0] == pytest.approx(1 / (1 + np.pi**2 / 3 / fit.params.iloc[2] ** 2))
    for limit in components.iloc[-1][["lower", "upper"]]:
        bounds = [(None, None)] * 2 + [(0.01, None), (-0.999, 0.999)][: len(fit.params) - 3]
        found = optimize.minimize(
            lambda rest, at=limit: -fit.loglike(np.insert(rest, k, at)),
            np.delete(fit.params, k), bounds=bounds, options={"eps": 1e-5, "ftol": 1e-7},
        )  # fmt: skip
        fall = 2 * (fit.llf + found.fun)
        assert fall == pytest.approx(3.8415, abs=0.02) if limit else fall < 3.8415


def test_effects_predictions_and_posteriors():
    (frame, blocks, _), fit = study(2, 1200, 12), fitted()
    (a, b, sd), own = fit.params, blocks[:25]
    eta = a + b * frame.x.to_numpy()[:100]

    def density(effect, risk=None):
        risk = special.expit(eta + effect) if risk is None else risk
        return mixed.conditional(risk, own, ACCURACY).sum(axis=0) + stats.norm(0, sd).logpdf(effect)

    mode = optimize.minimize_scalar(lambda e: -density(e)).x
    bend = (density(mode + 1e-3) - 2 * density(mode) + density(mode - 1e-3)) / 1e-6
    assert_allclose(fit.random_effects["site"].loc[0], [mode, (-bend) ** -0.5], rtol=1e-4)
    assert_allclose(fit.predict()[:100], special.expit(eta + mode), rtol=1e-5)
    assert_allclose(fit.predict(clusters="typical")[:100], special.expit(eta), rtol=1e-10)
    mean = integrate.quad(lambda e: special.expit(a + e) * stats.norm(0, sd).pdf(e), -12, 12)[0]
    assert fit.predict({"x": [0]}, clusters="average") == pytest.approx(mean, rel=1e-8)
    grid = np.linspace(-6, 6, 241)
    risk = special.expit(eta + grid[:, None])
    infected = np.where(np.arange(100) == 3, 1, risk)
    odds = (np.exp(density(grid, infected)) @ risk[:, 3]) / np.exp(density(grid, risk)).sum()
    assert fit.posterior[3] == pytest.approx(odds, rel=1e-5)
    for clusters in "known", "average", "typical":
        limits = fit.predict_interval(clusters=clusters)
        assert_allclose(limits.estimate, fit.predict(clusters=clusters))
        assert ((limits.lower < limits.estimate) & (limits.estimate < limits.upper)).all()
    with pytest.raises(pr.DataError, match=r"has 99 in row 1.*average"):
        fit.predict({"x": [0, 0], "site": [0, 99]})


@pytest.mark.parametrize("term", ["(1 | site)", "(1 + x | site)"])
def test_limits_for_averages_follow_the_delta_method(term):
    fit = fitted(term)

    def logit_of_mean(a, b, sd, slope=0, cor=0):
        spread = np.sqrt(sd**2 + 4 * slope**2 + 4 * cor * sd * slope)
        u = np.linspace(-8, 8, 801)
        return special.logit(special.expit(a + 2 * b + spread * u) @ stats.norm.pdf(u) * 0.02)

    slope = optimize.approx_fprime(fit.params.to_numpy(), lambda p: logit_of_mean(*p), 1e-6)
    reach = stats.t(11).ppf(0.975) * np.sqrt(12 / 11 * slope @ fit.cov_params() @ slope)
    right = special.expit(logit_of_mean(*fit.params) + reach * np.array([0, -1, 1]))
    assert_allclose(fit.predict_interval({"x": [2]}, clusters="average").iloc[0], right, rtol=1e-4)


def test_student_t_is_for_terms_that_are_constant_within_clusters():
    fit = pr.glm("~ x + I(site % 2) + (1 | site)", study(2, 1200, 12)[2])
    z = (fit.params / fit.bse).abs().iloc[:3]
    assert_allclose(fit.pvalues[:3], 2 * stats.t([10, 1e12, 10]).sf(z), rtol=1e-6)
    assert fit.wald_test("I(site % 2)").pvalue == pytest.approx(fit.pvalues.iloc[2])


def test_the_ratio_test_allows_for_the_boundary():
    plain, one, two = pr.glm("~ x", fitted().data), fitted(), fitted("(1 + x | site)")
    statistic, pvalue, df = one.lr_test(plain)
    assert (statistic, df) == (2 * (one.llf - plain.llf), 1)
    assert pvalue == pytest.approx(stats.chi2(1).sf(statistic) / 2, rel=1e-9, abs=0)
    statistic, pvalue, _ = two.lr_test(one)
    assert pvalue == pytest.approx(stats.chi2([1, 2]).sf(statistic).mean())


@pytest.mark.parametrize("term", ["(1 | site)", "(1 | site/half)", "(1 + x | site)"])
def test_identical_clusters_have_a_variance_of_zero(term):
    one = pd.DataFrame(
        {"x": np.arange(12) % 3, "half": np.arange(12) // 6, "n": 20, "k": [2, 4, 7] * 4}
    )
    frame = pd.concat(one.assign(site=k, size=5) for k in range(8))
    data = pr.PooledData.from_pools(frame, size="size", result="k", n_pools="n")
    fit, plain = pr.glm(f"~ x + {term}", data), pr.glm("~ x", data)
    assert fit.converged and (fit.params[2:] == 0).all() and fit.bse[2:].isna().all()
    assert_allclose([fit.params[:2], fit.bse[:2]], [plain.params, plain.bse], rtol=1e-4)
    assert (fit.variance_components.lower == 0).all()
    assert fit.variance_components.upper.between(0.01, 0.5).all()
    assert "estimated as zero" in str(fit.summary()) and fit.lr_test(plain).pvalue == 1


@pytest.mark.filterwarnings("ignore:.*approximation is poor")
def test_order_labels_and_units_do_not_matter():
    frame = study(2, 1200, 12)[0].assign(pool=lambda f: f.id // 2)
    frame["r"] = (frame.x + frame.site % 3 + np.sin(frame.id)).groupby(frame.pool).transform(
        "max"
    ) > 2.5
    other = frame.assign(x=frame.x * 1e6 + 1e9, site="s" + (11 - frame.site).astype(str))
    fits = [
        pr.glm("~ x + (x | site)", pr.PooledData.from_individuals(f, pool="pool", result="r"))
        for f in (frame, other.sample(frac=1, random_state=0))
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-6)
    assert_allclose(fits[0].predict(frame), fits[1].predict(other), atol=1e-4)


def test_threads_give_the_same_bits(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=40_000), "site": np.arange(40_000) // 100})
    risk = special.expit(frame.x - 3 + rng.normal(size=400)[frame.site])
    data, found = pr.simulate(frame, risk, pr.protocols.Dorfman(5), seed=0), []
    for threads in "13":
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        found.append(pr.glm("~ x + (1 | site)", data).cov_params())
    assert_array_equal(*found)


def test_pickles_plots_and_resamples():
    fit = pickle.loads(pickle.dumps(fitted()))
    assert_allclose(fit.predict(), fitted().predict())
    drawn = fit.plot(Figure().add_subplot(), kind="caterpillar").lines[-1].get_xdata()
    assert_allclose(drawn, np.sort(fit.random_effects["site"].estimate))
    assert fit.plot(Figure().add_subplot()).lines
    resampled = fit.bootstrap(30, seed=0)
    assert 0.6 < resampled.bse["Intercept"] / fit.bse["Intercept"] < 1.5
    assert all(len(refit._random.terms[0].clusters) == 12 for refit in resampled._refits)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ x + (1 | gappy)", "'gappy' is blank in row 3"),
        ("~ x + (1 | sight)", "no column 'sight'"),
        ("~ x + (1 | one)", "one level"),
        ("~ x + (1 | id)", "one individual"),
        ("~ x + (1 | site) + (1 | copy)", "same clusters"),
        ("~ C(site) + (1 | site)", "as a factor too"),
        ("~ x * (1 | site)", "term of its own"),
        ("~ x + 1 | site", "outside parentheses"),
        ("~ x + (1 | )", "Cannot read"),
        ("~ x + (1 | I(site // 2))", "a column first"),
        ("~ x + (x + I(2 * x) | site)", "collinear"),
    ],
)
def test_bad_formulas(formula, message):
    frame = study()[0].assign(
        one=1, copy=lambda f: -f.site, gappy=lambda f: f.site.where(f.id != 3)
    )
    with pytest.raises(pr.DataError, match=message):
        pr.glm(formula, pr.simulate(frame, 0.2, pr.protocols.Dorfman(4), seed=0))


def test_few_clusters_get_a_warning():
    with pytest.warns(pr.FitWarning, match="only 3 clusters"):
        pr.glm("~ x + (1 | site)", study(sites=3)[2])


def test_a_model_too_large_is_refused():
    frame = pd.DataFrame({"site": np.random.default_rng(0).integers(0, 6000, 60_000)})
    with pytest.raises(pr.DataError, match="too much memory"):
        pr.glm("~ (1 | site)", pr.simulate(frame, 0.05, pr.protocols.MasterPool(5), seed=0))


@pytest.mark.parametrize("estimator", ["glm_missing", "local_polynomial", "single_index"])
def test_other_estimators_say_that_they_take_none(estimator):
    data = pr.simulate(study()[0], 0.2, pr.protocols.MasterPool(2), seed=0)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(pr.DataError, match="random effect"),
    ):
        getattr(pr, estimator)("~ x + (1 | site)", data)


def test_a_bar_inside_code_is_no_random_effect():
    assert len(pr.glm("~ I((x > 1) | (day == 2))", study()[2]).params) == 2


def sparse_sites():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(600) // 4, "day": np.arange(600) % 4, "size": 10})
    risk = special.expit(rng.normal(-6.5, 2, 150))[frame.site]
    frame = frame.assign(r=rng.random(600) < 1 - (1 - risk) ** 10)
    same_on_each_day = pd.concat(
        frame.assign(site=frame.site + 150 * k, day=(frame.day + k) % 4) for k in range(4)
    )
    return pr.PooledData.from_pools(
        same_on_each_day.assign(day=lambda f: f.day + 4 * (f.site // 150 % 2)),
        size="size",
        result="r",
    )


def test_a_poor_laplace_warns_and_is_not_compared_with_quadrature():
    data = sparse_sites()
    exact = pr.glm("~ (1 | site)", data)
    with pytest.warns(pr.FitWarning, match="Laplace's approximation is poor"):
        rough = pr.glm("~ (1 | site) + (1 | day)", data)
    assert abs(rough.llf - exact.llf) > 2
    assert rough.lr_test(exact).pvalue > 0.05


def test_nesting_goes_by_the_clusters_and_not_by_their_label():
    frame = study(2, 1200, 12)[0].assign(region=lambda f: f.site // 2)
    data = pr.simulate(
        frame, special.expit(np.sin(frame.site) - 2), pr.protocols.Dorfman(4), seed=0
    )
    assert pr.glm("~ (1 | region/site)", data).lr_test(pr.glm("~ (1 | site)", data)).df == 1
    with pytest.raises(pr.DataError, match="random effects that this one lacks"):
        pr.glm("~ x + (1 | site)", data).lr_test(pr.glm("~ (1 | region)", data))


def test_random_effects_under_dilution():
    rng = np.random.default_rng(0)
    kit = pr.BiomarkerAssay(stats.norm(0.1, 0.02), stats.lognorm(0.5), threshold=0.35)
    frame = pd.DataFrame({"site": np.arange(240) // 40, "pool": np.arange(240) // 4})
    frame["r"] = (rng.random(60) < np.repeat([0.1, 0.3, 0.5], 20))[frame.pool]
    data = pr.PooledData.from_individuals(frame, pool="pool", result="r", assay=kit)
    u = np.linspace(-9, 9, 721)
    counts = stats.binom.pmf(np.arange(5), 4, special.expit(0.7 * u - 2)[:, None])
    chance, k = counts @ kit.positive_probabilities(4), frame.groupby("site").r.sum().to_numpy() / 4
    by_site = (chance ** k[:, None] * (1 - chance) ** (10 - k[:, None])) @ stats.norm.pdf(u) * 0.025
    fit = pr.glm("~ (1 | site)", data)
    assert fit.loglike([-2, 0.7]) == pytest.approx(np.log(by_site).sum(), abs=1e-5)
