import numpy as np

import poolreg as pr

from .infections import screening
from .population import FORMULA


class Multiplex:
    params = [[3000, 20_000, 100_000], [2, 3, 4]]
    param_names = ["people", "infections"]
    timeout = 300

    def setup(self, people, infections):
        self.data = screening(people, infections, 4, np.random.default_rng(0))[0]

    def time_fit(self, people, infections):
        pr.multiplex_glm(FORMULA, self.data)

    def peakmem_fit(self, people, infections):
        pr.multiplex_glm(FORMULA, self.data)


class Copulas:
    params = ["independence", "gumbel", "clayton", "frank", "gaussian"]
    param_names = ["copula"]

    def setup(self, copula):
        self.data = screening(10_000, 2, 4, np.random.default_rng(0))[0]

    def time_fit(self, copula):
        pr.multiplex_glm(FORMULA, self.data, copula=copula)


class Selection:
    params = [[2, 4], ["bic", "eric"]]
    param_names = ["infections", "criterion"]

    def setup(self, infections, criterion):
        data = screening(3000, infections, 4, np.random.default_rng(0))[0]
        self.fit = pr.multiplex_glm(FORMULA, data)

    def time_select(self, infections, criterion):
        self.fit.select(criterion)
