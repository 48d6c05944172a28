"""The layouts, assays and analyses that the laws are tried on. A new option is one row here.

Each law runs on every combination that the page "Choosing" allows.
"""

import warnings
from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import poolreg as pr

SITES, PER_SITE, POOL = 16, 96, 4
SENSITIVITY, SPECIFICITY = 0.92, 0.98
NEGATIVE, POSITIVE, THRESHOLD = stats.norm(0.1, 0.02), stats.lognorm(0.3), 0.25


@cache
def people(diluted=False):
    """Simulated: four zones of four sites, with the results that each protocol would give.

    Risk rises with x and z, and differs by site. The `older` have a higher x, and no other risk.
    """
    rng, n = np.random.default_rng(0), SITES * PER_SITE
    who = np.arange(n)
    frame = pd.DataFrame({"id": who, "pool": who // POOL, "array": who // POOL**2})
    frame = frame.assign(column=who % POOL, site=who // PER_SITE, older=rng.integers(0, 2, n))
    frame["zone"] = np.array(list("abcd"))[frame.site // 4]
    frame["x"], frame["z"] = rng.normal(1.2 * frame.older - 0.6, 0.8), rng.normal(size=n)
    risk = special.expit(frame.x + 0.4 * frame.z - 2.9 + rng.normal(0, 0.4, SITES)[frame.site])
    infected, frame["given"] = rng.random(n) < risk, rng.random(n) < 0.85
    frame["given"] |= frame.column == 0
    frame["n_given"] = frame.groupby("pool").given.transform("sum")

    def reading(status, groups):
        levels = np.where(status, *(d.rvs(n, random_state=rng) for d in (POSITIVE, NEGATIVE)))
        return pd.Series(levels).groupby(groups).transform("mean")

    def result(status, groups):
        if diluted:
            return (reading(status, groups) > THRESHOLD).astype(float)
        holds = pd.Series(status).groupby(groups).transform("any")
        chance = np.where(holds, SENSITIVITY, 1 - SPECIFICITY)
        return pd.Series(rng.random(n)[groups] < chance, dtype=float)

    frame["result"], frame["reading"] = result(infected, frame.pool), reading(infected, frame.pool)
    frame["retest"] = result(infected, who).where(frame.result == 1)
    frame["diagnosis"] = frame.retest.fillna(0)
    frame["of_column"] = result(infected, POOL * frame.array + frame.column)
    frame["of_given"] = result(infected & frame.given, frame.pool)
    frame["second"] = result(rng.random(n) < risk, frame.pool)
    alike = result(rng.random(POOL * n).reshape(n, POOL).min(axis=1) < risk, who)
    return frame.assign(size=POOL, of_alike=alike)


def individuals(**columns):
    columns = {"pool": "pool", "result": "result"} | columns
    return lambda frame, assay: pr.PooledData.from_individuals(frame, **columns, assay=assay)


def pools(frame, assay):
    return pr.PooledData.from_pools(frame, size="size", result="of_alike", assay=assay)


def listed_tests(frame, assay):
    covariates = frame.drop(columns=["pool", "result"])
    return pr.PooledData.from_tests(covariates, frame, test="pool", assay=assay)


def arrays(frame, assay):
    places = {"array": "array", "row": "pool", "column": "column"}
    results = {"row_result": "result", "column_result": "of_column"}
    return pr.PooledData.from_arrays(frame, **places, **results, assay=assay)


def diagnoses(**known):
    return lambda frame, assay: pr.PooledData.from_diagnoses(
        frame, diagnosis="diagnosis", **known, assay=assay
    )


def readings(frame, assay):
    return pr.PooledData.from_measurements(frame, pool="pool", measurement="reading", assay=assay)


ASSAYS = {
    "known": pr.Assay(SENSITIVITY, SPECIFICITY),
    "validated": pr.Assay(pr.Validated(184, 200), pr.Validated(392, 400)),
    "estimated": pr.Assay("estimate", "estimate"),
    "dilution": pr.BiomarkerAssay(NEGATIVE, POSITIVE, threshold=THRESHOLD),
    "none": None,
}
USUAL = "known", "validated"


class Layout(NamedTuple):
    on_page: str  # its row of the table "What works with what"
    build: Callable
    assays: tuple[str, ...] = USUAL


LAYOUTS = {
    "master": Layout("`from_individuals`, master pools", individuals(), (*USUAL, "dilution")),
    "retests": Layout(
        "the same, with `retest`", individuals(retest="retest"), (*USUAL, "estimated", "dilution")
    ),
    "specimen": Layout(
        "the same, with `specimen`", individuals(result="of_given", specimen="given")
    ),
    "n_specimens": Layout(
        "the same, with `n_specimens`", individuals(result="of_given", n_specimens="n_given")
    ),
    "infections": Layout("several infections", individuals(result=["result", "second"])),
    "pools": Layout("`from_pools`", pools),
    "tests": Layout("`from_tests` or `from_gt_matrix`, disjoint pools", listed_tests, ("known",)),
    "arrays": Layout("`from_arrays`, or other overlaps", arrays),
    "diagnoses": Layout("`from_diagnoses` with `pool`", diagnoses(pool="pool"), ("known",)),
    "diagnoses alone": Layout(
        "`from_diagnoses` with `pool_size`", diagnoses(pool_size=POOL), ("known",)
    ),
    "readings": Layout("`from_measurements`", readings, ("none",)),
    "thresholded": Layout("`from_measurements` with a `BiomarkerAssay`", readings, ("dilution",)),
}


class Analysis(NamedTuple):
    estimator: str
    formula: str = ""
    options: tuple[tuple[str, Any], ...] = ()
    needs_pools: bool = True  # it must know who shared a pool
    tolerance: float = 1e-5  # of a search, in shares of an interval's width

    def run(self, data, **more):
        formula = [self.formula] * bool(self.formula)
        return getattr(pr, self.estimator)(*formula, data, **dict(self.options) | more)


BY_SITE = (("cluster", "site"),)
ANALYSES = {
    "prevalence": Analysis("prevalence"),
    "prevalence cluster=": Analysis("prevalence", options=BY_SITE, tolerance=1e-3),
    "glm": Analysis("glm", "~ x + older", needs_pools=False),
    "glm prior=": Analysis("glm", "~ x + older", (("prior", "weak"),)),
    "glm cluster=": Analysis("glm", "~ x + older", BY_SITE),
    "glm (1|site)": Analysis("glm", "~ x + older + (1 | site)", tolerance=1e-3),
    "gam": Analysis("gam", "~ s(x, k=6) + older", tolerance=1e-2),
    "gam by=": Analysis("gam", "~ C(older) + s(x, k=5, by=older)", tolerance=1e-2),
    "gam cluster=": Analysis("gam", "~ s(x, k=6) + older", BY_SITE, tolerance=1e-2),
    "gam (1|site)": Analysis("gam", "~ s(x, k=6) + older + (1 | site)", tolerance=1e-2),
    "glm_missing": Analysis("glm_missing", "~ x + older"),
    "multiplex_glm": Analysis("multiplex_glm", "~ x + older", tolerance=1e-3),
    "local_polynomial": Analysis("local_polynomial", "~ x"),
    "single_index": Analysis("single_index", "~ x + z", tolerance=1e-2),
}
MOMENTS = "local_polynomial", "single_index"


@cache
def on_page():
    """The table "What works with what", by layout and estimator."""
    text = (Path(__file__).resolve().parents[2] / "docs" / "choosing.md").read_text()
    lines = text.split("## What works with what")[1].split("\n## ")[0].splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:1] == "|"]
    table = pd.DataFrame(rows[2:], columns=[cell.strip("`") for cell in rows[0]])
    return table.set_index("Data")


class Case(NamedTuple):
    layout: str
    assay: str
    analysis: str

    @property
    def estimator(self):
        return ANALYSES[self.analysis].estimator

    @property
    def allowed(self):
        if self.layout == "diagnoses alone" and ANALYSES[self.analysis].needs_pools:
            return False
        if self.estimator in MOMENTS and self.assay == "estimated":
            return False
        return on_page().loc[LAYOUTS[self.layout].on_page, self.estimator] != "no"

    @property
    def frame(self):
        return people(diluted=self.assay == "dilution")

    def data(self, frame=None):
        frame = self.frame if frame is None else frame
        return LAYOUTS[self.layout].build(frame, ASSAYS[self.assay])

    def answer(self, frame=None):
        return (
            usual_answer(self)
            if frame is None
            else answer(ANALYSES[self.analysis], self.data(frame))
        )


def cases(where=lambda case: True, allowed=True):
    """A mark that runs a test on each chosen combination."""
    every = (
        Case(layout, assay, analysis)
        for layout, analysis in product(LAYOUTS, ANALYSES)
        for assay in LAYOUTS[layout].assays
    )
    chosen = [case for case in every if case.allowed == allowed and where(case)]
    return pytest.mark.parametrize("case", chosen, ids="-".join)


class Answer(NamedTuple):
    fit: Any  # None for `prevalence`
    table: pd.DataFrame  # estimate, lower and upper: by zone for `prevalence`, and else by row
    warnings: list[str]


def recorded(function, *arguments, **options):
    """What a call returns, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pr.FitWarning)
        returned = function(*arguments, **options)
    return returned, [str(warning.message) for warning in caught]


def answer(analysis, data):
    if analysis.estimator == "prevalence":
        return Answer(None, *recorded(analysis.run, data, by="zone"))
    fit, notes = recorded(analysis.run, data)
    table, more = recorded(fit.predict_interval)
    return Answer(fit, table, notes + more)


@cache
def usual_answer(case):
    return answer(ANALYSES[case.analysis], case.data())
