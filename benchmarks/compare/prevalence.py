"""Prevalence by stratum, and the surveillance report."""

import subprocess
import sys
from functools import partial

import poolreg as pr
from benchmarks.compare._chicago import chicago
from benchmarks.compare._timing import in_units, row, seconds, unit
from benchmarks.runner import SHARED
from benchmarks.suites.prevalence import traps


def python(*arguments):
    run = partial(subprocess.run, [sys.executable, *arguments], capture_output=True, check=True)
    return seconds(run)


def report():
    options = "--size NumMosquitos --result WnvPresent --by epiweek(Date) Species --per 1000"
    options += " --species Species --trap-night Trap Date"
    taken = python(
        "-m", "poolreg", "report", SHARED / "data/chicago_west_nile.csv", *options.split()
    )
    ratio = taken / python("-c", "import pandas, matplotlib.pyplot")
    measured = f"{ratio:.2f}× importing pandas and matplotlib ({taken * 1e3:,.0f} ms)"
    return row("The report, Chicago's four seasons", measured)


def rows():
    if data := chicago():
        taken = seconds(partial(pr.prevalence, data, by=["Trap", "year"]))
        yield in_units("Prevalence, Chicago's 343 trap-years", taken, unit("~ 1", data.frame))
        yield report()
    small, large = (seconds(partial(pr.prevalence, traps(n), by="trap")) for n in (10_000, 100_000))
    measured = f"{large / small:.1f}× the time of 10,000 ({large * 1e3:,.0f} ms)"
    yield row("Prevalence, 100,000 strata", measured)
