from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import poolreg as pr
from tests.oracles.differences import jacobian

rng = np.random.default_rng(0)
N = 2400
FRAME = pd.DataFrame({"x": rng.normal(size=N), "g": rng.choice(list("abc"), N)})
FRAME["b"] = rng.random(N) < special.expit(FRAME.x)
FRAME["site"], FRAME["pool"], FRAME["w"] = np.arange(N) // 120, np.arange(N) // 3, rng.random(N)
FRAME["date"] = pd.Timestamp("2023-12-10") + pd.to_timedelta(rng.integers(0, 40, N), "D")
eta = 0.6 * FRAME.x + 0.4 * FRAME.b + 0.5 * (FRAME.g == "c") + rng.normal(0, 0.7, 20)[FRAME.site]
FRAME["y"] = (rng.random(N) < special.expit(eta - 2.4)).astype(int)
FRAME["gappy"] = FRAME.x.mask(rng.random(N) < 0.2 + 0.2 * FRAME.y)
NODES, MASSES = special.roots_hermitenorm(40)
MASSES = MASSES / MASSES.sum()


def pooled(frame=FRAME):
    frame = frame.assign(result=frame.groupby("pool").y.transform("max"))
    return pr.PooledData.from_individuals(frame, pool="pool", result="result")


@cache
def plain():
    return pr.glm("~ x + g + b", pooled())


def delta(function, params, covariance):
    slope = jacobian(function, params)
    return function(np.asarray(params)), slope @ np.asarray(covariance) @ slope.T


def assert_agrees(fit, means, params, covariance, df=1e9, rtol=1e-5):
    """`means(params, b)` is the mean risk, with b as it is if None.

    `df` is one number, or a pair for the average and the contrast.
    """
    of_average, df = np.broadcast_to(df, 2)
    z = stats.t.isf(0.05, of_average)
    logit, variance = delta(lambda p: special.logit(means(p, None)), params, covariance)
    right = special.expit(logit + z * np.sqrt(variance) * np.array([0, -1, 1]))
    assert_allclose(fit.average(alpha=0.1).iloc[0], right, rtol=rtol)

    logits, joint = delta(
        lambda p: special.logit([means(p, False), means(p, True)]), params, covariance
    )
    angles, z = np.linspace(0, 2 * np.pi, 20001), stats.t.isf(0.05, df)
    ellipse = logits[:, None] + z * np.linalg.cholesky(joint) @ [np.cos(angles), np.sin(angles)]
    statistic = abs(logits @ [-1, 1]) / np.sqrt([-1, 1] @ joint @ [-1, 1])
    for scale, compare in ("difference", np.subtract), ("ratio", np.divide):
        found = fit.contrast("b", scale=scale, alpha=0.1).iloc[0]
        around = compare(*special.expit(ellipse)[::-1])
        assert found.b
        assert_allclose(found.estimate, compare(*special.expit(logits)[::-1]), rtol=rtol)
        assert_allclose(
            [found.lower, found.upper], [around.min(), around.max()], atol=1e-4 * np.ptp(around)
        )
        assert_allclose(found.pvalue, 2 * stats.t.sf(statistic, df), rtol=1e-3)


def given(b):
    return FRAME if b is None else FRAME.assign(b=b)


def linear(p, b):
    return p[0] + p[1] * FRAME.x.to_numpy() + p[2] * given(b).b.to_numpy()


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_against_statsmodels(link):
    formula = "y ~ x * b + I(x**2) + g"
    theirs = getattr(smf, link)(formula, FRAME).fit(disp=0, tol=1e-12)
    data = pr.PooledData.from_individuals(FRAME.assign(id=FRAME.index), pool="id", result="y")
    fit = pr.glm(formula, data, link=link)
    rows = {b: getattr(smf, link)(formula, FRAME).exog.copy() for b in (None, False, True)}
    names = theirs.model.exog_names
    for b in False, True:
        rows[b][:, names.index("b[T.True]")] = b
        rows[b][:, names.index("x:b[T.True]")] = b * FRAME.x
    assert_agrees(
        fit,
        lambda p, b: theirs.model.predict(p, rows[b]).mean(),
        theirs.params,
        theirs.cov_params(),
    )

    simple = getattr(smf, link)("y ~ x + b", FRAME).fit(disp=0).get_margeff(dummy=True)
    found = pr.glm("~ x + b", data, link=link).contrast("b").iloc[0]
    assert_allclose(found.estimate, simple.margeff[0], rtol=1e-5)
    assert_allclose(found.upper - found.lower, np.ptp(simple.conf_int()[0]), rtol=0.01)


