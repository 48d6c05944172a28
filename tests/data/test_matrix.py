import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import poolreg as pr
from tests.oracles.designs import grid, study

ASSAY = pr.Assay(0.9, 0.97)
DESIGN, RESULTS, PEOPLE = study(grid(3, 2), 40, 0.15, ASSAY, np.random.default_rng(0), 0.5)


def test_it_is_the_same_as_a_list_of_tests():
    plate, test, member = np.nonzero(np.broadcast_to(DESIGN, (40, 6, 9)))
    listed = {"test": 6 * plate + test, "id": 9 * plate + member, "result": RESULTS[plate, test]}
    other = pr.PooledData.from_tests(PEOPLE.assign(id=range(360)), listed, assay=ASSAY)
    data = pr.PooledData.from_matrix(DESIGN, RESULTS, PEOPLE, assay=ASSAY)
    assert data.exact
    assert "approximate" not in repr(data)
    assert_allclose(pr.glm("~ x", data).params, pr.glm("~ x", other).params, rtol=1e-9)


@pytest.mark.parametrize(
    "form",
    [np.ndarray.tolist, pd.DataFrame, lambda a: a == 1, lambda a: a * 1.0, lambda a: a.astype(str),
     lambda a: pd.DataFrame(a, dtype="Int8"), sparse.csr_array],
    ids=["list", "frame", "bool", "float", "text", "nullable", "sparse"],
)  # fmt: skip
def test_any_form_of_matrix(form):
    results = RESULTS if form is sparse.csr_array else form(RESULTS)
    found, right = (
        pr.decode(pr.PooledData.from_matrix(*pair, assay=ASSAY), 0.1)
        for pair in [(form(DESIGN), results), (DESIGN, RESULTS)]
    )
    pd.testing.assert_frame_equal(found, right)


def test_words_blanks_and_empty_rows():
    people = pd.DataFrame({"age": [30, None, 50]})
    data = pr.PooledData.from_matrix([[1, 1, 0], [0, 1, 1]], ["Pos", None], people)
    assert (data.n_individuals, data.n_tests, data.n_positive) == (3, 1, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DESIGN.T, RESULTS), "design looks transposed"),
        ((DESIGN.T, RESULTS[0]), "design looks transposed"),
        ((DESIGN, RESULTS.T), "results looks transposed"),
        ((DESIGN, RESULTS[0, :5]), "5 results for a plate"),
        ((DESIGN[0], RESULTS), "must be a matrix"),
        ((DESIGN, RESULTS[None]), "not shape"),
        ((DESIGN, []), "not shape"),
        ((2 * DESIGN, RESULTS), "has 2 in row 0, column 0"),
        (([[1, np.nan]], [1]), "has nan in row 0, column 1"),
        (([[1, 1], [1]], [1, 1]), "differ in length"),
        (([[1, 1], [0, 0]], [1, 0]), "Row 1 of the design"),
        (([[1, 1], [1, 0]], [[1, 0], [0, 31.5]]), "31.5 for test 1 of plate 1"),
        (([[1, 1], [1, 0]], [0, 1]), "impossible.*test 1"),
        ((DESIGN, RESULTS, PEOPLE[:9]), "need 360"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(pr.DataError, match=message):
        pr.PooledData.from_matrix(*arguments)


SMALL, FOUND = [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]], np.array([1, 1, 0])


def labelled(rows, labels, order):
    design = SMALL if rows is None else pd.DataFrame(SMALL, rows, list("wxyz"))
    return design, pd.Series(FOUND, labels).iloc[order]


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        (["A", "B", "C"], ["A", "B", "C"]),
        (["A", "B", "C"], ["a", "b ", "c"]),
        ([30, 10, 20], ["30", "10.0", "020"]),
        (None, [1, 2, 3]),
        (None, pd.Index([0, 1, 2], name="pool")),
        (range(3), ["P1", "P2", "P3"]),
    ],
)
def test_results_are_matched_by_label(rows, labels):
    design, series = labelled(rows, labels, [2, 0, 1])
    for results in series, series.to_frame().T, [series, series.iloc[::-1]]:
        found = pr.decode(pr.PooledData.from_matrix(design, results), 0.05).posterior
        assert_allclose(found[1::4], 0.05 / (0.05 + 0.95 * 0.05**2))
        assert_allclose(found[3::4], 0)


@pytest.mark.parametrize(
    ("rows", "labels", "order", "message"),
    [
        (["A", "B", "C"], ["A", "B", "D"], [0, 1, 2], "only one has 'C' and 'D'"),
        (["A", "B", "C"], ["X", "Y", "Z"], [0, 1, 2], "differently"),
        (["A", "A", "C"], ["A", "A", "C"], [2, 0, 1], "Several tests have the label 'A'"),
        (None, None, [2, 0, 1], "out of order"),
        (None, [1, 2, 2], [0, 1, 2], "out of order"),
        ([2, 0, 1], None, [0, 1, 2], "either order"),
    ],
)
def test_labels_that_cannot_be_matched(rows, labels, order, message):
    design, results = labelled(rows, labels, order)
    with pytest.raises(pr.DataError, match=message):
        pr.PooledData.from_matrix(design, results)
    assert pr.PooledData.from_matrix(design, results.to_numpy(), assay=ASSAY).n_tests == 3


def test_labels_of_specimens_and_plates():
    design, results = labelled(list("ABC"), list("ABC"), [0, 1, 2])
    frame = pr.PooledData.from_matrix(design, results.to_frame("May").T).frame
    assert frame.to_dict("list") == {"plate": ["May"] * 4, "specimen": list("wxyz")}
    people = pd.DataFrame({"age": range(4)}, list("wxyz"))
    assert pr.PooledData.from_matrix(design, results, people).n_individuals == 4
    with pytest.raises(pr.DataError, match="labelled 'z', where the design has 'w'"):
        pr.PooledData.from_matrix(design, results, people[::-1])
