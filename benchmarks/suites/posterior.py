import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg.results._sampling import posterior_of

FORMULA = "~ a + b + c"
ASSAYS = {
    "known": pr.Assay(0.95, 0.995),
    "validated": pr.Assay(pr.Validated(95, 100), pr.Validated(398, 400)),
    "perfect study": pr.Assay(pr.Validated(95, 100), pr.Validated(100, 100)),
}


def survey(people, assay):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(people, 3)), columns=list("abc"))
    risk = special.expit(frame.a / 2 - 3)
    return pr.simulate(frame, risk, pr.protocols.MasterPool(5), assay=ASSAYS[assay], seed=0)


def log_posterior(data):
    fit = pr.glm(FORMULA, data, prior="weak")
    return posterior_of(fit)[0]


class Mode:
    params = [[5000, 1_000_000], ["known", "validated"]]
    param_names = ["people", "assay"]

    def setup(self, people, assay):
        self.data = survey(people, assay)
        self.posterior = log_posterior(self.data)

    def time_fit(self, people, assay):
        pr.glm(FORMULA, self.data, prior="weak")

    def peakmem_fit(self, people, assay):
        pr.glm(FORMULA, self.data, prior="weak")

    def time_gradient(self, people, assay):
        self.posterior(np.zeros(self.posterior.size))