@pytest.mark.parametrize("kind", ["accuracy", "sandwich", "diagnoses"])
def test_against_differences(kind):
    if kind == "accuracy":
        retested = pooled().frame.assign(r=lambda f: (f.y * (f.w < 0.8)).where(f.result == 1))
        data = pr.PooledData.from_individuals(
            retested, pool="pool", result="result", retest="r", assay=pr.Assay("estimate", 1)
        )
    elif kind == "diagnoses":
        data = pr.PooledData.from_diagnoses(FRAME, diagnosis="y", pool_size=3)
    else:
        data = pooled()
    fit = pr.glm("~ x + b", data, cluster="site" if kind == "sandwich" else None)

    def means(p, b):
        return special.expit(linear(p, b)).mean()

    def satterthwaites(function):
        return fit._estimates.degrees_of_freedom(jacobian(function, fit.params)[None] @ to_working)[
            0
        ]

    df = 1e9, 1e9
    if kind == "sandwich":  # twenty sites that weigh nearly alike
        to_working = fit._estimates.jacobian
        of_ratio = satterthwaites(lambda p: np.log(means(p, True) / means(p, False)))
        df = satterthwaites(lambda p: means(p, None)), of_ratio
        assert 18 < min(df) <= max(df) <= 19
    assert_agrees(fit, means, fit.params, fit.cov_params(), df)


def test_a_straight_curve_is_a_glm():
    """With individual tests, the two find the same covariance."""
    data = pooled(FRAME.assign(pool=FRAME.index))
    fit, line = pr.gam("~ s(x) + b", data, penalty=1e12), pr.glm("~ x + b", data)
    assert_agrees(
        fit, lambda p, b: special.expit(linear(p, b)).mean(), line.params, line.cov_params()
    )


@pytest.mark.parametrize("slope", [False, True])
def test_random_effects_are_averaged_over(slope):
    frame = FRAME.assign(y=FRAME.y | (FRAME.b & (FRAME.site % 3 == 0) & (FRAME.w < 0.3)))
    fit = pr.glm("~ x + b + " + ("(1 + b || site)" if slope else "(1 | site)"), pooled(frame))

    def means(p, b):
        sd = np.sqrt(p[3] ** 2 + slope * p[-1] ** 2 * given(b).b.to_numpy())
        return (special.expit(linear(p, b)[:, None] + np.outer(sd, NODES)) @ MASSES).mean()

    assert_agrees(fit, means, fit.params, 20 / 19 * fit.cov_params(), df=19)


@pytest.mark.parametrize("mechanism", ["ignorable", "logistic"])
def test_gaps_follow_the_real_covariates(mechanism):
    fit = pr.glm_missing("~ gappy + b", pooled(), mechanism=mechanism)
    known = FRAME.gappy.notna().to_numpy() & (mechanism == "ignorable")

    def means(p, b):
        modelled = (p[3] + p[4] * FRAME.b.to_numpy())[:, None] + p[5] * NODES
        x = np.where(known[:, None], FRAME.x.to_numpy()[:, None], modelled)
        risk = special.expit(p[0] + p[1] * x + p[2] * given(b).b.to_numpy()[:, None])
        return (risk @ MASSES).mean()

    assert_agrees(fit, means, fit.params[:6], fit.cov_params().iloc[:6, :6])
    at = [fit.predict(FRAME.assign(gappy=x)).mean() for x in (0, 1)]
    assert_allclose(fit.contrast("gappy", values=[0, 1]).estimate, at[1] - at[0])
    assert_allclose(fit.average(FRAME).estimate, fit.predict().mean())
    assert len(fit.average(by="b")) == 2
    for by in ("gappy", "g") * (mechanism == "logistic"):
        with pytest.raises(pr.DataError, match="not at random"):
            fit.average(by=by)


