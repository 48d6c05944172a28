"""glm_missing takes what users have, or says what to do."""

import numpy as np
import pandas as pd
import pytest

import poolreg as pr
from tests.likelihood.missing.test_missing import ASSAY, people, pooled

FRAME = people(900, u=0.2, g=0.15, specimen=0.15)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("b", lambda b: b),
        ("b", lambda b: b.astype("Int8")),
        ("b", lambda b: b.astype("boolean")),
        ("b", lambda b: b.map({0: False, 1: True})),
        ("b", lambda b: b.map({0: "no", 1: "yes"}).fillna(" ")),
        ("b", lambda b: pd.Categorical(b.map({0: "z", 1: "a"}), ["z", "unused", "a"])),
        ("C(b)", lambda b: b + 3),
    ],
)
def test_kinds_of_incomplete_indicator(term, column):
    b = (FRAME.g == "c").astype(float).where(FRAME.g.notna())
    text = pr.glm_missing("~ b + u", pooled(FRAME.assign(b=b.map({0: "0x", 1: "1x"}))))
    fit = pr.glm_missing(f"~ {term} + u", pooled(FRAME.assign(b=column(b))))
    np.testing.assert_allclose(fit.conf_int(), text.conf_int(), atol=1e-6)
    np.testing.assert_allclose(fit.predict(), text.predict(), atol=1e-7)


def test_numbered_levels_and_odd_names():
    frame = FRAME.assign(**{"g.1": FRAME.g.map({"a": 1, "b": 2, "c": 7}), "u + 1": FRAME.u})
    fit = pr.glm_missing("~ C(`g.1`) + `u + 1`", pooled(frame))
    np.testing.assert_allclose(
        fit.params, pr.glm_missing("~ g + u", pooled(frame)).params, atol=1e-6
    )


def test_transformations_learn_from_observed_values():
    data = pooled(FRAME)
    scaled, plain = pr.glm_missing("~ scale(u)", data), pr.glm_missing("~ u", data)
    assert scaled.params.iloc[1] == pytest.approx(plain.params["u"] * FRAME.u.std())
    squares = [pr.glm_missing(f, data).llf for f in ("~ poly(u, 2)", "~ u + I(u**2)")]
    assert squares[0] == pytest.approx(squares[1])
    for spline in "cr(u, df=3) - 1", "bs(u, df=2, degree=1, extrapolation='extend')":
        assert pr.glm_missing(f"~ {spline}", data).llf > plain.llf - 1e-3


def test_a_negligible_tail_may_be_undefined():
    data = pooled(FRAME.assign(u=FRAME.u + 5))
    fit, floored = (pr.glm_missing(f, data) for f in ("~ log(u)", "~ log(np.maximum(u, 1e-9))"))
    np.testing.assert_allclose(fit.params, floored.params, atol=1e-4)


def test_a_tail_that_is_left_out_is_noted():
    fit = pr.glm_missing("~ I(u + 0 * log(u + 3.5))", pooled(FRAME))
    assert "That tail was left out" in fit.summary().notes[0]


def test_a_link_that_leaves_the_unit_interval_at_far_nodes():
    data = pooled(FRAME)
    fit = pr.glm_missing("~ u", data, link=pr.Link(np.exp))
    clipped = pr.glm_missing("~ u", data, link=pr.Link(lambda eta: np.minimum(np.exp(eta), 1)))
    assert fit.converged
    np.testing.assert_allclose(fit.params, clipped.params, atol=1e-3)


def test_complete_covariates_may_be_redundant_or_dates():
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(900) % 50, "D")
    data = pooled(FRAME.assign(day=day, number=np.arange(900) % 50 + 1, years=2.0))
    dated = pr.glm_missing("~ u + I(day.dt.day_of_year) + offset(years - 2)", data)
    np.testing.assert_allclose(
        dated.params.iloc[:3], pr.glm_missing("~ u + number", data).params.iloc[:3], atol=1e-7
    )


