import numpy as np
import pandas as pd

import poolreg as pr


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
