"""The strata that were tested in master pools alone, whatever was done in the others."""

from typing import NamedTuple

import numpy as np

from poolreg._typing import Bools, Floats
from poolreg.data._pooled import PooledData, evidence_of
from poolreg.likelihood.prevalence._cells import Cells
from poolreg.likelihood.prevalence._strata import Strata


class MasterPools(NamedTuple):
    """Strata with no retest, no overlap, no dilution and no pool shared with another stratum.

    A retest in one stratum must not change the method of another, so these keep their own.
    """

    cells: Cells  # of these strata alone
    known: Bools  # by stratum: it is one of them, and the accuracy of its assays is known
    uncertain: Bools  # it is one of them, and `cells` takes an uncertain accuracy as known


def find_master_pools(data: PooledData, strata: Strata, accuracy: Floats) -> MasterPools | None:
    """Those strata, at these values of any estimated accuracy; or None if there are none."""
    evidence = evidence_of(data)
    tests = evidence.tests
    count = len(strata)
    rates = evidence.accuracy(accuracy)[:, 0]
    usable = rates.sum(axis=1) > 1  # not a dilution assay's NaN, nor a fit worse than chance
    # An assay is estimated if its accuracy is blank whenever the parameters are.
    estimated = np.isnan(evidence.accuracy(np.full(len(accuracy), np.nan)).sum(axis=(1, 2)))

    of_test, of_member = strata.of_unit[tests.a_member], strata.of_unit[tests.member]
    tested_again = tests.depth[tests.member] > 1
    mixes_strata = np.bincount(tests.test, of_member != of_test[tests.test]) > 0
    unsuitable = tested_again | (mixes_strata | ~usable[tests.assay])[tests.test]
    chosen = (strata.n_tests > 0) & (np.bincount(of_member, unsuitable, count) == 0)
    if not chosen.any():
        return None
    uncertain = np.bincount(of_test, estimated[tests.assay], count) > 0
    cells = Cells(data, strata, tests.assay, rates, chosen[of_test])
    return MasterPools(cells, chosen & ~uncertain, chosen & uncertain)
