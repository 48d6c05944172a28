import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import poolreg as pr

TRAPS = pd.DataFrame({"size": [25, 40, 50, 0, 12, None], "result": [1, 0, 0, None, 0, None]})


def pools(frame, **options):
    return pr.PooledData.from_pools(frame, size="size", result="result", **options)


@pytest.mark.parametrize("frame", [TRAPS, TRAPS.assign(trap=list("abcdef"))])
def test_traps_that_caught_nothing(frame):
    data = pools(frame)
    assert_allclose(pr.prevalence(data).iloc[0, :3], [0.0075207, 0.000485, 0.0375], rtol=2e-3)
    assert len(data.frame) == 6 and "2 rows with no specimens" in repr(data)


@pytest.mark.parametrize(("size", "result"), [(0, 1), (0, "positive"), (None, 0), (None, 1)])
def test_a_result_needs_specimens(size, result):
    with pytest.raises(pr.DataError, match=r"'size'.* row 1"):
        pools(pd.DataFrame({"size": [5, size], "result": [0, result]}))


def test_empty_traps_are_no_part_of_a_fit():
    rng = np.random.default_rng(0)
    caught = pd.DataFrame({"size": 10, "result": rng.random(200) < 0.3, "x": rng.normal(size=200)})
    caught["species"] = rng.choice(["a", "b"], 200)
    empty = pd.DataFrame(
        {"size": 0, "result": [None, False, None], "x": 9.0, "species": ["a", "none", None]}
    )
    data = pools(pd.concat([empty, caught]))
    fit, right = (pr.glm("~ center(x) + species", each) for each in (data, pools(caught)))
    assert_allclose(fit.params, right.params)
    first = [*right.predict(empty[:1]), np.nan, np.nan]
    assert_allclose(fit.predict(), [*first, *right.predict()])
    assert_allclose(fit.posterior, [*first, *right.posterior])
    assert_allclose(
        fit.bootstrap(3, seed=0).predict_interval()[3:],
        right.bootstrap(3, seed=0).predict_interval(),
    )
    assert pr.prevalence(data, by="species").n_tests.tolist()[2:] == [0, 0]


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pl.Series, pd.Categorical])
def test_recode(kind):
    values = kind(["CONFIRMED ", "neg", "Inconclusive", "37.9", "38", "21,5", "Undetermined", " "])
    found = pr.recode(
        values,
        positive="confirmed",
        negative=["undetermined"],
        untested="Inconclusive",
        positive_below=38,
    )
    assert_array_equal(found, [1, 0, np.nan, 1, 0, 1, 0, np.nan])


def test_recode_numbers():
    ct = pd.Series([0, 1, 30, None], index=list("abcd"))
    assert pr.recode(ct, negative=[0, ""], positive_below=35).to_dict() == {
        "a": 0,
        "b": 1,
        "c": 1,
        "d": 0,
    }
    assert_array_equal(pr.recode(ct, positive_above=2), [0, 0, 1, np.nan])
    assert_array_equal(pr.recode([True, 0, 2], positive=2), [1, 0, 1])
    with pytest.warns(pr.FitWarning, match='negative=""'):
        pr.recode(ct[1:], positive_below=35)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["pos", "Presumptive"], {}, "'Presumptive' in row 1"),
        ([31.2], {}, "positive_below"),
        ([31.2, 0], {"positive_below": 40}, "has 0 in row 1"),
        (["a"], {"positive": "a", "negative": "A"}, "two meanings"),
        ([1], {"positive_below": "40"}, "must be a number"),
        ([1], {"positive_below": 1, "positive_above": 2}, "between"),
        ("pos", {}, "one column"),
    ],
)
def test_recode_refusals(values, options, message):
    with pytest.raises(pr.DataError, match=message):
        pr.recode(values, **options)


def test_unknown_results_name_recode():
    with pytest.raises(pr.DataError, match=r"'Confirmed'.*pr\.recode"):
        pools(TRAPS[:1].assign(result="Confirmed"))


def test_a_dash_is_negative_where_nothing_else_is():
    assert pools(pr.read_table(io.StringIO("size,result\n9,1\n9,-\n9,-\n"))).n_tests == 3
    assert pools(pr.read_table(io.StringIO("size,result\n9,1\n9,0\n9,-\n"))).n_tests == 2


def test_identifiers_are_neither_split_nor_merged():
    frame = pd.DataFrame({"pool": [1, "1", 2.0, " 2"], "r": [1, 1, 0, 0]})
    with pytest.warns(pr.FitWarning, match="both the number 1 and the text '1'"):
        data = pr.PooledData.from_individuals(frame, pool="pool", result="r")
    assert data.n_tests == 4 and len(pr.prevalence(data, by="pool")) == 2
    frame = pr.read_table(io.StringIO("pool,r\n1.1,0\n1.2,1\n1.10,0\n"))
    with pytest.raises(pr.DataError, match="text='pool'"):
        pr.PooledData.from_individuals(frame, pool="pool", result="r")


def test_codes_that_all_come_out_positive():
    with pytest.warns(pr.FitWarning, match="1 kept the usual meaning"):
        pr.recode([1, 2, 1], positive=2)
