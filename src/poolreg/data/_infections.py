"""One infection's share of records that have several."""

from dataclasses import replace

import numpy as np
import pandas as pd

from poolreg._typing import Bools
from poolreg.data._assay import AnyAssay, Assay
from poolreg.data._pooled import PooledData, records_of
from poolreg.data._records import Stage, Tests


def one_infection(data: PooledData, k: int) -> tuple[PooledData, int]:
    """The data for infection `k` alone, and the number of its results that were set aside.

    Those are retests within a pool that was negative for it. They were run because of another
    infection, so if the two go together they are not a fair sample.
    """
    records = records_of(data)
    tests = records.tests
    set_aside = _within_negative(tests, k) & (tests.result[:, k] >= 0)
    result = np.where(set_aside, -1, tests.result[:, k]).astype(np.int8)[:, None]
    assays = {
        label: _for_infection(assay, k, len(records.infections))
        for label, assay in tests.assays.items()
    }
    stage = Stage(tests.test, tests.member, result, tests.assay, "the result of", tests.name)
    roster = records.roster and replace(records.roster, result=records.roster.result[:, [k]])
    tests_alone = Tests.collect(tests.n_units, [stage], assays, tests.alike)
    alone = replace(records, tests=tests_alone, infections=(records.infections[k],), roster=roster)
    return PooledData(alone), int(set_aside.sum())


def _for_infection(assay: AnyAssay, k: int, infections: int) -> AnyAssay:
    assert isinstance(assay, Assay)  # no other kind takes several infections
    specificity, sensitivity = assay._rates(infections)[k]
    return Assay(sensitivity, specificity)


def _within_negative(tests: Tests, k: int) -> Bools:
    """Tests whose members were all in one larger test that was negative."""
    within = np.zeros(len(tests), bool)
    if tests.depth.max() > 1:
        pairs = pd.DataFrame({"test": tests.test, "member": tests.member})
        negative = pairs[tests.result[tests.test, k] == 0].rename(columns={"test": "outer"})
        shared = pairs.merge(negative).value_counts(["test", "outer"]).reset_index()
        test, outer, count = shared.to_numpy(np.int64).T
        within[test[(count == tests.size[test]) & (count < tests.size[outer])]] = True
    return within
