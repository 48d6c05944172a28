import numpy as np

import poolreg as pr

from .incomplete import MODELS, study
from .population import FORMULA, pooled, population


class Missing:
    params = [[2500, 25_000, 250_000], ["i", "v"], ["ignorable", "logistic"]]
    param_names = ["people", "model", "mechanism"]
    timeout = 300

    def setup(self, people, model, mechanism):
        self.data = study(MODELS[model], people, np.random.default_rng(0))

    def time_fit(self, people, model, mechanism):
        pr.glm_missing(MODELS[model].formula, self.data, mechanism=mechanism)

    def peakmem_fit(self, people, model, mechanism):
        pr.glm_missing(MODELS[model].formula, self.data, mechanism=mechanism)


class MissingTogether:
    params = [1, 2, 3]
    param_names = ["covariates"]

    def setup(self, covariates):
        frame = population(10_000)
        frame.iloc[:1000, :covariates] = np.nan
        self.data = pooled(frame, pr.protocols.Dorfman(5))

    def time_fit(self, covariates):
        pr.glm_missing(FORMULA, self.data)
