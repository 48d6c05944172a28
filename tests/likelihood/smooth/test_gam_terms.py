"""Curves by level, varying coefficients, cycles, surfaces and random effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Point
from poolreg.fitting.penalties._restricted import RestrictedLikelihood

ASSAY = pr.Assay(0.95, 0.99)


def people(n=5000, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "w": rng.normal(size=n)})
    frame["g"], frame["site"] = rng.choice(list("abc"), n), rng.integers(0, 30, n)
    return frame.assign(effect=rng.normal(0, 0.7, 30)[frame.site])


def pooled(frame, eta, protocol=None):
    protocol = protocol or pr.protocols.Dorfman(4)
    return pr.simulate(frame, special.expit(eta), protocol, assay=ASSAY, seed=1)


def bump(f):
    return 2 * np.exp(-((f.x - 0.4) ** 2 + (f.z - 0.6) ** 2) / 0.08)


TRUTHS = {
    "g + s(x, by=g)": lambda f: np.sin(6 * f.x) * (f.g == "a") + 1.5 * f.x * (f.g == "b"),
    "s(x) + s(x, by=g)": lambda f: np.sin(6 * f.x) * (1 - 2 * (f.g == "b")),
    "s(x, by=w)": lambda f: np.sin(6 * f.x) * f.w,
    "w + s(x) + s(x, by=w)": lambda f: f.x + np.sin(6 * f.x) * f.w,
    "s(x, period=0.5)": lambda f: np.sin(4 * np.pi * f.x),
    "s(x) + s(x, period=1 / 4, k=8)": lambda f: f.x + np.sin(8 * np.pi * f.x),
    "s(x, z)": bump,
    "te(x, z)": bump,
    "s(x) + te(x, z, k=5)": bump,
    "te(x, z, period=(1, None), k=[6, 4])": lambda f: 2 * np.sin(2 * np.pi * f.x) * f.z,
    "g + s(x, z, by=g, k=15)": lambda f: bump(f) * (f.g == "a"),
    "s(x) + (1 | site)": lambda f: np.sin(6 * f.x) + f.effect,
    "s(x) + w + (1 + w || site)": lambda f: np.sin(6 * f.x) + f.effect * f.w,
}


@pytest.mark.parametrize("terms", TRUTHS)
def test_each_term_finds_its_truth_in_any_row_order(terms):
    frame = people()
    eta = TRUTHS[terms](frame) - 2.5
    fit = pr.gam(f"~ {terms}", pooled(frame, eta, pr.protocols.Array(4, 4)))
    limits, risk = fit.predict_interval(), special.expit(eta)
    assert fit.converged and np.abs(limits.estimate - risk).mean() < 0.4 * risk.std()
    assert risk.between(limits.lower, limits.upper).mean() > 0.8
    alone = pickle.loads(pickle.dumps(fit)).predict_interval(frame[7:8])
    assert_allclose(alone, limits[7:8], rtol=1e-8)
    again = pr.gam(f"~ {terms}", fit.data, penalty=fit.penalty)
    assert_allclose(again.predict(), limits.estimate, rtol=0.02)


@pytest.mark.parametrize(
    "terms", ["s(x, by=g)", "s(x, by=w)", "s(x, z)", "te(x, z)", "s(x) + (1 | site)"]
)
def test_row_order_and_units_do_not_matter(terms):
    frame = people(3000).assign(pool=np.arange(3000) // 3)
    infected = np.random.default_rng(1).random(3000) < special.expit(bump(frame) - 2.5)
    frame["y"] = (np.bincount(frame.pool, infected) > 0)[frame.pool]
    other = frame.assign(x=4e5 + 1e3 * frame.x, z=1e3 * frame.z - 7, w=1e-4 * frame.w)
    first, second = (
        pr.gam(f"~ {terms}", pr.PooledData.from_individuals(rows, pool="pool", result="y"))
        for rows in (frame, other.sample(frac=1, random_state=0))
    )
    assert_allclose(second.predict_interval(other), first.predict_interval(), atol=1e-4)


def test_curves_by_level_are_separate_fits_and_centred():
    frame = people(4000).round({"x": 1})
    frame["y"] = np.random.default_rng(1).random(4000) < 0.2 + 0.15 * np.sin(5 * frame.x)
    fit = pr.gam(
        "~ g + s(x, by=g)",
        pr.PooledData.from_individuals(frame, pool=None, result="y"),
        penalty=[0.01, 0.1, 1],
    )
    for (level, rows), penalty in zip(frame.groupby("g"), fit.penalty, strict=True):
        data = pr.PooledData.from_individuals(rows, pool=None, result="y")
        alone = pr.gam("~ s(x)", data, penalty=penalty)
        assert_allclose(fit.predict_interval(rows), alone.predict_interval(), rtol=1e-6)
        assert fit.smooths.edf[f"s(x, by=g)[{level}]"] == pytest.approx(alone.edf)
        height = fit.params["Intercept"] + fit.params.get(f"g[T.{level}]", 0)
        assert height == pytest.approx(special.logit(alone.predict(frame)).mean())


def test_by_means_the_factor_and_brings_its_levels():
    frame = people(3000).assign(year=lambda f: 2020 + f.site % 3)
    data = pooled(frame, np.sin(6 * frame.x) + frame.year - 2023)
    right = pr.gam("~ C(year) + s(x, by=C(year))", data).predict()
    assert_allclose(pr.gam("~ C(year) + s(x, by=year)", data).predict(), right)
    bare = pr.gam("~ s(x, by=C(year))", data)
    assert_allclose(bare.predict(), right)
    assert "was added as a linear term" in " ".join(bare.summary().notes)
    with pytest.warns(pr.FitWarning, match=r"write by=C\(year\)"):
        pr.gam("~ s(x, by=year)", data)


def test_unlike_coordinates_are_warned_of():
    frame = people(1000)
    with pytest.warns(pr.FitWarning, match=r"use te\(x, z\)"):
        pr.gam("~ s(x, z)", pooled(frame.assign(x=365 * frame.x), bump(frame) - 2))
    with pytest.warns(pr.FitWarning, match="z has the value 9999, far from"):
        pr.gam(
            "~ s(x, z)", pooled(frame.assign(z=frame.z.mask(frame.index == 5, 9999)), frame.x - 2)
        )


@pytest.mark.parametrize(
    ("more", "less"), [("s(z, k=8)", "z"), ("s(z, k=8)", "1"), ("(1 | site)", "1")]
)
def test_lr_test_seldom_finds_a_term_that_is_not_there(more, less):
    def pvalue(seed, size):
        frame = people(500, seed).assign(n=10)
        eta = np.sin(5 * frame.x) - 4 + size * (frame.effect + np.sin(6 * frame.z))
        frame["y"] = np.random.default_rng(seed + 99).binomial(10, special.expit(eta)) > 0
        data = pr.PooledData.from_pools(frame, size="n", result="y")
        larger, smaller = (pr.gam(f"~ s(x, k=8) + {terms}", data) for terms in (more, less))
        return larger.lr_test(smaller).pvalue

    assert sum(pvalue(seed, 0) < 0.05 for seed in range(20)) <= 4
    assert pvalue(0, 1.5) < 0.01


def test_options_and_te_may_come_from_the_caller():
    frame, size = people(1000), 7
    data = pooled(frame, frame.x - 2)
    assert pr.gam("~ s(x, k=size, period=2 * np.pi)", data).smooths.knots.item() == size

    def te(a, b):
        return a * b

    assert list(pr.glm("~ te(x, z)", data).params.index) == ["Intercept", "te(x, z)"]


def test_dates_count_in_days():
    frame = people(4000)
    frame["day"] = (730 * frame.x).astype(int)
    frame["date"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(frame.day, "D")
    frame["year"], frame["doy"] = frame.date.dt.year, frame.date.dt.day_of_year
    data = pooled(frame, np.sin(frame.day / 58) - 2.5)
    for dated, plain in [
        ("s(date)", "s(day)"),
        ("C(year(date)) + s(dayofyear(date), by=year(date))", "C(year) + s(doy, by=year)"),
    ]:
        assert_allclose(*(pr.gam(f"~ {f}", data).predict() for f in (dated, plain)), rtol=1e-6)


def test_ten_penalties_reach_a_maximum_of_the_restricted_likelihood():
    frame = people(6000).assign(h=lambda f: f.site % 6)
    eta = np.sin(6 * frame.x) * frame.h / 4 + frame.effect + frame.z * frame.w - 2.5
    fit = pr.gam("~ C(h) + s(x, by=h, k=8) + te(z, w, k=5) + (1 + w || site)", pooled(frame, eta))
    smoothness = fit._random.sd_limits.args[0]
    criterion, best, lower, upper, _ = smoothness.restricted
    assert len(best.parameters) == 10 and fit.converged
    top = criterion(best.parameters).value
    for step in np.r_[np.eye(10), -np.eye(10)]:
        assert criterion((best.parameters + step).clip(lower, upper)).value < top + 0.01


def test_random_effects_agree_with_glm_when_the_curve_is_a_line():
    frame = people(9000)
    data = pooled(frame, frame.x + frame.effect + 0.3 * (frame.site % 2) - 2.5)
    fit = pr.gam("~ I(site % 2) + s(x) + (1 | site)", data, penalty=np.inf)
    line = pr.glm("~ I(site % 2) + x + (1 | site)", data)
    assert list(fit.params.index) == ["Intercept", "I(site % 2)", "sd[site]"]
    # REML spends two degrees of freedom of thirty that maximum likelihood does not.
    assert_allclose(fit.variance_components, line.variance_components, rtol=0.1)
    assert_allclose(fit.random_effects["site"], line.random_effects["site"], atol=0.04)
    assert_allclose(fit.conf_int().iloc[1], line.conf_int().iloc[1], atol=0.04)
    for clusters in "known", "average", "typical":
        found, right = (f.predict_interval(frame[:50], clusters=clusters) for f in (fit, line))
        assert_allclose(found, right, rtol=0.06)
    assert_allclose(fit.average(), line.average(), rtol=0.06)
    assert fit.loglike(fit.params) == pytest.approx(fit.llf) and fit.score(fit.params)[-1] == 0
    assert "Random effects" in fit.summary().tables and len(fit.check(seed=0).table)
    with pytest.raises(pr.DataError, match="no such cluster"):
        fit.predict(frame.assign(site=99))
    with pytest.raises(pr.DataError, match="cannot be compared"):
        pr.gam("~ g + s(x) + (1 | site)", data).lr_test(pr.glm("~ 1 + (1 | site)", data))
    with pytest.raises(pr.DataError, match=r"write \|\|"):
        pr.gam("~ s(x) + (1 + w | site)", data)


def test_too_many_clusters_are_sent_to_glm():
    frame = people(9000).assign(site=lambda f: f.index // 2)
    with pytest.raises(pr.DataError, match=r"4,500 clusters of site.*pr\.glm"):
        pr.gam("~ s(x) + (1 | site)", pooled(frame, frame.x - 2))


def test_a_bootstrap_estimates_the_spread_again():
    frame = people(3000)
    data = pooled(frame, frame.x + frame.effect - 2, pr.protocols.Individual())
    fit = pr.gam("~ s(x, by=g, k=5) + (1 | site)", data)
    assert 0.02 < fit.bootstrap(12, seed=0).bse["sd[site]"] < 0.3


def test_sites_that_do_not_differ_have_no_spread():
    frame = pd.DataFrame({"site": np.arange(300) // 10, "x": np.arange(300) % 10, "size": 5})
    frame["positive"] = np.where(frame.x % 3, 1, 3)
    data = pr.PooledData.from_pools(frame.assign(n=8), size="size", result="positive", n_pools="n")
    row = pr.gam("~ s(x) + (1 | site)", data).variance_components.iloc[0]
    assert row.sd == row.lower == 0 and 0 < row.upper < 0.2


def test_a_level_without_positives_leaves_the_other_curves_alone():
    frame = people(4000)
    risk = special.expit(np.sin(6 * frame.x) - 2) * (frame.g != "a")
    frame["y"] = np.random.default_rng(1).random(4000) < risk
    every, rest = (
        pr.PooledData.from_individuals(rows, pool=None, result="y")
        for rows in (frame, frame[frame.g != "a"])
    )
    with pytest.warns(pr.FitWarning, match=r"Separation.*g\[a\]"):
        fit = pr.gam("~ g + s(x, by=g)", every)
    assert_allclose(fit.predict(rest.frame), pr.gam("~ g + s(x, by=g)", rest).predict(), rtol=0.02)


@pytest.mark.parametrize("terms", ["s(x)", "s(x, knots='all')", "s(x, by=g) + te(z, w)"])
@pytest.mark.parametrize("inverse", [np.exp, np.positive], ids=["log", "identity"])
def test_a_degenerate_fit_stops_early(terms, inverse, monkeypatch):
    frame, passes, run = people(600), [], Regression.run
    monkeypatch.setattr(Regression, "run", lambda *a, **k: passes.append(1) or run(*a, **k))
    with pytest.warns(pr.FitWarning):
        fit = pr.gam(f"~ {terms}", pooled(frame, 50 * (frame.x - 0.7)), link=pr.Link(inverse))
    assert not fit.converged and len(passes) < 500


CHICAGO = {
    "year + s(day, k = 20)": "s(day, k=20)",
    "year + s(day, by = year, k = 10)": "s(day, by=year, k=10)",
    "year + s(day, k = 20) + s(Longitude, Latitude, k = 50)": (
        "s(day, k=20) + s(Longitude, Latitude)"
    ),
    "year + te(day, Longitude, k = c(8, 5))": "te(day, Longitude, k=c(8, 5))",
    "year + s(day, k = 20) + s(Trap, bs = 're')": "s(day, k=20) + (1 | Trap)",
    "year + s(day, by = year, k = 10) + s(Longitude, Latitude, k = 50) + s(Trap, bs = 're')": (
        "s(day, by=year, k=10) + s(Longitude, Latitude) + (1 | Trap)"
    ),
}


@pytest.mark.parametrize("model", CHICAGO)
def test_reference_chicago_held_out(shared, expected, model):
    frame = shared("data/chicago_west_nile.csv")
    date, out = pd.to_datetime(frame.Date), frame.index % 4 == 3
    frame = frame.assign(day=date.dt.day_of_year, year=date.dt.year)
    data = pr.PooledData.from_pools(frame[~out], size="NumMosquitos", result="WnvPresent")
    fit, held = pr.gam(f"~ C(year) + {CHICAGO[model]}", data, link="cloglog"), frame[out]
    clear = (1 - fit.predict(held)) ** held.NumMosquitos
    found = np.log(np.where(held.WnvPresent, 1 - clear, clear)).sum()
    assert found > expected["smooth_chicago"][model] - 1.5


def test_sparse_clusters_do_not_raise_the_average():
    """The joint mode alone puts the intercept about 0.13 above the exact integral's, at one sd."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(1200) // 6, "x": rng.random(1200), "n": 20})
    risk = special.expit(frame.x - 4.5 + rng.normal(0, 1, 200)[frame.site])
    frame["y"] = rng.binomial(20, risk) > 0
    data = pr.PooledData.from_pools(frame, size="n", result="y")
    fit, exact = (
        pr.gam("~ s(x) + (1 | site)", data, penalty=np.inf),
        pr.glm("~ x + (1 | site)", data),
    )
    low, high = special.logit(fit.predict({"x": [0, 1]}, clusters="typical"))
    at = [low, high - low, fit.params["sd[site]"]]
    assert abs(exact.score(at)[0] / exact.hessian(at)[0, 0]) < 0.04


