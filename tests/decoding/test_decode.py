import json
from functools import partial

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


def one_positive_pool(n_pools, size, positive=1):
    pool = np.arange(n_pools * size) // size
    frame = pd.DataFrame({"pool": pool, "result": pool < positive})
    return pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=ASSAY)


@pytest.mark.parametrize("size", [1, 5])
def test_a_prevalence_of_zero_clears_no_positive_test(size):
    data, risk = one_positive_pool(120, size), 0.5 / (120 * size + 1)
    with pytest.warns(pr.FitWarning, match="boundary"):
        fit = pr.glm("~ 1", data)
    for found in pr.decode(data), pr.decode(data, fit):
        assert found.attrs["floor"] == pytest.approx(risk)
        assert_allclose(found.posterior[:size], 0.9 * risk / (0.9 - 0.87 * (1 - risk) ** size))
        assert list(found.call) == ["retest"] * size + ["negative"] * 119 * size
    assert (pr.decode(data, 0).posterior == 0).all()


def test_a_floor_too_low_to_help_warns():
    with pytest.warns(pr.FitWarning, match="Every test of rows 0, 1.* only because the risk"):
        pr.decode(one_positive_pool(10_000, 1, 250))


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [(pr.glm, "~ site"), (pr.gam, "~ site + s(x)"), (pr.glm, "~ site + (1 | day)")],
    ids=["glm", "gam", "mixed"],
)
def test_a_level_with_no_positive(estimator, formula):
    rng, row = np.random.default_rng(0), np.arange(1000)
    frame = pd.DataFrame({"site": np.where(row < 99, "a", "b"), "x": rng.normal(size=1000)})
    frame = frame.assign(
        day=row % 10, result=(row >= 99) & (rng.random(1000) < 0.1 + row % 10 / 40)
    )
    build = partial(pr.PooledData.from_individuals, pool=None, result="result", assay=ASSAY)
    with pytest.warns(pr.FitWarning):
        fit = estimator(formula, build(frame))
    later = frame.iloc[[0, 1, 500]].assign(result=[1, 0, 1])
    found = pr.decode(build(later), fit)
    risk = np.array([0.005, fit.predict(later)[2]])
    assert_allclose(found.posterior[[0, 500]], 0.9 * risk / (0.03 + 0.87 * risk))
    assert list(found.call) == ["retest", "negative", "retest"]


def test_a_level_with_no_negative():
    frame = pd.DataFrame({"site": list("aaaabbbb"), "result": [1, 1, 1, 1, 1, 0, 0, 0]})
    data = pr.PooledData.from_individuals(frame, pool=None, result="result", assay=ASSAY)
    with pytest.warns(pr.FitWarning):
        fit = pr.glm("~ site", data)
    with pytest.warns(pr.FitWarning, match="rows 0, 1, 2 and 3 .* boundary at 1"):
        pr.decode(data, fit)


def test_results_that_hardly_fit_the_design():
    design, rng = reed_solomon(343), np.random.default_rng(0)
    build = partial(pr.PooledData.from_matrix, design, assay=pr.Assay(0.99, 0.99))
    right = design[:, [20, 150]].any(axis=1)
    pr.decode(build([right] * 5), 0.01)
    with pytest.warns(pr.FitWarning, match="hardly fit the design"):
        pr.decode(build([rng.permutation(right) for _ in range(5)]), 0.01)
    # Pools of one layer share no one, so no specimen explains any two of them.
    with pytest.warns(pr.FitWarning, match="about 7 tests on the plate of row 343"):
        pr.decode(build([right, np.arange(42) < 7, right]), 0.01)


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
        (BARE, "pool,result\n3,0\n1,1\n2,1\n", 1),
        (BARE, "pool,result\n2,0\n0,1\n1,1\n", 1),
        (BARE, "plate,P3,P1,P2\nx,0,1,1\n", 1),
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
    assert "result" not in set(found.plate)
    assert main([*line, "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["specimens"]) == 4 * plates
    assert main(line) == 0
    assert f"{plates} positive, {2 * plates} retest" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("results", "more", "message"),
    [
        ("1,oops,0\n1,1,0\n", [], "'oops' for test 1"),
        ("pool,result\nA,1\nB,1\nD,0\n", [], "'C' and 'D'"),
        ("pool,result\nX,1\nY,1\nZ,0\n", [], "label their tests differently"),
        ("1\n1\n0\n0\n", [], "4 row(s) of 1 result(s). The design looks transposed: save"),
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
