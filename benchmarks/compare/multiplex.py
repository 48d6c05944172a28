"""Two infections with estimated accuracy: against the unit, and growth with N and pool size."""

from functools import partial

import numpy as np

import poolreg as pr
from benchmarks.compare._timing import in_units, row, seconds, unit
from benchmarks.runner import shared
from benchmarks.suites.infections import screening
from benchmarks.suites.population import FORMULA


def reference_file():
    frame = shared("reference/two_infections.csv")
    if frame is None:
        return
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result=["ct", "ng"], retest=["ct_retest", "ng_retest"],
        assay=pr.Assay("estimate", "estimate"),
    )  # fmt: skip
    one_unit, fit = unit(FORMULA, frame), pr.multiplex_glm(FORMULA, data)
    taken = seconds(lambda: pr.multiplex_glm(FORMULA, data).bse)
    yield in_units("3,000 people, two infections, accuracy estimated", taken, one_unit)
    yield in_units("Selection on that fit", seconds(fit.select), one_unit)


def fit_seconds(n, pool_size):
    data = screening(n, 2, pool_size, np.random.default_rng(0))[0]
    return seconds(partial(pr.multiplex_glm, FORMULA, data))


def rows():
    yield from reference_file()
    base = fit_seconds(100_000, 4)
    for work, n, pool_size in [
        ("1,000,000 people in pools of 4", 1_000_000, 4),
        ("100,000 people in pools of 40", 100_000, 40),
    ]:
        taken = fit_seconds(n, pool_size)
        measured = f"{taken / base:.2f}× that of 100,000 in pools of 4 ({taken * 1e3:,.0f} ms)"
        yield row(work, measured)