def test_clusters_that_show_too_little_are_warned_of():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(800) // 4, "x": rng.random(800), "n": 25})
    frame["y"] = rng.binomial(25, special.expit(rng.normal(-6, 2, 200)[frame.site])) > 0
    with pytest.warns(pr.FitWarning, match="each has few pools"):
        pr.gam("~ s(x, k=5) + (1 | site)", pr.PooledData.from_pools(frame, size="n", result="y"))


@pytest.mark.parametrize("values", [3, 4, 7, 12])
@pytest.mark.parametrize("protocol", [pr.protocols.Dorfman(4), pr.protocols.MasterPool(3)])
def test_a_cycle_with_more_knots_than_values(values, protocol):
    """Some of its columns are then the same at every value."""
    frame = people(4000).assign(month=lambda f: (f.x * values).astype(int) + 1)
    data = pooled(frame, np.sin(2 * np.pi * frame.month / values) - 2, protocol)
    many, few = (pr.gam(f"~ s(month, period={values}, k={k})", data) for k in (12 * values, values))
    assert_allclose(many.predict_interval(), few.predict_interval(), rtol=0.01)


def test_a_failed_search_for_penalties_is_not_passed_off(monkeypatch):
    frame = people(1500)
    monkeypatch.setattr(RestrictedLikelihood, "__call__", lambda _, at: Point.out_of_reach(len(at)))
    with pytest.warns(pr.FitWarning, match="moderate ones were used"):
        fit = pr.gam("~ s(x) + (1 | site)", pooled(frame, frame.x - 2))
    assert not fit.converged and fit.variance_components.upper.isna().all()
