import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poolreg as pr
from poolreg.cli import main

RECORDS = "lab.csv --pool pool --result result"


@pytest.fixture
def frame(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(16, 60, 1000), "pool": np.arange(1000) // 4})
    frame["site"] = np.where(frame.pool < 100, "=1+1", "<b>north</b>")
    frame["result"] = (np.bincount(frame.pool, rng.random(1000) < frame.age / 400) > 0)[frame.pool]
    frame["__import__('pathlib').Path('ran').touch()"] = 1
    monkeypatch.chdir(tmp_path)
    frame.to_csv("lab.csv", index=False)
    return frame


def run(line):
    return main(line.split())


def test_demo(capsys):
    assert run("demo") == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ["true", "symptoms", "Tests saved", "Time taken"])


@pytest.mark.parametrize(("command", "formula"), [("glm", "~age+site"), ("gam", "~s(age)+site")])
def test_json_is_the_librarys_answer(frame, capsys, command, formula):
    assert (
        run(f"{command} {RECORDS} --formula {formula} --sensitivity 0.9 --json --plot a.png") == 0
    )
    data = pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=pr.Assay(0.9))
    found = {
        row["term"]: row["estimate"] for row in json.loads(capsys.readouterr().out)["coefficients"]
    }
    assert found == pytest.approx(getattr(pr, command)(formula, data).params.to_dict())
    assert Path("a.png").read_bytes().startswith(b"\x89PNG") and not Path("ran").exists()


def test_a_row_per_pool(frame, capsys):
    frame.groupby("pool").result.agg(["size", "max"]).to_csv("pools.csv")
    assert run("prevalence pools.csv --size size --result max --json") == 0
    by_pool = json.loads(capsys.readouterr().out)
    assert run(f"prevalence {RECORDS} --json") == 0
    assert json.loads(capsys.readouterr().out) == by_pool and by_pool["strata"][0]["n_tests"] == 250


def test_users_text_stays_text(frame):
    assert run(f"prevalence {RECORDS} --by site --output a.csv --plot a.svg") == 0
    assert pd.read_csv("a.csv").site.tolist() == ["<b>north</b>", "'=1+1"]
    assert run(f"prevalence {RECORDS} --by site --output a.html") == 0
    assert (
        "&lt;b&gt;north" in Path("a.html").read_text()
        and "<b>north" not in Path("a.html").read_text()
    )


def test_a_failed_write_leaves_the_old_files(frame, monkeypatch):
    Path("a.csv").write_text("old")

    def fail(path, *_):
        path.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(Path, "write_text", fail)
    assert run(f"prevalence {RECORDS} --output a.csv --plot a.png") == 2
    assert Path("a.csv").read_text() == "old" and {p.name for p in Path().iterdir()} == {
        "a.csv",
        "lab.csv",
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"glm {RECORDS} --formula ~agee", "Did you mean 'age'?"),
        (f"glm {RECORDS} --formula ~.", "formula"),
        (f"glm {RECORDS}", "--formula"),
        ("prevalence lab.csv --pool Pool --result result", "Did you mean 'pool'?"),
        ("prevalence none.csv --pool pool --result result", "none.csv: No such file"),
        (f"prevalence {RECORDS} --sensitivity 95", "0.95 for 95%"),
        (f"prevalence {RECORDS} --size age", "not allowed"),
        (f"prevalence {RECORDS} --output lab.csv", "different files"),
        (f"prevalence {RECORDS} --output no/a.csv", "no/a.csv: No such file"),
    ],
)
def test_a_mistake_gets_one_line(frame, capsys, line, message):
    assert run(line) == 2
    out, error = capsys.readouterr()
    assert not out and error.count("\n") == 1 and message in error and not Path("ran").exists()


