import numpy as np

import poolreg as pr

ASSAY = pr.Assay(0.95, 0.98)


def risks(people):
    return np.random.default_rng(0).beta(0.5, 20, people)


class Best:
    params = [2, 3, 4]
    param_names = ["stages"]

    def time_search(self, stages):
        pr.planning.best(0.01, assay=ASSAY, max_stages=stages)

    def peakmem_search(self, stages):
        self.time_search(stages)


class Assign:
    params = [10_000, 100_000, 1_000_000]
    param_names = ["people"]

    def setup(self, people):
        self.risk = risks(people)

    def time_assign(self, people):
        pr.planning.assign(self.risk, assay=ASSAY)

    def peakmem_assign(self, people):
        pr.planning.assign(self.risk, assay=ASSAY)