def test_other_constructors():
    frame = FRAME.assign(diagnosis=FRAME.y.astype(int), size=3)
    known = pr.PooledData.from_diagnoses(frame, diagnosis="diagnosis", pool="pool")
    alone = pr.PooledData.from_individuals(frame, pool=None, result="diagnosis")
    np.testing.assert_allclose(
        *(pr.glm_missing("~ u", d).conf_int() for d in (known, alone)), atol=1e-7
    )
    counted = frame.assign(n=frame.groupby("pool").specimen.transform("sum"))
    for data, instead in [
        (pr.PooledData.from_pools(frame, size="size", result="y"), "pr.glm"),
        (pr.PooledData.from_diagnoses(frame, diagnosis="y", pool_size=3, assay=ASSAY), "pool="),
        (pr.PooledData.from_measurements(frame, pool=None, measurement="z"), "single_index"),
        (pr.PooledData.from_individuals(frame, pool=None, result=["y", "diagnosis"]), "multiplex"),
        (
            pr.PooledData.from_individuals(counted, pool="pool", result="result", n_specimens="n"),
            "specimen=",
        ),
        (frame, "from_individuals"),
    ]:
        with pytest.raises(pr.DataError, match=instead):
            pr.glm_missing("~ u", data)


@pytest.mark.parametrize(
    ("mechanism", "message"),
    [
        ("logit", "Did you mean 'logistic'"),
        (None, "mechanism=None"),
        ("~ z", "a dict by what is missing"),
        ({"u": "~ I(u**2)"}, "uses 'u', which that pattern does not observe"),
        ({"specimen": "~ status"}, "uses 'status', which .* cannot be identified"),
        ({"u": "~ result"}, "written 'status'"),
        ({"specimens": "~ 1"}, "Did you mean 'specimen'"),
        ({"u, specimen": "~ 1", ("specimen", "u"): "~ z"}, "twice"),
        ({(0, 1): "~ 1"}, "names what a pattern lacks"),
        ({"u": 3}, "A formula is text"),
        ({"u": "~ 0"}, "no terms"),
        ({"u": "~ s(z)"}, "smooth"),
        ({"u": "~ zz"}, "not a column"),
    ],
)
def test_bad_mechanisms(mechanism, message):
    with pytest.raises(pr.DataError, match=message):
        pr.glm_missing("~ u", pooled(FRAME), mechanism=mechanism)


def without(rows, *names):
    return {name: FRAME[name].mask(FRAME.index.isin(rows)) for name in names}


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("~ u + v + w + z", without([7], *"uvwz"), "row 7 .* at most 3 continuous"),
        ("~ u", {"u": np.nan}, "missing in every row"),
        ("~ u", {"u": FRAME.u * 0}, "wherever it is not blank"),
        ("~ u", {"u": FRAME.u.fillna(np.inf)}, "finite numbers"),
        ("~ u", {"u": FRAME.u.astype(object).fillna("n/a")}, "'n/a'"),
        ("~ u + z", {"u": 2 * FRAME.z + 0 * FRAME.u}, "determined by the other covariates"),
        ("~ u + I(2 * u)", {}, "collinear"),
        ("~ u + site", {"site": np.where(FRAME.u.isna(), "A", "B")}, "too few kinds of row"),
        ("~ log(u)", {"u": np.exp(FRAME.u)}, "column of its own"),
        ("~ log(u)", {}, r"log\(u\) is nan in row"),
        ("~ u + log(z)", {"z": np.where(FRAME.u.isna(), 0, np.exp(FRAME.z))}, r"log\(z\) is -inf"),
        ("~ bs(u, df=4)", {}, "extrapolation='clip'"),
        ("~ C(np.round(u))", {}, "reach beyond those observed"),
        ("~ I(u.rank())", {}, "depends on other rows"),
        ("~ I(u == 1)", {"u": FRAME.u.round()}, "single values of 'u'"),
        ("~ s(u)", {}, "smooth term"),
        ("~ u", {"result": FRAME.result * 0}, "No pool is positive"),
    ],
)
def test_bad_covariates(formula, columns, message):
    with pytest.raises(pr.DataError, match=message):
        pr.glm_missing(formula, pooled(FRAME.assign(**columns)))