def test_groups_and_weights():
    fit, frame = plain(), FRAME.assign(h=FRAME.g.mask(FRAME.x > 1))
    frame["weighed"] = fit.predict() * frame.w
    sums = frame.groupby([frame.date.dt.year, "h"], dropna=False)[["weighed", "w"]].sum()
    for weights in "w", 7 * frame.w.to_numpy():
        found = fit.average(frame, by=["year(date)", "h"], weights=weights)
        assert_allclose(found.estimate, sums.weighed / sums.w)
    assert found["year(date)"].tolist() == [2023] * 4 + [2024] * 4
    assert found.h.fillna("-").tolist() == list("abc-") * 2
    unweighed = fit.average(by="b", weights=FRAME.b)
    assert unweighed.estimate.isna().tolist() == [True, False]
    few = FRAME[:5].assign(row=range(5))
    assert_allclose(fit.average(few, by="row").iloc[:, 1:], fit.predict_interval(few))


@pytest.mark.parametrize("term", ["s(x)", "s(x, knots='all')"])
def test_curves(term):
    fit = pr.gam(f"~ {term} + g", pooled(FRAME[:600]))
    at = [fit.predict(FRAME[:600].assign(x=x)).mean() for x in (-1, 1)]
    found = fit.contrast("x", values=[-1, 1], scale="ratio").iloc[0]
    assert_allclose(
        [fit.average().estimate[0], found.estimate], [fit.predict().mean(), at[1] / at[0]]
    )
    assert found.lower < found.estimate < found.upper


def test_rows_of_pools_weigh_by_their_individuals():
    pools = FRAME[:300].assign(size=rng.integers(0, 9, 300))
    pools = pools.assign(y=pools.y * (pools["size"] > 0), g=pools.g.where(pools["size"] > 0, "z"))
    fit = pr.glm("~ x + g", pr.PooledData.from_pools(pools, size="size", result="y"))
    people = pools.loc[pools.index.repeat(pools["size"])].assign(pool=lambda f: f.index)
    right = pr.glm("~ x + g", pooled(people))
    assert_allclose(fit.average(), right.average(), rtol=1e-6)
    assert_allclose(fit.average(weights="size"), right.average(), rtol=1e-6)
    assert_allclose(fit.contrast("g").iloc[:, 1:], right.contrast("g").iloc[:, 1:], rtol=1e-5)


def test_a_small_step_has_limits_in_proportion():
    fit = pr.glm("~ x + b", pooled())
    slope, variance = delta(
        lambda p: p[1] * stats.logistic.pdf(p[0] + p[2] * FRAME.b).mean(),
        fit.params,
        fit.cov_params(),
    )
    found = fit.contrast("x", values=[0, 1e-4], alpha=0.9).iloc[0] * 1e4
    assert_allclose(found.estimate, slope, rtol=1e-4)
    assert_allclose(found.upper - found.lower, 2 * stats.norm.isf(0.45) * variance**0.5, rtol=1e-3)