def test_a_laboratorys_own_results(frame, capsys):
    assert run(f"prevalence {RECORDS} --json") == 0
    right = capsys.readouterr().out
    ct = np.where(
        frame.result,
        np.where(frame.pool % 2, "Confirmed", "24.5"),
        np.where(frame.pool % 2, "N/A", "41"),
    )
    frame.assign(result=np.where(frame.index % 4, "Void", ct)).to_csv("lab.csv", index=False)
    options = "--positive confirmed --negative N/A --untested void --positive-below 38"
    assert run(f"prevalence {RECORDS} --json {options}") == 0
    assert tuple(capsys.readouterr()) == (right, "")


@pytest.mark.parametrize("by", ["site", "pool site"])
def test_text_stays_text_under_another_separator(frame, by):
    frame.assign(site="a;=1+1").to_csv("lab.csv", index=False)
    assert run(f"prevalence {RECORDS} --by {by} --output a.csv") == 0
    cells = [
        cell
        for row in csv.reader(Path("a.csv").read_text().splitlines(), delimiter=";")
        for cell in row
    ]
    assert not any(cell.startswith("=") for cell in cells)
    assert pd.read_csv("a.csv").site[0] == ("a;=1+1" if by == "site" else "a;'=1+1")


def test_plan_does_not_recommend_missing_infections(capsys):
    assert run("plan --prevalence 0.5 --sensitivity 0.95") == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "pooling does not help" in text
    assert "Test pools" not in text


def test_plan_catches_percentages(capsys):
    for mistake in "--margin 0.5", "--alpha 95":
        assert run(f"plan --prevalence 0.01 {mistake}") == 2
    capsys.readouterr()
    assert run("plan --prevalence 0.01 --margin 0.49") == 0
    out, err = capsys.readouterr()
    assert "1 person" in out
    assert err.count("49 percentage points") == 1
    assert len(set(err.splitlines())) == len(err.splitlines())


def test_plan(capsys):
    assert run("plan --prevalence 0.01 --sensitivity 0.95 --specificity 0.98 --max-size 30") == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Test pools of 25. Split each positive pool into pools of 5." in text
    assert "About 133 tests for 1,000 people, in 3 rounds" in text
    assert "Sample size" not in text
    assert run("plan --prevalence 0.1 --max-stages 1 --margin 0.01") == 0
    assert "Sample size: 3,458 people" in capsys.readouterr().out  # 1.96² × 0.09 / 0.01²
    for mistake in "--prevalence 5", "--prevalence 0.1 --sensitivity estimate":
        assert run(f"plan {mistake}") == 2
        assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize("line", ["--help", "prevalence --help"])
def test_help_does_not_import_pandas(line):
    command = [sys.executable, "-X", "importtime", "-m", "poolreg", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "usage: poolreg" in done.stdout and "argparse" in done.stderr
    assert "pandas" not in done.stderr


@pytest.mark.parametrize(
    ("second", "options", "names_rows"),
    [
        ("b,maybe,,1,2024-06-02", "--pool pool", True),
        (",1,,1,2024-06-02", "--pool pool", True),
        ("a,1,,1,2024-06-02", "--pool pool", True),
        ("b,0,1,1,2024-06-02", "--pool pool --retest retest", True),
        ("b,1,,1,soon", "--pool pool --dates day", True),
        ("b,1,,0,2024-06-02", "--individual --specimen gave", True),
        ("b,1,,0,2024-06-02", "--pool pool --specimen gave", False),
        ("b,1,,1,2024-06-02", "--pool pool --dates day --where day=soon", False),
        ("b,1,,1,2024-06-02", "--pool pool --where pool=z", False),
    ],
)
def test_an_error_that_names_rows_says_where_files_start(
    frame, capsys, second, options, names_rows
):
    for name, row in ("one.csv", "a,0,,1,2024-06-01"), ("two.csv", second):
        Path(name).write_text(f"pool,result,retest,gave,day\n{row}\n")
    assert run(f"prevalence one.csv two.csv --result result {options}") == 2
    message = capsys.readouterr().err
    assert ("counting from 0" in message) == names_rows
    assert ("two.csv starts at row 1" in message) == names_rows
