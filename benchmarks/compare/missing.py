"""glm_missing against plain logistic regression, and its growth with the sample."""

from functools import partial

import numpy as np

import poolreg as pr
from benchmarks.compare._timing import in_units, resident_bytes, row, seconds, unit
from benchmarks.runner import shared
from benchmarks.suites.incomplete import ASSAY, MODELS, study

fit = partial(pr.glm_missing, "~ x", mechanism="logistic")


def rows():
    frame = shared("reference/missing_covariates.csv")
    if frame is not None:
        data = pr.PooledData.from_individuals(
            frame, pool="pool", result="result", specimen="specimen", assay=ASSAY
        )
        taken, one_unit = seconds(lambda: fit(data).bse), unit("~ x", frame.fillna(0))
        yield in_units("2,500 people, missing not at random", taken, one_unit)
    for n in 10_000, 100_000, 1_000_000:
        work = partial(fit, study(MODELS["i"], n, np.random.default_rng(0)))
        memory, taken = resident_bytes(work), seconds(work)
        measured = f"{taken / n * 1e6:.1f} µs a person; {memory / 1e6:,.0f} MB extra in all"
        yield row(f"{n:,} people, missing not at random", measured)