def test_references_and_values():
    assert plain().contrast("g").g.tolist() == ["b", "c"]
    moved = pr.glm("~ x + C(g, Treatment('c')) + b", pooled()).contrast("g")
    assert moved.g.tolist() == ["a", "b"]
    assert_allclose(moved.iloc[:, 1:], plain().contrast("g", values=list("cab")).iloc[:, 1:], 1e-5)
    assert len(pr.glm("~ C(site)", pooled(FRAME[:480])).contrast("site")) == 3
    assert_allclose(plain().contrast("x", values=[1, 1]).iloc[0, 1:], [0, 0, 0, 1], atol=1e-6)

    fit = pr.glm("~ center(date) + I(x - x.mean())", pooled())
    dates = ["2023-12-15", "2024-01-15"]
    at = [fit.predict(FRAME.assign(date=pd.Timestamp(date))).mean() for date in dates]
    for values in dates, pd.to_datetime(dates):
        assert_allclose(fit.contrast("date", values=values).estimate, at[1] - at[0])


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("term", ["g", "g + (1 | site)"])
def test_a_level_without_positives(level, term):
    frame = FRAME.assign(g=np.where(FRAME.pool % 20, "b", level))
    frame["y"] *= frame.g == "b"
    with pytest.warns(pr.FitWarning, match="Separation"):
        fit = pr.glm(f"~ {term}", pooled(frame))
    found = fit.average(by="g").set_index("g")
    z = stats.norm.isf(0.025) if term == "g" else stats.t.isf(0.025, 19)
    assert found.lower[level] == 0
    assert_allclose(found.upper[level], z**2 / (120 + z**2), rtol=0.01 if term == "g" else 0.2)
    difference = fit.contrast("g", values=["b", level]).iloc[0]
    assert_allclose(difference.lower, -found.upper["b"], rtol=1e-3)
    assert found.upper[level] - found.estimate["b"] < difference.upper < 0
    assert difference.pvalue < 0.05
    ratio = fit.contrast("g", values=[level, "b"], scale="ratio").iloc[0]
    assert ratio.estimate == ratio.upper == np.inf
    assert 1 < ratio.lower < found.estimate["b"] / found.upper[level]


@pytest.mark.parametrize("term", ["x", "s(x)", "x + (1 | site)"])
def test_a_tiny_reference_level_is_not_lost_in_rounding(term):
    pools = FRAME.assign(size=50, g=FRAME.g.mask(FRAME.index < 3, pd.Series(["A", "y", "z"])))
    pools.loc[:2, ["size", "y"]] = [[7, 0], [2, 0], [40, 0]]
    data = pr.PooledData.from_pools(pools, size="size", result="y", assay=pr.Assay(0.9))
    with pytest.warns(pr.FitWarning, match="Separation"):
        fit = (pr.gam if "s(" in term else pr.glm)(f"~ g + {term}", data)
    upper = fit.average(by="g").set_index("g").upper[["A", "y", "z"]]
    z = stats.t.isf(0.025, 19 if "site" in term else 1e9)
    counts = 0.9 * np.array([7, 2, 40])
    if "site" in term:  # their own site's risk against the average one's
        counts *= (fit.predict() / fit.predict(clusters="average"))[:3]
    assert_allclose(upper, z**2 / (counts + z**2), rtol=0.1 if "site" in term else 0.01)


def test_a_sandwich_says_nothing_of_such_a_level():
    frame = FRAME.assign(g=np.where(FRAME.pool % 20, "b", "a"))
    with pytest.warns(pr.FitWarning, match="Separation"):
        fit = pr.glm("~ g", pooled(frame.assign(y=frame.y * (frame.g == "b"))), cluster="site")
    assert fit.average(by="g").loc[0, ["lower", "upper"]].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.contrast("x"), r"values=\["),
        (lambda f: f.contrast("w"), "'w' is not one"),
        (lambda f: f.contrast("x", values=1), "list the reference"),
        (lambda f: f.contrast("x", values=[0, np.nan]), "blank"),
        (lambda f: f.contrast("g", values=["a", "z"]), "level 'z'"),
        (lambda f: f.contrast("g", scale="odds"), "scale"),
        (lambda f: f.average(alpha=95), "alpha"),
        (lambda f: f.average(by="G"), "Did you mean 'g'"),
        (lambda f: f.average(weights="x"), "zero or more"),
        (lambda f: f.average(weights="gappy"), "zero or more"),
        (lambda f: f.average(weights=[1, 2]), "2,400 rows"),
        (lambda f: f.average(weights=np.zeros(N)), "nothing to average"),
        (lambda f: f.average(FRAME[:0]), "nothing to average"),
        (lambda f: f.average(FRAME.assign(lower=1), by="lower"), "Rename"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pr.DataError, match=message):
        call(plain())
