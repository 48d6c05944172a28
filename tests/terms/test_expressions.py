"""Formulas give the right columns, and a row's prediction never depends on the other rows."""

import pickle
from math import log  # noqa: F401  (a formula must not pick it up)

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import poolreg as pr
from poolreg.data._table import Table
from poolreg.terms._formula import Formula

N = 1200
RNG = np.random.default_rng(0)
D = pd.DataFrame(
    {
        "age": RNG.uniform(18, 70, N),
        "k": RNG.integers(1, 4, N),
        "day": RNG.integers(0, 30, N),
        "b": RNG.random(N) < 0.4,
        "c": RNG.random(N) < 0.5,
        "site": RNG.choice(list("pqr"), N),
    }
).assign(date=lambda f: pd.Timestamp("2024-05-01") + pd.to_timedelta(f.day, "D"))
D["my age"], D["my_age"], D["a"] = D.age, RNG.normal(size=N), RNG.normal(size=N)
D["y"] = RNG.random(N) < special.expit(-3 + 0.03 * D.age + 0.3 * D.k + 0.5 * D.b)


def alone(frame=D):
    return pr.PooledData.from_individuals(frame, pool=None, result="y")


def columns(text, frame=D):
    table = Table.wrap(frame)
    return Formula.parse(text, table, ()).fit(table, "")[1]


@pytest.mark.parametrize(
    "text",
    [
        "site * C(k) * age", "0 + site:C(k)", "site:C(k)", "site / age", "b * site + c",
        "poly(age, 2):C(k, contr.sum):site", "C(k, contr.helmert) * C(site, Treatment('q'))",
        "C(day % 5, contr.poly) + bs(age, df=5, include_intercept=True)", "0 + age + site",
        "(site + b + age)**2", "C(site, levels=['r', 'p', 'q']):bs(age, df=4)", "2:age + 3:site",
        "C(k, {'up': [-1, 0, 1], 'mid': [1, -2, 1]})", "C(k, contr.diff) + C(site, contr.SAS)",
        "{age + day} + hashed(site, 2)", "site %in% C(k)", "scale(age) + np.log(day + 1) - 1",
    ],
)  # fmt: skip
def test_columns_are_formulaics(text):
    right, found = formulaic.model_matrix(text, D, context={}), columns(text)
    assert found.names == list(right.columns)
    assert_allclose(found.matrix(), right.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("code", "right"),
    [
        ("day^2", D.day**2),
        ("2 * day^2 + 1", 2 * D.day**2 + 1),
        ("(day + 1)^-1", 1 / (D.day + 1)),
        ("-age^0.5", -np.sqrt(D.age)),
        ("b ^ c", D.b ^ D.c),
        ("b & c ^ (k > 1)", D.b & D.c ^ (D.k > 1)),
        ("(b ^ c) * day^2", (D.b ^ D.c) * D.day**2),
        ("b + c", 1.0 * D.b + D.c),
        ("-b", -1.0 * D.b),
        ("(day + 10**9)**3", (D.day + 1e9) ** 3),
        ("exp10(k)", 10.0**D.k),
        ("exp(b)", np.e**D.b),
        ("log(age)", np.log(D.age)),
        ("scale(`a`)", stats.zscore(D.a, ddof=1)),
        ("day & 1 == 1", D.day % 2),
        ("date.dt.isocalendar().week - 20", D.date.dt.isocalendar().week.astype(int) - 20),
        ("[max(v, 30) for v in age]", D.age.clip(30)),
        ("site == 'p^2'", 0 * D.k),
    ],
)  # fmt: skip
def test_arithmetic_means_what_it_says(code, right):
    assert_allclose(columns(f"0 + I({code})").matrix()[:, 0], np.asarray(right, float), rtol=1e-13)


def test_rs_spellings():
    assert columns("~ I(day^2) + as.factor(k)").names[1:3] == ["I(day ^ 2)", "factor(k)[T.2]"]
    with pytest.warns(pr.FitWarning, match=r"I\(age\^2\)"):
        columns("~ age + age^2")


