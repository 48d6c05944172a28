import numpy as np
import pandas as pd
from scipy import special, stats

import poolreg as pr
from poolreg import kernels


def readings(status, rng):
    """Delaigle and Hall's biomarker, for pools along the last axis."""
    level = np.where(status, rng.normal(1, 0.2, status.shape), rng.normal(0.1, 0.02, status.shape))
    return level.mean(axis=-1) + rng.normal(0, 0.01, status.shape[:-1])


def training(rng):
    return readings(np.repeat([[[0]], [[1]]], 200, axis=1), rng)


def measured(x, risk, size, rng):
    status = (rng.random(len(x)) < risk).reshape(-1, size)
    pool = np.arange(len(x)) // size
    return pd.DataFrame({"x": x, "pool": pool, "reading": readings(status, rng)[pool]})


def study(pools):
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.75, 10 * pools)
    return measured(x, special.expit(2 * x - 3), 10, rng), training(rng)


def diluted(frame, samples):
    assay = pr.BiomarkerAssay(*samples, error=stats.norm(0, 0.01))
    return pr.PooledData.from_measurements(frame, pool="pool", measurement="reading", assay=assay)


class Fourier:
    params = [5, 20, 100]
    param_names = ["pool_size"]

    def setup(self, size):
        grids = np.linspace(0.1, 1, 50), np.linspace(70, 700, 10)
        self.arguments = *training(np.random.default_rng(0)), size, *grids

    def time_exceedance(self, size):
        kernels.pool_exceedance(*self.arguments, scale=0.01)

    def peakmem_exceedance(self, size):
        kernels.pool_exceedance(*self.arguments, scale=0.01)


class Dilution:
    params = [[1000, 10_000, 100_000], ["glm", "local_polynomial"]]
    param_names = ["pools", "estimator"]

    def setup(self, pools, estimator):
        self.study = study(pools)

    def time_whole_fit(self, pools, estimator):
        getattr(pr, estimator)("~ x", diluted(*self.study))

    def peakmem_whole_fit(self, pools, estimator):
        getattr(pr, estimator)("~ x", diluted(*self.study))
