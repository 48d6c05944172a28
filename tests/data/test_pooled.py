import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import poolreg as pr

Data = pr.PooledData
ASSAY = pr.Assay(0.9, 0.95)


def small(**changes):
    columns = {"x": [1.0, 2, 3, 4, 5, 6], "pool": list("aabbcc"), "result": [1, 1, 0, 0, 1, 1]}
    return pd.DataFrame(columns | changes)


def build(frame, **options):
    return Data.from_individuals(frame, **{"pool": "pool", "result": "result"} | options)


def understood(data):
    """The tests, in a form that ignores their order."""
    tests = data._records.tests
    members = pd.Series(data.frame.x.to_numpy()[tests.member]).groupby(tests.test).agg(frozenset)
    return {(members[t], *result) for t, result in enumerate(tests.result.tolist())}


@pytest.mark.parametrize(
    "frame",
    [
        small(result=[True, True, False, False, True, True]),
        small(result=[" Positive", "POS ", "not  detected", "Non-Reactive", "+", "yes"]),
        small(result=["1", None, " ", "0", np.nan, 1.0]),
        small(result=pd.array([1, None, 0, None, 1, None], "Int8")),
        small(result=pd.Categorical(["pos", "pos", "-", "-", "reactive", "detected"])),
        small(pool=[9, 9, -4, -4, 2**60, 2**60]),
        small(pool=["007", "007 ", "7", "7", 8, 8]),
        small(pool=pd.Categorical(list("aabbcc"), list("xcbay"))),
        small(pool=pd.to_datetime(["2020", "2020", "2021", "2021", "2022", "2022"])),
        small().set_axis([5, 5, 5, 1, 1, 0])[::-1],
        small().reindex([0, 9, 1, 2, 3, 4, 5, 9]).reset_index(drop=True),
        polars.from_pandas(small()),
        pyarrow.table(small()),
    ],
)
def test_equivalent_records(frame):
    data = build(frame)
    assert understood(data) == understood(build(small())) and data.n_individuals == 6


def test_pool_numbers_that_restart():
    frame = small(day=[1, 1, 2, 2, 2, 2], pool=[1, 1, 1, 1, 2, 2])
    with pytest.raises(pr.DataError, match=r'Pool 1 has different.*\["day", "pool"\]'):
        build(frame)
    assert understood(build(frame, pool=["day", "pool"])) == understood(build(small()))


def test_it_is_immutable_and_leaves_its_input_alone():
    frame = small()
    data = build(frame)
    pd.testing.assert_frame_equal(frame, small())
    frame.loc[0, "x"] = 99
    copy = data.frame
    copy.loc[1, "x"] = 99
    pd.testing.assert_frame_equal(data.frame, small())
    with pytest.raises(AttributeError, match="immutable"):
        data.protocol = "other"
    assert understood(pickle.loads(pickle.dumps(data))) == understood(data)


def test_repr_says_what_was_understood():
    frame = small(x=[1, 2, None, 4, 5, 6], retest=[1, 0, None, None, 1, None], s=[1, 1, 1, 1, 1, 0])
    text = repr(build(frame, retest="retest", specimen="s"))
    for part in (
        "individuals: 6",
        "6, of which 4 positive",
        "Dorfman",
        "1 specimens",
        "1 values of 'x'",
    ):
        assert part in text


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (small(result=[1, 1, 0, "inconclusive", 1, 1]), {}, "'inconclusive' in row 3"),
        (small(result=[1, 1, 0, 0, 2, 2]), {}, "has 2 in row 4"),
        (small(result=[1, 1, 0, 0, 2, 2]).reindex([9, *range(6)]), {}, "has 2 in row 5"),
        (small(), {"result": "Result"}, "Did you mean 'result'"),
        (small(pool=["a", None, "b", "b", "c", "c"]), {}, "row 1.*'pool' is blank"),
        (small(r=[1, 0, 1, None, 1, 0]), {"retest": "r"}, "impossible.*row 2.*pool 'b'"),
        (small(r=[0, 0, None, None, 1, 0]), {"retest": "r"}, "impossible.*pool 'a' is positive"),
        (small(s=[0, 0, 1, 1, 1, 1]), {"specimen": "s"}, "Pool 'a' has a result but no specimen"),
        (small(s=[1, None, 1, 1, 1, 1]), {"specimen": "s"}, "'s' is blank in row 1"),
        (small(s=[1, 0] * 3, r=1), {"specimen": "s", "retest": "r"}, "retest but no specimen"),
        (small(n=3), {"n_specimens": "n"}, "Pool 'a' has 2 members"),
        (small(n=2, s=[1, 0] * 3), {"n_specimens": "n", "specimen": "s"}, "Pool 'a' has 1 spec"),
        (small(), {"retest_assay": ASSAY}, "without retest"),
        (small(), {"assay": (0.9, 0.9)}, "pr.Assay"),
        (small(), {"assay": pr.Assay([0.9, 0.8])}, "lists 2 values"),
        (small()[:0], {}, "no rows"),
        (small().set_axis(["pool", "pool", "result"], axis=1), {}, "two columns"),
        ([1, 2], {}, "data frame"),
    ],
)
def test_bad_individuals(frame, options, message):
    with pytest.raises(pr.DataError, match=message):
        build(frame, **options)


