"""The spline kernel against SciPy, and `gam` against mgcv and the unit."""

import time
from functools import partial

from scipy.interpolate import make_smoothing_spline

import poolreg as pr
from benchmarks.compare._chicago import chicago
from benchmarks.compare._timing import faster, in_units, row, seconds, seconds_in_r, unit
from benchmarks.suites.curves import curved, spline_problem

BAM = 'bam(WnvPresent ~ {} + offset(log(NumMosquitos)), binomial("cloglog"), d, discrete = TRUE)'
FACTORS = "d$year <- factor(d$year); d$Trap <- factor(d$Trap); "
# Our terms, and mgcv's.
CHICAGO = {
    "`C(year) + s(day)`": ("C(year) + s(day)", "year + s(day, k = 20)"),
    "a curve for each year, a surface and `(1 \\| Trap)`": (
        "C(year) + s(day, by=year, k=10) + s(Longitude, Latitude) + (1 | Trap)",
        "year + s(day, by = year, k = 10) + s(Longitude, Latitude, k = 50) + s(Trap, bs = 're')",
    ),
}


def rows():
    problem = spline_problem(1_000_000)
    start = time.perf_counter()
    make_smoothing_spline(*problem, lam=1e-12)
    theirs = time.perf_counter() - start
    taken = seconds(partial(pr.kernels.smoothing_spline, *problem, 1e-12))
    yield faster("Spline kernel, 1,000,000 sorted points", taken, "SciPy", theirs)
    data = chicago()
    for name, (ours, terms) in CHICAGO.items() if data else ():
        if theirs := seconds_in_r("mgcv", FACTORS + BAM.format(terms), data.frame):
            taken = seconds(partial(pr.gam, f"~ {ours}", data, link="cloglog"))
            yield faster(f"Chicago, {name}", taken, "mgcv's `bam`", theirs)
    data = curved(1_000_000)
    taken, name = seconds(partial(pr.gam, "~ s(x1)", data)), "1,000,000 people, one smooth"
    yield in_units(name, taken, unit("~ x1", data.frame))
    call = "bam(y ~ s(x1, k = 30), binomial, d, discrete = TRUE)"
    if theirs := seconds_in_r("mgcv", call, data.frame[["x1", "y"]]):
        yield faster(name, taken, "`bam` on unpooled results", theirs)
    exact = partial(pr.gam, "~ s(x1, knots='all')")
    data = curved(10_000)
    taken = seconds(partial(exact, data))
    yield in_units("`knots='all'`, 10,000 people", taken, unit("~ x1", data.frame))
    growth = seconds(partial(exact, curved(500_000))) / seconds(partial(exact, curved(50_000)))
    yield row("`knots='all'`, 500,000 people", f"{growth:.1f}× the time of 50,000")
