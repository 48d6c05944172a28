import numpy as np

import poolreg as pr
from poolreg import kernels

from .population import pooled, population


def spline_problem(points):
    rng = np.random.default_rng(0)
    x = np.unique(rng.random(points))
    return x, np.sin(9 * x) + rng.normal(size=len(x)), rng.uniform(0.5, 2, len(x))


def curved(people):
    """Master pools of 5, with a risk that rises and falls in x1."""
    frame = population(people)
    risk = 1 / (1 + np.exp(2.65 - 0.8 * np.sin(2 * frame.x1)))
    frame["y"] = (np.random.default_rng(3).random(people) < risk).astype(float)
    return pooled(frame, pr.protocols.MasterPool(5))


class Spline:
    params = [10_000, 100_000, 1_000_000]
    param_names = ["points"]

    def setup(self, points):
        self.problem = spline_problem(points)

    def time_smooth(self, points):
        kernels.smoothing_spline(*self.problem, 0.01)

    def peakmem_smooth(self, points):
        kernels.smoothing_spline(*self.problem, 0.01)


class GAM:
    params = [[10_000, 100_000, 1_000_000], ["s(x1)", "s(x1, knots='all')"]]
    param_names = ["people", "term"]
    timeout = 300

    def setup(self, people, term):
        self.data = curved(people)

    def time_fit(self, people, term):
        pr.gam(f"~ {term}", self.data)

    def peakmem_fit(self, people, term):
        pr.gam(f"~ {term}", self.data)


class Terms:
    params = [["s(x1, by=C(x2 > 0))", "s(x1, x2)", "te(x1, x2)", "s(x1, period=3.14)"]]
    param_names = ["term"]

    def setup(self, term):
        self.data = curved(50_000)

    def time_gam(self, term):
        pr.gam(f"~ {term}", self.data)

    def peakmem_gam(self, term):
        pr.gam(f"~ {term}", self.data)