@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.mean())", "I(age > np.median(age))", "I((date - date.min()).dt.days)",
        "I(center(age) * (center(age) > 0))", "center(`my age`) + my_age", "I(age / max(age))",
        "C(np.where(age > 30, 'high', 'low'))", "np.where(age > age.quantile(0.3), 'x', 'y')",
        "pd.cut(age, np.quantile(age, [0, 0.4, 1]), include_lowest=True)", "cr(age, df=4)",
        "site.map(age.groupby(site).mean())", "age + offset(age - age.mean())", "factor(k):age",
        "I(age * np.ones(len(age)) - age.sum() / len(age))", "age.apply(lambda v: v - age.min())",
    ],
)  # fmt: skip
def test_statistics_are_kept(term):
    fit = pickle.loads(pickle.dumps(pr.glm(f"~ {term}", alone())))
    for rows in [3], [900, 5], []:
        assert_allclose(fit.predict(D.iloc[rows]), fit.predict()[rows], rtol=1e-12)


def capped(x):
    return x.clip(upper=x.quantile(0.99))


@pytest.mark.parametrize(
    "term",
    ["age.rank()", "stats.zscore(age)", "pd.qcut(age, 3)", "pd.cut(age, 3)", "capped(age)",
     "I(age.groupby(site).transform('mean'))",
     "I(site.astype('category').cat.codes)", "np.cumsum(b)"],
)  # fmt: skip
def test_what_cannot_be_kept_serves_the_fitted_rows_alone(term):
    fit = pr.glm(f"~ {term}", alone())
    made = D.assign(made=eval(term, globals(), {**D, "I": pd.Series}))
    as_column = pr.glm("~ made", alone(made))
    assert_allclose(fit.predict(D), as_column.predict())
    assert_allclose(fit.bootstrap(3, seed=0).samples, as_column.bootstrap(3, seed=0).samples)
    for new in D[5:7], D[::-1]:
        with pytest.raises(pr.DataError, match="Make it a column"):
            fit.predict(new)


@pytest.mark.parametrize("estimator", [pr.glm, pr.gam, pr.glm_missing, pr.local_polynomial])
@pytest.mark.parametrize(
    ("term", "fitted", "new"),
    [("k", "category", int), ("k", "category", float), ("k", int, "category"), ("C(b)", bool, int),
     ("C(b)", int, bool), ("I(~b)", bool, float), ("C(k)", str, int), ("site", "category", object)],
)  # fmt: skip
def test_new_data_takes_the_fitted_kinds(estimator, term, fitted, new):
    name = "site" if term == "site" else "k" if "k" in term else "b"
    text = f"~ {term} + {'s(age)' if estimator is pr.gam else 'age'}"
    fit = estimator(text, alone(D.astype({name: fitted})))
    assert_allclose(fit.predict(D[:6].astype({name: new})), fit.predict()[:6], rtol=1e-6)


def test_a_map_to_numbers_is_a_number_for_categories_too():
    text = "~ site.map({'p': 1, 'q': 2, 'r': 7})"
    assert_allclose(columns(text, D.astype({"site": "category"})).matrix(), columns(text).matrix())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("pd.cut(age, [30, 45, 60])", f"no level in rows {np.argmax(~D.age.between(30, 60))},"),
        ("site.map({'p': 'x', 'q': 'y'})", "no level in rows"),
        ("C(site, levels=['p', 'q'])", "level 'r' in rows"),
        ("C(site, Treatment('z'))", "Its levels are 'p'"),
        ("I(age > 30 & b)", "parentheses"),
        (".", "Name them"),
    ],
)  # fmt: skip
def test_refusals(term, message):
    with pytest.raises(pr.DataError, match=message):
        pr.glm(f"~ {term}", alone())


def test_the_callers_names_come_first_and_their_rows_are_refused():
    def scale(x):
        return x / 10

    center, listed, held = 40, list(D.age), {"w": D.age.to_numpy()}  # noqa: F841
    slope = pr.glm("~ age", alone()).params.iloc[1]
    assert pr.glm("~ scale(center(age - center))", alone()).params.iloc[1] == pytest.approx(
        10 * slope
    )
    for term in "I(listed)", "np.array(listed)", "I(day * held['w'])", "I(D.age)", "C(listed)":
        with pytest.raises(pr.DataError, match="Make it a column"):
            pr.glm(f"~ {term}", alone())


