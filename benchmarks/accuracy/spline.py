"""The spline kernel on 1,000,000 uniform random points, against Reinsch's method in 70 digits."""

import numpy as np

from benchmarks.suites.curves import spline_problem
from poolreg import kernels
from tests.oracles.spline import reinsch


def rows():
    problem = spline_problem(1_000_000)
    for penalty in 1e-24, 1e-12, 1e-2, 1e10:
        found = kernels.smoothing_spline_details(*problem, penalty)
        yield {
            "Penalty": penalty,
            "Degrees of freedom": f"{found.leverages.sum():,.0f}",
            "Largest error": np.abs(found.values - reinsch(*problem, penalty)).max(),
        }
