from functools import partial

import numpy as np
import pandas as pd

import poolreg as pr
from poolreg.kernels._moments import KERNELS, ascending, kernel_moments

from .population import pooled, population

GRID = pd.DataFrame({"x1": np.linspace(-3, 3, 401)})
SEMIPARAMETRIC = {
    "Partly linear": partial(pr.local_polynomial, "~ x1", linear="~ x2 + x3"),
    "Single index on results": partial(pr.single_index, "~ x1 + x2 + x3"),
}


def readings(n):
    """A symmetric curve in three covariates, read in pools of 5."""
    frame = population(n).assign(pool=np.arange(n) // 5)
    index = frame[["x1", "x2", "x3"]] @ [0.5, 0.5, np.sqrt(0.5)]
    level = index**2 / 4 + np.random.default_rng(1).normal(0, 0.5, n)
    frame["reading"] = level.groupby(frame.pool).transform("mean")
    return pr.PooledData.from_measurements(frame, pool="pool", measurement="reading")


def surface(n):
    data = pooled(population(n), pr.protocols.MasterPool(5))
    return pr.local_polynomial("~ x1 + x2", data, bandwidth=0.6)


class KernelEngine:
    params = [[10_000, 100_000, 1_000_000], list(KERNELS)]
    param_names = ["people", "kernel"]

    def setup(self, people, kernel):
        frame = population(people)
        self.sample = frame.x1.to_numpy(), frame.y.to_numpy()
        self.pool = np.arange(people) // 5

    def time_grid(self, people, kernel):
        kernel_moments(*self.sample, GRID.x1, bandwidth=0.1, kernel=kernel)

    def peakmem_grid(self, people, kernel):
        self.time_grid(people, kernel)

    def time_leave_pools_out(self, people, kernel):
        kernel_moments(*self.sample, bandwidth=0.1, kernel=kernel, pool=self.pool)


class LocalPolynomial:
    params = [[10_000, 100_000, 1_000_000], ["plugin", "local-plugin", "cv"]]
    param_names = ["people", "bandwidth"]

    def setup(self, people, bandwidth):
        self.data = pooled(population(people), pr.protocols.MasterPool(5))

    def time_curve(self, people, bandwidth):
        pr.local_polynomial("~ x1", self.data, bandwidth=bandwidth).predict(GRID)

    def peakmem_curve(self, people, bandwidth):
        pr.local_polynomial("~ x1", self.data, bandwidth=bandwidth).predict(GRID)


class Surface:
    params = [10_000, 30_000, 100_000]
    param_names = ["people"]

    def setup(self, people):
        self.fit = surface(people)

    def time_predict_everyone(self, people):
        self.fit.predict()

    def peakmem_predict_everyone(self, people):
        self.fit.predict()


class Sort:
    params = [[5000, 1_000_000], ["normal", "lognormal", "poisson"]]
    param_names = ["values", "distribution"]

    def setup(self, values, distribution):
        self.x = getattr(np.random.default_rng(0), distribution)(size=values).astype(float)

    def time_ascending(self, values, distribution):
        ascending(self.x)

    def peakmem_ascending(self, values, distribution):
        ascending(self.x)


class SingleIndex:
    params = [5000, 15_000, 50_000]
    param_names = ["people"]

    def setup(self, people):
        self.data = readings(people)

    def time_fit(self, people):
        pr.single_index("~ x1 + x2 + x3", self.data)

    def peakmem_fit(self, people):
        pr.single_index("~ x1 + x2 + x3", self.data)


class Semiparametric:
    params = [[10_000, 30_000, 100_000], list(SEMIPARAMETRIC)]
    param_names = ["people", "model"]

    def setup(self, people, model):
        self.data = pooled(population(people), pr.protocols.MasterPool(5))

    def time_fit(self, people, model):
        SEMIPARAMETRIC[model](self.data)

    def peakmem_fit(self, people, model):
        self.time_fit(people, model)