def test_columns_named_as_functions():
    frame = D.rename(columns={"age": "center", "k": "C", "day": "offset"})
    found = pr.glm("~ center(center) + C(C) + offset(offset / 99)", alone(frame))
    assert found.llf == pytest.approx(pr.glm("~ age + C(k) + offset(day / 99)", alone()).llf)


def test_an_interaction_is_tested_in_either_order():
    fit = pr.glm("~ site * age", alone())
    assert fit.wald_test("age:site") == fit.wald_test("site:age")
    with pytest.raises(pr.DataError, match="Choose from"):
        fit.wald_test("age:sight")


@pytest.mark.parametrize(
    "term", ["C(n)", "C(id, contr.sum)", "C(id, Treatment(1))", "C(id, contr.poly)"]
)
def test_too_many_levels(term):
    frame = pd.DataFrame({"id": range(30_000)}).eval("n = id % 4097\ny = id % 2")
    with pytest.raises(pr.DataError, match="limit is 4,096"):
        pr.glm(f"~ {term}", alone(frame))


def test_too_many_parameters_for_the_width():
    frame = pd.DataFrame({"id": range(361)})
    data = pr.simulate(frame, 0.02, pr.protocols.Array(19, 19), assay=pr.Assay(0.9, 0.9), seed=0)
    with pytest.raises(pr.DataError, match="width of 20"):
        pr.glm("~ C(id % 300)", data)


@pytest.mark.parametrize("estimator", [pr.glm, pr.gam, pr.glm_missing])
@pytest.mark.parametrize(("level", "name"), [("p", r"site\[p\]"), ("q", r"site\[T.q\]")])
def test_separation_names_the_level_at_fault(estimator, level, name):
    text = f"~ site + {'s(age)' if estimator is pr.gam else 'age'}"
    with pytest.warns(pr.FitWarning, match=f"as '{name}' run"):
        estimator(text, alone(D.assign(y=D.y & (D.site != level))))


def test_spaces_do_not_count_in_code():
    spaced = D.assign(site=D.site.where(D.index % 2 == 0, D.site + " "))
    for frame in spaced, spaced.astype({"site": "category"}):
        assert_allclose(columns("0 + I(site == 'p')", frame).matrix()[:, 0], D.site == "p")


def test_the_callers_objects_are_kept_as_they_were():
    cuts = [0, 40, 100]
    fit = pr.glm("~ np.digitize(age, cuts)", alone())
    before, cuts[1] = fit.predict(D), 30
    assert_allclose(fit.predict(D), before)


def test_rows_that_mix_only_in_new_data():
    def trimmed(x):
        return x.clip(upper=x.mean() + 3 * x.std())

    with pytest.raises(pr.DataError, match="Make it a column"):
        pr.glm("~ trimmed(age)", alone()).predict({"age": [150] + [30] * 30})


def test_rs_functions():
    found = columns("0 + log(age, 10) + ifelse(b == TRUE, age / sd(age), mean(k))").matrix().T
    assert_allclose(found, [np.log10(D.age), np.where(D.b, D.age / D.age.std(), D.k.mean())])
    for term in "exp(age, a)", "poly(age, 5000)":
        with pytest.raises(pr.DataError, match="Cannot evaluate"):
            columns(term)


@pytest.mark.parametrize("size", [2, 10, 50])
def test_a_level_of_positive_pools_is_separation(size):
    frame = pd.DataFrame({"g": list("AAAABBBBCC"), "n": size, "r": [1, 0, 0, 0, 1, 1, 0, 0, 1, 1]})
    with pytest.warns(pr.FitWarning, match=r"Separation.* as 'g\[T.C\]' run"):
        pr.glm("~ g", pr.PooledData.from_pools(frame, size="n", result="r"))
