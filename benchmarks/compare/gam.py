"""The spline kernel against SciPy, and `gam` against mgcv and the unit."""

import time
from functools import partial

from scipy.interpolate import make_smoothing_spline

import poolreg as pr
from benchmarks.compare._chicago import chicago
from benchmarks.compare._timing import faster, in_units, row, seconds, seconds_in_r, unit
from benchmarks.suites.curves import curved, spline_problem

MGCV = (
    'gam(WnvPresent ~ s(week, k = 20) + offset(log(NumMosquitos)), binomial("cloglog"), d, '
    'method = "REML")'
)


def rows():
    problem = spline_problem(1_000_000)
    start = time.perf_counter()
    make_smoothing_spline(*problem, lam=1e-12)
    theirs = time.perf_counter() - start
    taken = seconds(partial(pr.kernels.smoothing_spline, *problem, 1e-12))
    yield faster("Spline kernel, 1,000,000 sorted points", taken, "SciPy", theirs, 50)
    if (data := chicago()) and (theirs := seconds_in_r("mgcv", MGCV, data.frame)):
        taken = seconds(partial(pr.gam, "~ s(week)", data, link="cloglog"))
        yield faster("The Chicago curve", taken, "mgcv with 20 knots", theirs, 10)
    data = curved(1_000_000)
    taken = seconds(partial(pr.gam, "~ s(x1)", data))
    yield in_units("1,000,000 people, one smooth", taken, unit("~ x1", data.frame), 10)
    exact = partial(pr.gam, "~ s(x1, knots='all')")
    data = curved(10_000)
    taken = seconds(partial(exact, data))
    yield in_units("`knots='all'`, 10,000 people", taken, unit("~ x1", data.frame), 30)
    growth = seconds(partial(exact, curved(500_000))) / seconds(partial(exact, curved(50_000)))
    yield row("`knots='all'`, 500,000 people", f"{growth:.1f}× the time of 50,000", "linear")
