import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import poolreg as pr
from poolreg.cli import main
from tests.oracles.designs import grid, reed_solomon, simulate_plates

ASSAY = pr.Assay(0.9, 0.97)


def test_a_pool_by_hand():
    frame = pd.DataFrame({"pool": [1, 1, 2, 2, None], "result": [1, 1, 0, 0, None], "age": 30})
    data = pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=ASSAY)
    found = pr.decode(data, [0.1, 0.2, 0.01, 0.01, 0.001], call_above=0.6)
    assert_allclose(found.posterior[:2], np.array([0.1, 0.2]) * 0.9 / (0.28 * 0.9 + 0.72 * 0.03))
    assert found.posterior[4] == pytest.approx(0.001)
    assert list(found.call) == ["retest", "positive", "negative", "negative", "retest"]


def test_rows_that_are_pools():
    frame = pd.DataFrame({"size": [2, 0, 5], "result": [1, None, 0], "trap": list("abc")})
    found = pr.decode(pr.PooledData.from_pools(frame, size="size", result="result"), 0.1)
    assert_allclose(found.posterior, [0.1 / 0.19, 0.1, 0])


@pytest.mark.parametrize("assay", [ASSAY, pr.Assay("estimate", "estimate")], ids=["known", "free"])
def test_where_the_risk_comes_from(assay):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=4000), "pool": np.arange(4000) // 5})
    status = rng.random(4000) < 0.06 * np.exp(0.5 * frame.x)
    infected = (np.bincount(frame.pool, status) > 0).astype(int)
    frame["result"] = (rng.random(800) < np.take([0.03, 0.9], infected))[frame.pool]
    retest = rng.random(4000) < np.where(status, 0.9, 0.03)
    frame["retest"] = np.where(frame.result, retest, np.nan)
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="result", retest="retest", assay=assay
    )
    fit = pr.glm("~ x", data)
    assert_allclose(pr.decode(data, fit).posterior, fit.posterior, atol=1e-12)
    assert_allclose(pr.decode(data).posterior, pr.glm("~ 1", data).posterior, atol=1e-6)
    later = simulate_plates(grid(3, 2), 2, 0.2, ASSAY, rng)
    pd.testing.assert_frame_equal(pr.decode(later, fit), pr.decode(later, fit.predict(later.frame)))


def test_no_positive_pool_and_no_negative_one():
    data = pr.PooledData.from_matrix(reed_solomon(384), np.zeros(48))
    assert data.exact
    assert (pr.decode(data).posterior == 0).all()
    with pytest.warns(pr.FitWarning, match="estimated at 1"):
        pr.decode(pr.PooledData.from_matrix(grid(3, 2), np.ones(6)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 5}, "between 0 and 1"),
        ({"risk": [0.1, np.nan]}, "nan in row 1"),
        ({"risk": [0.1] * 3}, "each of the 2 rows"),
        ({"risk": "low"}, "must be a number"),
        ({"clear_below": 0.6, "call_above": 0.4}, "in that order"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(pr.DataError, match=message):
        pr.decode(pr.PooledData.from_matrix([[1, 1]], [1]), **options)


BARE = "1,1,0,0\n0,1,1,0\n0,0,0,1\n"
LABELLED = "pool;1;2;3;4\nA;1;1;0;0\nB;0;1;1;0\nC;0;0;0;1\n"


@pytest.mark.parametrize(
    ("design", "results", "plates"),
    [
        (BARE, "1\n1\n0\n", 1),
        (BARE.replace(",", " "), "1,1,0\n", 1),
        (BARE, "result\npos\npos\nneg\n", 1),
        (BARE, "1,1,0\n1,1,0\n", 2),
        (BARE, "plate,A,B,C\n1,1,1,0\n", 1),
        (",0,1,2,3\n0,1,1,0,0\n1,0,1,1,0\n2,0,0,0,1\n", ",0\n0,1\n1,1\n2,0\n", 1),
        (LABELLED, "pool,result\nC,0\nA,1\nB,1\n", 1),
        (LABELLED, "plate,C,B,A\nx,0,1,1\ny,0,1,1\n", 2),
    ],
)
def test_the_command(tmp_path, monkeypatch, capsys, design, results, plates):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.csv").write_text(design)
    (tmp_path / "r.csv").write_text(results)
    line = ["decode", "d.csv", "r.csv", "--risk", "0.05", "--call-above", "0.9"]
    assert main([*line, "--output", "calls.csv"]) == 0
    found = pd.read_csv("calls.csv")
    assert list(found.call) == ["retest", "positive", "retest", "negative"] * plates
    assert found.posterior[1] == pytest.approx(0.05 / (0.05 + 0.95 * 0.05**2))
    assert main([*line, "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["specimens"]) == 4 * plates
    assert main(line) == 0
    assert f"{plates} positive, {2 * plates} retest" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("results", "more", "message"),
    [
        ("1,oops,0\n1,1,0\n", [], "'oops' for test 1"),
        ("pool,result\nA,1\nB,1\nD,0\n", [], "'C' and 'D'"),
        ("1\n1\n0\n0\n", [], "transposed"),
        ("", [], "empty"),
        ("1,1,0\n", ["--output", "d.csv"], "different files"),
    ],
)
def test_the_command_names_mistakes(tmp_path, monkeypatch, capsys, results, more, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.csv").write_text(LABELLED)
    (tmp_path / "r.csv").write_text(results)
    assert main(["decode", "d.csv", "r.csv", *more]) == 2
    assert message in capsys.readouterr().err
