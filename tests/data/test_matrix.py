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
