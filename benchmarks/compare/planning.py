"""The search over protocols, and pools from risks."""

from functools import partial

import numpy as np
import pandas as pd

import poolreg as pr
from benchmarks.compare._timing import in_units, row, seconds, unit
from benchmarks.suites.planning import ASSAY, risks


def rows():
    taken = seconds(partial(pr.planning.best, 0.01, assay=ASSAY))
    one = unit("~ risk", pd.DataFrame({"risk": risks(5000)}))
    yield in_units("The default search of 1,561 protocols; a unit is 5,000 rows", taken, one)
    risk = risks(1_000_000)
    taken = seconds(partial(pr.planning.assign, risk, assay=ASSAY))
    one = unit("~ risk", pd.DataFrame({"risk": risk}))
    yield in_units("`assign`, 1,000,000 people", taken, one)
    small, large = (
        seconds(partial(pr.planning.assign, np.sort(risk[:n]), assay=ASSAY))
        for n in (100_000, 1_000_000)
    )
    yield row("The same, already sorted", f"{large / small:.1f}× the time of 100,000")
