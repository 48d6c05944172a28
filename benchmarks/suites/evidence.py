import numpy as np

from poolreg import kernels


class Evidence:
    params = [10_000, 100_000, 1_000_000]
    param_names = ["people"]

    def setup(self, people):
        rng = np.random.default_rng(0)
        member = np.arange(people)
        tables = rng.random((people, 2)), rng.random((people // 5, 2))
        self.arguments = tables[0], member // 5, member, tables[1], rng.normal(size=(people, 6))

    def time_evidence(self, people):
        kernels.evidence(*self.arguments)

    def peakmem_evidence(self, people):
        kernels.evidence(*self.arguments)
