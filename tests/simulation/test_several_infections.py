import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import poolreg as pr
from tests.oracles import copulas

FRAME = pd.DataFrame({"a": [0, 1, 1, 0] * 5, "b": [0, 0, 1, 1] * 5})


def statuses(frame, probability, **options):
    records = pr.simulate(frame, probability, pr.protocols.Individual(), seed=0, **options)._records
    return records.infections, records.tests.result[np.argsort(records.tests.a_member)]


@pytest.mark.parametrize(
    "copula", [None, ("gumbel", 0.3), ("clayton", 4.667), ("frank", 5), ("gaussian", -0.5)]
)
def test_combinations_have_the_copulas_frequencies(copula):
    risks = np.array([0.3, 0.2, 0.4][: 2 if copula and copula[0] == "gaussian" else 3])
    frame = pd.DataFrame({"x": np.zeros(40_000)})
    drawn = statuses(frame, np.tile(risks, (len(frame), 1)), copula=copula)[1]
    cells = np.exp(copulas.log_cells(*(copula or ("independence", 0)), np.log(risks), 40))
    counts = np.bincount(drawn @ 2 ** np.arange(len(risks)), minlength=len(cells))
    assert stats.chisquare(counts, cells * len(frame)).pvalue > 1e-4


@pytest.mark.parametrize("copula", [None, ("gumbel", 0.1), ("frank", -9), ("gaussian", 0.9)])
@pytest.mark.parametrize(
    ("probability", "names"),
    [
        (FRAME, ("a", "b")),
        (["a", "b"], ("a", "b")),
        (FRAME.to_dict("list"), ("a", "b")),
        (pl.DataFrame(FRAME.to_dict("list")), ("a", "b")),
        (FRAME.to_numpy(), ("result1", "result2")),
    ],
)
def test_known_statuses_pass_through_with_their_names(probability, names, copula):
    found = statuses(FRAME, probability, copula=copula)
    assert found[0] == names and (found[1] == FRAME.to_numpy()).all()


def test_a_pool_is_retested_when_any_infection_shows():
    frame = pd.DataFrame({"place": range(6), "a": [1, 0, 0, 0, 0, 0], "b": [0, 0, 0, 1, 0, 0]})
    data = pr.simulate(frame, ["a", "b"], pr.protocols.Dorfman(2), order_by="place")
    assert list(data._records.tests.depth) == [2, 2, 2, 2, 1, 1]


@pytest.mark.parametrize(
    ("probability", "copula", "message"),
    [
        (np.zeros((20, 5)), None, "one to four"),
        (["a", "a"], None, "one to four different"),
        (FRAME.head(3), None, "20 rows"),
        (FRAME.assign(b=FRAME.b * 2), None, "2.0 in rows 2"),
        (["a", 0.1], None, "must hold numbers"),
        (FRAME, "gumbel", "family and its parameter"),
        (FRAME, ("gumbel", 2), "from 0.02 to 1"),
        (FRAME, ("clayton", np.nan), "from 0 to 98"),
        (np.zeros((20, 3)), ("frank", -1), "from 0 to"),
        (0.1, ("gumbel", 0.5), "a column for each"),
    ],
)
def test_bad_input(probability, copula, message):
    with pytest.raises(pr.DataError, match=message):
        statuses(FRAME, probability, copula=copula)
