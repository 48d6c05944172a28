import numpy as np

import poolreg as pr

ASSAY = pr.Assay(0.95, 0.99)


def plates(count, positives):
    """384 specimens in 6 random pools of 48 each, with so many positives on each plate."""
    rng = np.random.default_rng(0)
    design = (rng.random((48, 384)).argsort(axis=0) < 6).astype(int)
    infected = (rng.random((count, 384)).argsort(axis=1) < positives) @ design.T > 0
    results = rng.random(infected.shape) < np.where(infected, 0.95, 0.01)
    return design, results, {"x": rng.normal(size=count * 384)}


def decode(records):
    return pr.decode(pr.PooledData.from_matrix(*records, assay=ASSAY), 0.01)


def fit(records):
    return pr.glm("~ x", pr.PooledData.from_matrix(*records, assay=ASSAY))


class Decode:
    params = [2, 4, 8]
    param_names = ["positives"]

    def setup(self, positives):
        self.records = plates(1, positives)

    def time_decode(self, positives):
        decode(self.records)

    def peakmem_decode(self, positives):
        decode(self.records)


class WideGLM:
    params = [10, 100, 300]
    param_names = ["plates"]

    def setup(self, count):
        self.records = plates(count, 4)

    def time_glm(self, count):
        fit(self.records)

    def peakmem_glm(self, count):
        fit(self.records)
