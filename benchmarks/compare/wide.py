"""Designs too wide for exact sums, and exact fits near the limit."""

from functools import partial

import numpy as np

from benchmarks.compare._timing import in_units, seconds, unit
from benchmarks.suites.population import FORMULA, population
from benchmarks.suites.wide import ASSAY, decode, fit
from tests.oracles.designs import grid, reed_solomon, run_plates, study

DESIGN = reed_solomon(384)


def plate(positives):
    rng = np.random.default_rng(0)
    return DESIGN, run_plates(DESIGN, rng.permutation(384) < positives, ASSAY, rng)


def plates(count, design=DESIGN, prevalence=0.01):
    return study(design, count, prevalence, ASSAY, np.random.default_rng(0), slope=0.5)


def rows():
    one_unit = unit(FORMULA, population(5000))
    for positives in 2, 4, 6, 8:
        taken = seconds(partial(decode, plate(positives)))
        yield in_units(f"Decode a 384×48 plate with {positives} positives", taken, one_unit)
    for name, records in [
        ("100 such plates at 1%", plates(100)),
        ("two 3⁶ hypercubes, exactly", plates(2, grid(3, 6), 0.003)),
        ("two 8×8×8 cubes, exactly", plates(2, grid(8, 3))),
    ]:
        yield in_units(f"A GLM on {name}", seconds(partial(fit, records)), one_unit)
