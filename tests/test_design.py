"""The package as a whole: its imports, its public names, and which data each estimator takes."""

import ast
import re
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special

import poolreg as pr

ROOT = Path(__file__).resolve().parents[1]


def test_only_the_data_layer_touches_the_fields_of_pooled_data():
    source = ROOT / "src" / "poolreg"
    for path in set(source.rglob("*.py")) - set(source.glob("data/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr in ("_records", "_evidence"):
                assert ast.unparse(node.value) == "self", (path, node.lineno)


def test_the_kernels_need_numpy_alone():
    code = "import sys, poolreg.kernels; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "numpy" in loaded.split() and not {"pandas", "formulaic", "scipy"} & set(loaded.split())


def test_the_tested_lower_bounds_are_the_declared_ones():
    declared = (ROOT / "pyproject.toml").read_text()
    for name, version in re.findall(r"(\S+)==(\S+)", (ROOT / ".ci" / "oldest.txt").read_text()):
        assert re.search(f'"{name}>={version.removesuffix(".0")}[",]', declared)


@cache
def people():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1800, 2)), columns=["x", "z"])
    frame = frame.assign(id=frame.index, pool=frame.index // 3, specimen=rng.random(1800) < 0.9)
    for name in "y", "y2":
        frame[name] = (rng.random(1800) < special.expit(frame.x + frame.z / 2 - 2.5)).astype(int)
        frame[f"pool_{name}"] = frame.groupby("pool")[name].transform("max")
    level = np.where(frame.y, rng.normal(1, 0.2, 1800), rng.normal(0.1, 0.02, 1800))
    return frame.assign(reading=pd.Series(level).groupby(frame.pool).transform("mean"))


@cache
def records(label):
    frame, new, assay = people(), pr.PooledData, pr.Assay(0.97, 0.99)
    master = {"pool": "pool", "result": "pool_y", "assay": assay}
    if label == "`from_individuals`, master pools":
        return new.from_individuals(frame, **master)
    if label == "the same, with `retest`":
        return new.from_individuals(
            frame.assign(r=frame.y.where(frame.pool_y == 1)), retest="r", **master
        )
    if "specimen" in label:
        frame = frame.assign(s=frame.specimen | (frame.y == 1) | (frame.id % 3 == 0))
        frame["n"] = frame.groupby("pool").s.transform("sum")
        return new.from_individuals(
            frame, **master, **({"n_specimens": "n"} if "n_spec" in label else {"specimen": "s"})
        )
    if "infections" in label:
        return new.from_individuals(frame, pool="pool", result=["pool_y", "pool_y2"], assay=assay)
    if "from_pools" in label:
        return new.from_pools(frame.assign(size=3), size="size", result="y", assay=assay)
    if "from_tests" in label:
        return new.from_tests(
            frame[["id", "x", "z"]], frame, test="pool", result="pool_y", assay=assay
        )
    if "from_arrays" in label:
        frame = frame.assign(a=frame.id // 9, c=frame.id % 3)
        frame["by_c"] = frame.groupby(["a", "c"]).y.transform("max")
        return new.from_arrays(
            frame,
            array="a",
            row="pool",
            column="c",
            row_result="pool_y",
            column_result="by_c",
            assay=assay,
        )
    if "from_diagnoses" in label:
        known = {"pool_size": 3} if "pool_size" in label else {"pool": "pool"}
        return new.from_diagnoses(frame, diagnosis="y", assay=assay, **known)
    rng = np.random.default_rng(1)
    kit = pr.BiomarkerAssay(rng.normal(0.1, 0.02, 30), rng.normal(1, 0.2, 30))
    return new.from_measurements(
        frame, pool="pool", measurement="reading", assay=kit if "Biomarker" in label else None
    )


def pairings():
    text = (ROOT / "docs" / "choosing.md").read_text().split("## What works with what")[1]
    lines = [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in text.splitlines()
        if line.startswith("|")
    ]
    for label, *cells in lines[2:]:
        for estimator, cell in zip(lines[0][1:], cells, strict=True):
            yield label, estimator.strip("`"), cell


def run(estimator, data):
    formula = {"gam": "~ s(x, knots=8)", "single_index": "~ x + z"}.get(estimator, "~ x")
    return (
        pr.prevalence(data) if estimator == "prevalence" else getattr(pr, estimator)(formula, data)
    )


@pytest.mark.parametrize(("label", "estimator", "cell"), list(pairings()))
def test_every_pairing_works_or_names_an_alternative(label, estimator, cell):
    if cell == "no":
        with pytest.raises(pr.DataError, match=r"\bpr\.\w+|from_\w+"):
            run(estimator, records(label))
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = run(estimator, records(label))
        assert cell == "yes" or caught, "only part of the data is used, and a warning must say so"
        if estimator == "prevalence":
            assert 0.03 < fit.estimate[0] < 0.15
            return
        new = pd.DataFrame({"x": [-0.5, 1], "z": 0.0})
        low, high = fit.predict(new)
        assert np.all(low < high) and fit.summary().as_html()
        band = fit.bootstrap(3, seed=0).predict_interval(new)
        assert band.columns.equals(fit.predict_interval(new).columns) and band.notna().all(
            axis=None
        )
        assert fit.plot(ax=Figure().add_subplot()).lines


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    master, both = records("`from_individuals`, master pools"), records("several infections")
    glm, multiplex = run("glm", master), pr.multiplex_glm("~ x", both, copula="independence")
    readings = records("`from_measurements`")
    things = [
        pr,
        pr.kernels,
        pr.protocols,
        pr.planning,
        pr.PooledData,
        pr.BiomarkerAssay,
        pr.Assay(),
        glm.link,
    ]
    things += [glm, glm.select(), glm.bootstrap(2), glm.summary(), multiplex, multiplex.select()]
    things += [run(name, master) for name in ("gam", "glm_missing", "local_polynomial")]
    things += [run("single_index", readings)]
    names = {name for thing in things for name in getattr(thing, "__all__", dir(thing))}
    missing = {n for n in names if n[0] != "_" and not re.search(rf"`(\w+\.)*{n}\b", text)}
    assert not missing
