"""The local polynomial against R's KernSmooth, and how both moment estimators scale."""

from functools import partial

import poolreg as pr
from benchmarks.compare._timing import (
    faster,
    in_units,
    peak_bytes,
    row,
    seconds,
    seconds_in_r,
    unit,
)
from benchmarks.runner import shared
from benchmarks.suites.moments import GRID, SEMIPARAMETRIC, readings, surface
from benchmarks.suites.population import pooled, population

INDEX = "~ x1 + x2 + x3"
KERNSMOOTH = "locpoly(d$x1, d$y, bandwidth = dpill(d$x1, d$y), gridsize = 401)"


def curve(data, bandwidth="plugin"):
    return pr.local_polynomial("~ x1", data, bandwidth=bandwidth).predict(GRID)


def growth(name, small, large):
    time, memory = seconds(large) / seconds(small), peak_bytes(large) / peak_bytes(small)
    return row(name, f"{time:.1f}× the time, {memory:.1f}× the memory")


def hepatitis():
    frame = shared("reference/hepatitis_b_pooled.csv")
    if frame is None:
        return
    one_unit = unit("~ age", frame)
    for known in "specimen", "n_specimens":
        data = pr.PooledData.from_individuals(
            frame, pool="pool", result="result", assay=pr.Assay(0.95, 0.995), **{known: known}
        )
        taken = seconds(partial(pr.local_polynomial, "~ age", data))
        yield in_units(f"Hepatitis B curve, with `{known}`", taken, one_unit)


def rows():
    frame, in_fives = population(1_000_000), pr.protocols.MasterPool(5)
    rival = seconds_in_r("KernSmooth", KERNSMOOTH, frame[["x1", "y"]])
    many, few = pooled(frame, in_fives), pooled(population(100_000), in_fives)
    cases = {"pools of 5": many, "unpooled": pooled(frame, pr.protocols.Individual())}
    for name, data in cases.items() if rival else ():
        taken = seconds(partial(curve, data))
        yield faster(f"Curve of 1,000,000 people, {name}", taken, "KernSmooth", rival)
    small, large = (surface(n).predict for n in (10_000, 100_000))
    yield growth("Surface at everyone, 100,000 people against 10,000", small, large)
    yield from hepatitis()
    small, large = (partial(pr.single_index, INDEX, readings(n)) for n in (5000, 50_000))
    yield in_units("Single index, 5,000 people", seconds(small), unit(INDEX, population(5000)))
    yield growth("Single index, 50,000 people against 5,000", small, large)
    for name, estimator in SEMIPARAMETRIC.items():
        small, large = (
            partial(estimator, pooled(population(n), in_fives)) for n in (10_000, 100_000)
        )
        yield in_units(f"{name}, 10,000 people", seconds(small), unit(INDEX, population(10_000)))
        yield growth(f"{name}, 100,000 people against 10,000", small, large)
    for rule in "plugin", "cv":
        name = f'Curve with "{rule}", 1,000,000 people against 100,000'
        yield growth(name, partial(curve, few, rule), partial(curve, many, rule))
