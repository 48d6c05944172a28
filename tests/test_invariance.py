"""Any dtype, frame library and row order give one answer, and a row is predicted as if alone."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr

TERMS = "I(x - x.mean()) + C(k) + site + b + I((date - date.min()).dt.days)"
ESTIMATORS = {
    "glm": lambda data: pr.glm(f"~ {TERMS}", data),
    "select": lambda data: pr.glm(f"~ {TERMS}", data).select(),
    "gam": lambda data: pr.gam("~ s(x - x.mean(), knots=6) + C(k) + site + b", data),
    "glm_missing": lambda data: pr.glm_missing(f"~ {TERMS} + gappy", data),
    "multiplex_glm": lambda data: pr.multiplex_glm(f"~ {TERMS}", data, copula="independence"),
    "local_polynomial": lambda data: pr.local_polynomial("~ I(x - x.mean()) + site + C(b)", data),
    "single_index": lambda data: pr.single_index("~ x + k + site", data),
    "prevalence": lambda data: pr.prevalence(data, by=["site", "b"]),
}


@cache
def records(seed, n=1500):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n).round(3), "k": rng.integers(1, 4, n)})
    frame["site"], frame["b"] = rng.choice(["north", "east", "west"], n), rng.random(n) < 0.5
    frame["date"] = pd.Timestamp("2024-12-01") + pd.to_timedelta(rng.integers(0, 60, n), "D")
    frame["gappy"] = np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n).round(2))
    # Long identifiers, and one person in no pool.
    frame["pool"] = pd.array([None, *(2 * 10**16 + np.arange(n - 1) // 3)], "Int64")
    eta = frame.x + 0.3 * frame.k + 0.4 * (frame.site == "east") - 2.8
    for name in "y", "z":
        frame[name] = (
            pd.Series(rng.random(n) < special.expit(eta)).groupby(frame.pool).transform("max")
        )
        frame[name] = frame[name].astype("boolean")
    frame["reading"] = (eta + rng.normal(0, 0.3, n)).groupby(frame.pool).transform("mean").round(4)
    return frame


def spaced(column, rng):
    text = column.astype("string")
    return text.where(rng.random(len(text)) < 0.7, " " + text + "  ")


def decimals(column):
    return column.astype(object).map(lambda v: None if pd.isna(v) else Decimal(str(v)))


def arrow(frame):
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    table = table.set_column(
        table.column_names.index("date"), "date", table["date"].cast(pa.date32())
    )
    return table.set_column(
        table.column_names.index("site"), "site", table["site"].dictionary_encode()
    )


FORMS = {
    "nullable": lambda f, rng: f.convert_dtypes(),
    "objects": lambda f, rng: f.astype(object),
    "categories": lambda f, rng: f.astype(dict.fromkeys(["site", "pool", "y"], "category")),
    "narrow": lambda f, rng: f.astype({"k": "uint8", "b": "int8", "y": "Float32", "date": "M8[s]"}),
    "decimals": lambda f, rng: f.assign(**{name: decimals(f[name]) for name in ("x", "k", "pool",
    "gappy")}),
    "arrow text": lambda f, rng: f.assign(
        pool=spaced(f.pool, rng), site=spaced(f.site, rng), y=f.y.map({True: "Pos ", False: "neg"})
    ).astype(dict.fromkeys(["pool", "site", "y"], pd.ArrowDtype(pa.string()))),
    "arrow backed": lambda f, rng: arrow(f).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": lambda f, rng: arrow(f),
    "polars": lambda f, rng: pl.from_arrow(arrow(f)).with_columns(pl.col("x").cast(pl.Decimal(9,
    3))),
    "dict": lambda f, rng: arrow(f).to_pydict(),
}  # fmt: skip


def run(name, frame):
    if name == "single_index":
        data = pr.PooledData.from_measurements(frame, pool="pool", measurement="reading")
    else:
        result = ["y", "z"] if name == "multiplex_glm" else "y"
        data = pr.PooledData.from_individuals(
            frame, pool="pool", result=result, assay=pr.Assay(0.95, 0.99)
        )
    return ESTIMATORS[name](data)


@cache
def plainly(name, seed):
    return run(name, records(seed))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_answer(name, form):
    seed = list(FORMS).index(form) % 2
    frame, right, rng = (
        records(seed),
        plainly(name, seed),
        np.random.default_rng(list(form.encode())),
    )
    order = rng.permutation(len(frame))
    found = run(name, FORMS[form](frame.iloc[order], rng))
    if name == "prevalence":
        assert list(found.site) == list(right.site)
        assert_allclose(found.iloc[:, 2:], right.iloc[:, 2:], rtol=1e-6)
        return
    tolerance = {"atol": 1e-4 if name == "single_index" else 1e-6}  # its search stops sooner
    assert_allclose(found.predict(), right.predict()[order], **tolerance)
    if hasattr(right, "params"):
        assert list(found.params.index[:8]) == list(right.params.index[:8])
    for rows in order[:1], order[1:4]:
        assert_allclose(found.predict(frame.iloc[rows]), right.predict()[rows], **tolerance)
        assert_allclose(
            right.predict(FORMS[form](frame.iloc[rows], rng)), right.predict()[rows], **tolerance
        )


def test_identifiers_that_have_lost_digits_are_refused():
    with pytest.raises(pr.DataError, match="lost digits"):
        run("glm", records(0).astype({"pool": float}))


@pytest.mark.parametrize("form", ["arrow", "arrow backed", "polars", "dict"])
def test_dates_are_no_factor(form):
    fit = pr.glm("~ date", run("glm", FORMS[form](records(0), None)).data)
    assert list(fit.params.index) == ["Intercept", "date"]
