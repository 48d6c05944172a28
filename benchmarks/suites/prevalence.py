import numpy as np
import pandas as pd

import poolreg as pr
from poolreg.simulation._example import mosquito_export


def traps(strata):
    """Ten pools of up to 50 in each stratum."""
    rng = np.random.default_rng(0)
    size = rng.integers(1, 51, 10 * strata)
    frame = pd.DataFrame({"trap": rng.permutation(10 * strata) // 10, "size": size})
    frame["result"] = rng.random(len(size)) < 1 - 0.995**size
    return pr.PooledData.from_pools(frame, size="size", result="result")


class Prevalence:
    params = [1000, 10_000, 100_000]
    param_names = ["strata"]
    timeout = 300

    def setup(self, strata):
        self.data = traps(strata)

    def time_by_stratum(self, strata):
        pr.prevalence(self.data, by="trap")

    def peakmem_by_stratum(self, strata):
        pr.prevalence(self.data, by="trap")


class Surveillance:
    params = [1, 10]
    param_names = ["seasons"]
    by = ["epiyear(Collected)", "epiweek(Collected)"]

    def setup(self, seasons):
        export = mosquito_export(range(2015, 2015 + seasons))
        self.data = pr.PooledData.from_pools(export, size="Count", result="WNV")

    def time_difference(self, seasons):
        pr.prevalence_difference(self.data, "Area", by=self.by)

    def time_vector_index(self, seasons):
        pr.vector_index(self.data, species="Species", trap_night=["Trap", "Collected"], by=self.by)

    def peakmem_vector_index(self, seasons):
        self.time_vector_index(seasons)
