import numpy as np

import poolreg as pr

from .population import ASSAY, FORMULA, population


def dorfman_records(frame, risk, pool_size, assay, rng):
    """Each person's pool, its result, their retest and their diagnosis."""
    infected = rng.random(len(frame)) < np.asarray(risk)
    pool = rng.permutation(len(frame)) // pool_size

    def test(truth):
        return rng.random(len(truth)) < np.where(truth, assay.sensitivity, 1 - assay.specificity)

    result, retest = test(np.bincount(pool, infected) > 0)[pool], test(infected)
    return frame.assign(
        pool=pool, result=result, retest=np.where(result, retest, np.nan), diagnosis=result & retest
    )


def kept(records, what, pool_size, assay):
    if what == "everything":
        return pr.PooledData.from_individuals(
            records, pool="pool", result="result", retest="retest", assay=assay
        )
    known = {"pool": "pool"} if what == "with membership" else {"pool_size": pool_size}
    return pr.PooledData.from_diagnoses(records, diagnosis="diagnosis", assay=assay, **known)


class Diagnoses:
    params = [[3000, 100_000, 1_000_000], ["diagnoses only", "with membership"]]
    param_names = ["people", "kept"]

    def setup(self, people, what):
        frame = population(people)
        records = dorfman_records(frame, frame.risk, 5, ASSAY, np.random.default_rng(1))
        self.data = kept(records, what, 5, ASSAY)

    def time_fit(self, people, what):
        pr.glm(FORMULA, self.data)

    def peakmem_fit(self, people, what):
        pr.glm(FORMULA, self.data)
