"""The package as a whole: its imports, its public names, and which data each estimator takes."""

import ast
import inspect
import pkgutil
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
    text = text.split("\n## ")[0]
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


def in_the_reference():
    """Sphinx shows every public member of each class among these."""
    text = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.rst"))
    return [pkgutil.resolve_name(name) for name in re.findall(r"\.\. auto\w+:: ([\w.]+)", text)]


def public(thing):
    return {name for name in getattr(thing, "__all__", dir(thing)) if name[0] != "_"}


def test_the_reference_has_every_public_name():
    modules = [pr, pr.kernels, pr.protocols, pr.planning]
    known = in_the_reference() + modules
    assert not [name for m in modules for name in public(m) if getattr(m, name) not in known]


def test_the_reference_has_every_member_of_what_is_returned():
    master, both = records("`from_individuals`, master pools"), records("several infections")
    glm, multiplex = run("glm", master), pr.multiplex_glm("~ x", both, copula="independence")
    index, pools = run("single_index", records("`from_measurements`")), pr.protocols.MasterPool(5)
    sites = pr.simulate(people().assign(site=people().id % 9), "y", pools, order_by="site", seed=0)
    things = [master, pr.Assay(), glm.link, glm, glm.select(), glm.bootstrap(2), glm.summary()]
    things += [glm.check(seed=0), multiplex, multiplex.select(), index, index.bootstrap(2, seed=0)]
    things += [run(name, master) for name in ("gam", "glm_missing", "local_polynomial")]
    things += [pr.glm("~ x + (1 | site)", sites), pr.gam("~ s(x, k=5) + (1 | site)", sites)]
    things += [pr.local_polynomial("~ x", master, linear="~ z"), run("single_index", master)]
    things += [pr.planning.evaluate(pools, 0.1), pr.planning.precision(0.1, pools, 1000)]
    known = in_the_reference()
    for thing in things:
        shown = next((kind for kind in type(thing).__mro__ if kind in known), object)
        fields = set(getattr(shown, "__dataclass_fields__", ()))
        assert public(thing) <= public(shown) | fields, type(thing)


def test_everything_in_the_reference_has_a_docstring():
    for thing in in_the_reference():
        assert thing.__doc__, thing
        for name in public(thing) if inspect.isclass(thing) else ():
            member = getattr(thing, name)
            if inspect.isroutine(member) or isinstance(member, property):
                assert inspect.getdoc(member), f"{thing.__name__}.{name}"