def test_limits():
    rng = np.random.default_rng(0)
    levels = {name: pd.Series(rng.integers(0, 6, 900)).mask(FRAME.index == 7) for name in "abc"}
    data = pooled(FRAME.assign(**levels, **without([7], *"uvw")))
    with pytest.raises(pr.DataError, match=r"row 7 .* 216 combinations of levels, over 179"):
        pr.glm_missing("~ C(a) + C(b) + C(c) + u + v + w", data)
    with pytest.raises(pr.DataError, match="limit is 1,024"):
        pr.glm_missing("~ u + C(z)", pooled(people(1200, u=0.1)))


def test_a_column_named_status():
    data = pooled(FRAME.assign(status=FRAME.z))
    assert "missing[u]:status_" in pr.glm_missing("~ u + status", data, mechanism="logistic").params
    with pytest.raises(pr.DataError, match="Rename the column"):
        pr.glm_missing("~ u", data, mechanism={"u": "~ status"})


def test_rare_patterns():
    rows = FRAME.index[FRAME.specimen][:2]
    data = pooled(FRAME.assign(**without(rows, "v")))
    with pytest.raises(pr.DataError, match=r"lacks 'v' is too rare to fit.*\"~ 1\""):
        pr.glm_missing("~ v", data, mechanism="logistic")
    assert pr.glm_missing("~ v", data, mechanism={"v": "~ 1"}).converged
    assert pr.glm_missing("~ v", data).converged
    nobody = pooled(FRAME.assign(**without(range(450), "v"), **without(range(450, 900), "w")))
    with pytest.raises(pr.DataError, match="No one has every covariate"):
        pr.glm_missing("~ v + w", nobody, mechanism="logistic")


def test_odds_that_run_off_leave_the_regression_sound():
    site = np.where(FRAME.u.notna() & (FRAME.index % 3 == 0), "B", "A")
    data = pooled(FRAME.assign(site=site))
    with pytest.warns(pr.FitWarning, match=r"odds of lacking 'u'.*site\[T.B\]"):
        fit = pr.glm_missing("~ u + site", data, mechanism="logistic")
    far = "offset(-40.0 * (site == 'B'))"
    limit = pr.glm_missing(
        "~ u + site", data, mechanism={"u": f"~ status + {far}", "u + specimen": f"~ {far}"}
    )
    assert not fit.converged and limit.converged
    np.testing.assert_allclose(fit.conf_int()[:3], limit.conf_int()[:3], atol=1e-5)


def test_separation():
    clear = FRAME.groupby("pool").result.transform("max") == 0
    data = pooled(FRAME.assign(rare=(clear & (FRAME.index < 90)).astype(int)))
    with pytest.warns(pr.FitWarning, match="Separation.*'rare'"):
        assert not pr.glm_missing("~ u + rare", data).converged
    x = np.random.default_rng(0).normal(size=300)
    frame = pd.DataFrame({"x": np.where(np.arange(300) % 5, x, np.nan), "y": x > 1})
    with pytest.warns(pr.FitWarning, match="Separation"):
        pr.glm_missing("~ x", pr.PooledData.from_individuals(frame, pool=None, result="y"))


@pytest.mark.parametrize("lacks", ["x", "specimen"])
def test_the_true_offset_undoes_missingness_that_cannot_be_learnt(lacks):
    rng, n = np.random.default_rng(0), 30_000
    x = rng.normal(size=n)
    infected = rng.random(n) < 1 / (1 + np.exp(2 - x))
    gone = rng.random(n) < 1 / (1 + np.exp(1 - (x if lacks == "x" else 1.5 * infected)))
    frame = pd.DataFrame({"id": range(n), "x": x, "y": 1.0 * infected})
    frame.loc[gone, "x" if lacks == "x" else "y"] = np.nan
    data = pr.PooledData.from_individuals(frame, pool=None, result="y")
    assumed = "offset(1 * x)" if lacks == "x" else "offset(1.5 * status)"
    right, wrong = (
        pr.glm_missing("~ x", data, mechanism={lacks: f"~ 1 + {each}"})
        for each in (assumed, "offset(0)")
    )
    truth = pd.Series(
        {"Intercept": -2, "x": 1} | ({"mean[x]:Intercept": 0} if lacks == "x" else {})
    )
    assert (
        ((right.params - truth).abs() / right.bse).max()
        < 3
        < 6
        < ((wrong.params - truth).abs() / wrong.bse).max()
    )
    assert assumed in right.summary().facts["mechanism"]
