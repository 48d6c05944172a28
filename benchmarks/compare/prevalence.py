"""Prevalence by stratum."""

from functools import partial

import poolreg as pr
from benchmarks.compare._chicago import chicago
from benchmarks.compare._timing import in_units, row, seconds, unit
from benchmarks.suites.prevalence import traps


def rows():
    if data := chicago():
        taken = seconds(partial(pr.prevalence, data, by=["Trap", "year"]))
        yield in_units("Prevalence, Chicago's 343 trap-years", taken, unit("~ 1", data.frame), 3)
    small, large = (seconds(partial(pr.prevalence, traps(n), by="trap")) for n in (10_000, 100_000))
    measured = f"{large / small:.1f}× the time of 10,000 ({large * 1e3:,.0f} ms)"
    yield row("Prevalence, 100,000 strata", measured, "linear")
