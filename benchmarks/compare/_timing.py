"""Times and memory, reported as ratios within one run."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import statsmodels.formula.api as smf


def seconds(work, budget=2.0):
    """The median time, after one warm-up, of at least three runs."""
    work()
    times = []
    while len(times) < 3 or (sum(times) < budget and len(times) < 200):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def seconds_with(work, **environment):
    with mock.patch.dict(os.environ, environment):
        return seconds(work)


def unit(formula, frame):
    """statsmodels' logistic regression on as many unpooled rows, with the same linear terms."""
    if "y" not in frame:
        frame = frame.assign(y=np.random.default_rng(0).binomial(1, 0.08, len(frame)))
    return seconds(lambda: smf.logit(f"y {formula}", frame).fit(disp=0))


def peak_bytes(work):
    """The most memory that NumPy and Python hold at once, beyond what they held before."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resident_bytes(work):
    """The rise in the process's peak resident memory, which counts the core's own. Linux only."""

    def status(field):
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])

    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    work()
    return status("VmHWM") - before


def seconds_in_r(package, expression, frame):
    """The median time of an R expression in the data frame `d`; None without R or the package."""
    script = (
        f"suppressMessages(library({package})); d <- read.csv(commandArgs(TRUE)[1]); "
        f"cat(median(replicate(4, system.time({{{expression}}})[['elapsed']])[-1]))"
    )
    if shutil.which("Rscript"):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            frame.to_csv(file.name, index=False)
            done = subprocess.run(["Rscript", "-e", script, file.name], capture_output=True)
        if done.returncode == 0:
            return float(done.stdout.split()[-1])
    print(f"skipped: R's {package} did not run", file=sys.stderr)
    return None


def row(work, measured):
    return {"Work": work, "Measured": measured}


def in_units(work, taken, one_unit):
    return row(work, f"{taken / one_unit:.3g} units ({taken * 1e3:,.0f} ms)")


def faster(work, taken, rival, rival_taken):
    return row(work, f"{rival_taken / taken:.3g}× faster than {rival} ({taken * 1e3:,.0f} ms)")
