import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import poolreg as pr


def frame():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    return pd.DataFrame({"x": x, "g": rng.choice(list("abc"), 300), "y": rng.normal(x) > 1})


def fit(formula, table):
    return pr.glm(formula, pr.PooledData.from_individuals(table, pool=None, result="y"))


@pytest.mark.parametrize(
    "formula",
    [
        "~ scale(x) + g",
        "~ bs(x, df=4)",
        "~ poly(x, 2):C(g)",
        "~ C(g, contr.sum) + offset(center(x))",
    ],
)
def test_prediction_reuses_the_encoding(formula):
    model = fit(formula, frame())
    rows = np.flatnonzero(frame().g == "b")[:3]
    assert_allclose(model.predict(frame().iloc[rows][["g", "x"]]), model.predict()[rows])


@pytest.mark.parametrize(
    ("name", "formula"),
    [("a b", "~ `a b`"), ("a.b", "~ a.b"), ("a b", "~ I(`a b`)"), ("a.", "~ I(`a.`)"),
     ("a b", "~ Q('a b')"), ("log", "y ~ log"), ("C", "C")],
)  # fmt: skip
def test_awkward_names(name, formula):
    assert fit(formula, frame().rename(columns={"x": name})).llf == pytest.approx(
        fit("x", frame()).llf
    )


def test_the_callers_names_are_seen():
    def halved(values):
        return values / 2

    limit = 1  # noqa: F841
    model = pr.glm("~ halved(x - limit)", fit("~ x", frame()).data)
    assert model.params.iloc[1] == pytest.approx(2 * fit("~ x", frame()).params.x)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int64", "Float64", "float32", object])
def test_numeric_types(dtype):
    table = frame().assign(x=lambda f: (40 + 10 * f.x).round())
    assert_allclose(
        fit("~ I(x**2)", table.astype({"x": dtype})).params, fit("~ I(x**2)", table).params
    )


def test_the_order_of_categories_is_kept_and_unused_ones_are_not():
    table = frame().astype({"g": pd.CategoricalDtype(list("zcab"))})
    model = fit("~ g", table)
    assert list(model.params.index) == ["Intercept", "g[T.a]", "g[T.b]"]
    assert_allclose(model.predict(frame()[:9]), model.predict()[:9])
    assert_allclose(
        model.predict(table[:9].astype({"g": str}).astype({"g": "category"})), model.predict()[:9]
    )


def spoiled(name, value):
    table = frame()
    table[name] = table[name].where(table.index != 17, value)
    return table


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("~ x", spoiled("x", np.nan), "'x' is missing in row 17.*glm_missing"),
        ("~ offset(x)", spoiled("x", np.nan), "'x' is missing in row 17"),
        ("~ C(g)", spoiled("g", " "), "'g' is missing in row 17"),
        ("~ x", spoiled("x", np.inf), "'x' has inf in row 17"),
        ("~ x", spoiled("x", "refused"), "'x' has 'refused' in row 17"),
        ("~ x", frame().astype({"x": str}), "stored as text"),
        ("~ log(x)", frame(), r"log\(x\) is nan in rows"),
        ("~ X", frame(), "Did you mean 'x'"),
        ("~ f(x)", frame(), "known function"),
        ("x ~ g", frame(), "left side"),
        ("~ x + (", frame(), "Cannot read"),
        ("~ x | g", frame(), "outside parentheses"),
        ("~ x:offset(x)", frame(), "interaction"),
    ],
)
def test_bad_covariates(formula, table, message):
    with pytest.raises(pr.DataError, match=message):
        fit(formula, table)


@pytest.mark.parametrize("formula", ["~ x + g", "~ x + C(g)"])
@pytest.mark.parametrize(
    ("new", "message"),
    [
        (spoiled("g", "new"), "level 'new' in row 17"),
        (spoiled("x", np.nan), "'x' is missing in row 17"),
        (spoiled("x", "old"), "'x' has 'old' in row 17"),
        (frame()[["x"]], "no column 'g'"),
    ],
)
def test_bad_new_data(formula, new, message):
    with pytest.raises(pr.DataError, match=message):
        fit(formula, frame()).predict(new)


@pytest.mark.parametrize("term", ["label", "C(id)", "C(a):C(b)"])
def test_too_many_levels_are_refused_before_they_are_coded(term):
    table = pd.DataFrame({"id": range(300_000)}).eval("y = id % 2\na = id % 500\nb = id % 499")
    with pytest.raises(pr.DataError, match="limit is 4,096"):
        fit(f"~ {term}", table.assign(label="p" + table.id.astype(str)))


def test_smooths_see_the_callers_names_and_quoted_columns():
    unit, data = 10, fit("~ x", frame()).data
    right = pr.gam("~ s(x)", data, penalty=1)
    assert pr.gam("~ s(Q('x') * unit)", data, penalty=unit**3).llf == pytest.approx(right.llf)
