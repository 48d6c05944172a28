import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import poolreg as pr

rng = np.random.default_rng(0)
N = 1200
FRAME = pd.DataFrame({"day": rng.integers(19500, 20100, N), "x": rng.normal(size=N)})
FRAME["date"] = pd.to_datetime(FRAME.day, unit="D")
FRAME["pool"] = np.arange(N) // 3
for name in "result", "other":
    status = rng.random(N) < 0.08 + (FRAME.day - 19500) / 5000
    FRAME[name] = status.groupby(FRAME.pool).transform("max").astype(int)
FRAME["gappy"] = FRAME.x.mask(rng.random(N) < 0.1)

FORMS = {
    "seconds": lambda f: f.astype({"date": "M8[s]"}),
    "nanoseconds": lambda f: f.astype({"date": "M8[ns]"}),
    "zoned": lambda f: f.assign(date=f.date.dt.tz_localize("Asia/Tokyo")),
    "objects": lambda f: f.assign(date=f.date.dt.date),
    "arrow backed": lambda f: f.assign(date=f.date.dt.date.astype("date32[pyarrow]")),
    "arrow": lambda f: pa.Table.from_pandas(f.assign(date=f.date.dt.date)),
    "polars": lambda f: pl.from_pandas(f).with_columns(pl.col("date").cast(pl.Date)),
}


def pooled(frame=FRAME, result="result"):
    return pr.PooledData.from_individuals(frame, pool="pool", result=result)


def spelt(pattern, frame=FRAME):
    return frame.assign(date=frame.date.dt.strftime(pattern))


@pytest.mark.parametrize("form", FORMS)
def test_any_dtype_in_the_fit_and_in_new_data(form):
    right = pr.glm("~ day * x + C(date.dt.month)", pooled())
    fit = pr.glm("~ date * x + C(month(date))", pooled(FORMS[form](FRAME)))
    assert_allclose(fit.params, right.params, rtol=1e-8)
    for other in *FORMS.values(), lambda f: spelt("%d %b %Y", f):
        assert_allclose(fit.predict(other(FRAME[:3])), right.predict()[:3], rtol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        *(
            (pr.glm, f"~ {term}")
            for term in (
                "bs(@, df=4)", "poly(@, 2)", "cr(@, df=3)", "scale(@)", "center(@):x",
                "I(@ - @.min())", "I((@ - @.mean())^2)", "log(@ - @.min() + 1)", "I(@ / 365.25)",
                "I(@ - median(@))", "x + offset((@ - @.min()) / 700)",
            )
        ),
        (pr.gam, "~ s(@)"),
        (pr.glm_missing, "~ @ + gappy"),
        (pr.multiplex_glm, "~ @"),
        (pr.local_polynomial, "~ @"),
        (pr.single_index, "~ @ + x"),
    ],
)  # fmt: skip
def test_dates_count_in_days(estimator, formula):
    result = ["result", "other"] if estimator is pr.multiplex_glm else "result"
    fit = estimator(formula.replace("@", "date"), pooled(FORMS["objects"](FRAME), result))
    right = estimator(formula.replace("@", "day"), pooled(result=result))
    assert_allclose(fit.predict(FORMS["zoned"](FRAME[:9])), right.predict(FRAME[:9]), rtol=1e-6)
    if estimator is not pr.local_polynomial:
        assert_allclose(fit.params, right.params, rtol=1e-6)


def test_dates_with_gaps_are_modelled_in_days():
    frame = FRAME.assign(**{name: FRAME[name].mask(FRAME.gappy.isna()) for name in ("day", "date")})
    right = pr.glm_missing("~ day", pooled(frame))
    fit = pr.glm_missing("~ date", pooled(FORMS["zoned"](frame)))
    assert_allclose(fit.params, right.params, rtol=1e-6)
    assert_allclose(fit.predict(frame), right.predict(), rtol=1e-6)


def test_text_keeps_the_fits_order():
    formula = "~ C(year(date)) + dayofyear(date)"
    right = pr.glm(formula, pooled())
    unclear = FRAME[(FRAME.date.dt.day == 3) & (FRAME.date.dt.month == 8)]
    for pattern in "%d/%m/%Y", "%m/%d/%Y":
        fit = pickle.loads(pickle.dumps(pr.glm(formula, pooled(spelt(pattern)))))
        assert_allclose(fit.params, right.params)
        for new in spelt(pattern, unclear), unclear:
            assert_allclose(fit.predict(new), right.predict(unclear))


def test_unclear_text_needs_the_option():
    early = FRAME.assign(date=FRAME.date.map(lambda d: d.replace(day=d.day % 12 + 1)))
    data = pooled(spelt("%d/%m/%Y", early))
    with pytest.raises(pr.DataError, match=r"'date' has .* dayfirst=True"):
        pr.glm("~ epiweek(date)", data)
    assert_allclose(
        pr.glm("~ epiweek(date, dayfirst=True)", data).params,
        pr.glm("~ epiweek(date)", pooled(early)).params,
    )
    with pytest.raises(pr.DataError, match="dates as text"):
        pr.gam("~ s(date)", data)


def test_a_call_is_the_function_and_the_callers_comes_first():
    data = pooled(FRAME.assign(year=FRAME.x, real=FRAME.date.dt.year))
    assert_allclose(pr.glm("~ year + year(date)", data).params, pr.glm("~ x + real", data).params)
    assert_allclose(
        pr.glm("~ I(year(date) - year(date.min()))", data).predict(),
        pr.glm("~ real", data).predict(),
    )
    with pytest.raises(pr.DataError, match="'month', which is not a column"):
        pr.glm("~ C(month)", data)

    def week(dates):
        return dates.dt.day

    assert_allclose(pr.glm("~ week(date)", data).params, pr.glm("~ I(date.dt.day)", data).params)


def test_text_is_no_factor_in_the_model_of_gaps():
    right = pr.glm_missing("~ epiweek(date) + gappy", pooled())
    fit = pr.glm_missing("~ epiweek(date) + gappy", pooled(spelt("%d/%m/%Y")))
    assert_allclose(fit.params, right.params)
    assert_allclose(fit.predict(FRAME[:50]), right.predict()[:50], rtol=1e-6)
    with pytest.raises(pr.DataError, match="convert it to dates"):
        frame = spelt("%d/%m/%Y")
        pr.glm_missing("~ year(date)", pooled(frame.assign(date=frame.date.mask(frame.x > 2))))