@pytest.mark.parametrize("rates", [(95, 1), (0, 1), (0.4, 0.5), ("guess", 1), (np.nan, 1), ([], 1)])
def test_bad_assays(rates):
    with pytest.raises(pr.DataError, match="sensitivity"):
        pr.Assay(*rates)


def plates():
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product(
        [range(30), list("ABC"), range(4)], names=["plate", "r", "c"]
    )
    frame = cells.to_frame(index=False).sample(frac=0.9, random_state=0).reset_index(drop=True)
    frame["id"], frame["x"] = frame.index + 1, rng.normal(size=len(frame))
    frame["y"] = (rng.normal(frame.x) > 1.5).astype(int)
    frame["by_r"], frame["by_c"] = (frame.groupby(["plate", k]).y.transform("max") for k in "rc")
    frame["retest"] = frame.y.where(frame.by_r & frame.by_c == 1)
    return frame


def from_plates(frame, **options):
    return Data.from_arrays(
        frame,
        array="plate",
        row="r",
        column="c",
        row_result="by_r",
        column_result="by_c",
        **options,
    )


def test_three_layouts_of_arrays_agree():
    frame, single = plates(), pr.Assay(0.99, 0.98)
    name = frame.plate.astype(str) + "/"
    tests = pd.concat([
        frame.assign(test=name + frame.r, result=frame.by_r, kit="pool"),
        frame.assign(test=name + frame.c.astype(str), result=frame.by_c, kit="pool"),
        frame.assign(test=frame.id.astype(str), result=frame.retest, kit="single").dropna(),
    ])  # fmt: skip
    assays = {"pool": ASSAY, "single": single}
    matrix = [
        [rows.result.iloc[0], len(rows), assays[kit].sensitivity, assays[kit].specificity,
         1 + (kit == "single"), *rows.id, *[-9] * (4 - len(rows))]
        for (_, kit), rows in tests.groupby(["test", "kit"])
    ]  # fmt: skip
    right = pr.glm("~ x", from_plates(frame, retest="retest", assay=ASSAY, retest_assay=single))
    for data in (
        Data.from_tests(frame, tests, assay=assays, assay_column="kit"),
        Data.from_gt_matrix(np.array(matrix), frame),
    ):
        fit = pr.glm("~ x", data)
        assert_allclose([*fit.params, *fit.posterior], [*right.params, *right.posterior])


def test_bad_arrays():
    frame = plates()
    with pytest.raises(pr.DataError, match=r"Cell \(plate=.*holds rows"):
        from_plates(pd.concat([frame, frame[:1]]))
    with pytest.raises(pr.DataError, match=r"Array row \(plate=.*different values of 'by_r'"):
        from_plates(frame.assign(by_r=frame.c % 2))
    wide = pd.MultiIndex.from_product([range(30)] * 2, names=["r", "c"]).to_frame(index=False)
    assert "width 31" in from_plates(wide.assign(plate=1, by_r=0, by_c=0)).protocol


@pytest.mark.parametrize(
    ("ids", "tests", "options", "message"),
    [
        ([1, 1, 2], {}, {}, "'id' has 1 in row 1.*same identifier"),
        ([1, 2, 3], {"id": [1, 2, 8]}, {}, "has 8 in row 2.*No individual"),
        ([1, 2, 3], {"id": [1, 1, 3]}, {}, "Test 5 lists that individual twice"),
        ([1, 2, 3], {"result": [1, 0, 0]}, {}, "Test 5 has different"),
        ([1, 2, 3], {"test": [5, 5, None]}, {}, "'test' is blank in row 2"),
        ([1, 2, 3], {}, {"assay": {"a": ASSAY}}, "go together"),
        (
            [1, 2, 3],
            {"k": list("aab")},
            {"assay": {"a": ASSAY}, "assay_column": "k"},
            "'b' in row 2",
        ),
        ([1, 2, 3], {"k": ["a", "a", None]}, {"assay": {"a": ASSAY}, "assay_column": "k"}, "blank"),
    ],
)
def test_bad_tests(ids, tests, options, message):
    listed = pd.DataFrame({"test": [5, 5, 6], "id": [1, 2, 3], "result": [1, 1, 0]} | tests)
    with pytest.raises(pr.DataError, match=message):
        Data.from_tests(pd.DataFrame({"id": ids}), listed, **options)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, 2, 0.9, 0.9, 1, 0, 1], "member 0 in row 0"),
        ([1, 2, 0.9, 0.9, 1, 1, 7], "member 7 in row 0"),
        ([1, 2, 0.9, 0.9, 1, 1, 1], "twice"),
        ([1, 2, 0.9, 0.9, 1, 1, -9], "'size' has 2"),
        ([1, 2, 90, 0.9, 1, 1, 2], "row 0.*sensitivity"),
        ([1, 2, 0.9], "needs the columns"),
    ],
)
def test_bad_matrix(row, message):
    with pytest.raises(pr.DataError, match=message):
        Data.from_gt_matrix([row], small())


@pytest.mark.parametrize(
    ("change", "message"),
    [({"size": 0}, "'size' has 0"), ({"size": 2.5}, "whole"), ({"size": None}, "blank"),
     ({"k": 4}, "at most 'n'"), ({"n": "many"}, "'many'")],
)  # fmt: skip
def test_bad_pools(change, message):
    frame = pd.DataFrame([{"size": 5, "n": 3, "k": 1} | change])
    with pytest.raises(pr.DataError, match=message):
        Data.from_pools(frame, size="size", result="k", n_pools="n")
