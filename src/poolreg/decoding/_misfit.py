"""Results that hardly fit the design, as when they were entered in another order."""

import numpy as np
from scipy import special

from poolreg._errors import warn
from poolreg._typing import Floats
from poolreg.data._pooled import PooledData, evidence_of, records_of

LEVEL, EXCESS = 0.005, 1.5  # a large study shows any small excess, which does the calls no harm


def check_explained(data: PooledData, posterior: Floats, accuracy: Floats) -> None:
    """Warns of many more false results than the assay would give, on one plate or in all.

    A pool holds a positive with a probability between its members' largest posterior and their
    sum. That gives a low count of the false results, which is set against Poisson's tail.
    """
    evidence = evidence_of(data)
    tests = evidence.tests
    if tests.depth.max() <= 1:  # no result can contradict another
        return
    positive, largest = tests.result[:, 0] == 1, np.zeros(len(tests))
    np.maximum.at(largest, tests.test, posterior[tests.member])
    false = np.where(positive, 1 - np.bincount(tests.test, posterior[tests.member]), largest).clip(
        0
    )
    if_clear, if_not = np.exp(evidence.log_chances(accuracy)).T
    if_false, if_true = np.where(positive, [if_clear, if_not], [if_not, if_clear])
    chance = false * if_false + (1 - false) * (1 - if_true)
    block = np.unique(evidence.plan.blocks()[tests.a_member], return_inverse=True)[1]
    found, expected = (np.r_[np.bincount(block, each), each.sum()] for each in (false, chance))
    tail = np.where(found > EXCESS * expected.clip(1), special.gammainc(found, expected), 1)
    tail[:-1] *= len(tail) - 1
    if tail[worst := int(tail.argmin())] < LEVEL:
        where = ""
        if 2 < len(tail) > worst + 1:
            row = int(tests.member[block[tests.test] == worst].min())
            where = f" on the plate of {records_of(data).table.where(row)}"
        warn(
            f"The results hardly fit the design: about {found[worst]:,.0f} tests{where} would have "
            f"to be wrong, where the assay's accuracy gives {expected[worst]:,.1f}. Check that the "
            "results are in the design's order, and then the accuracy and the risk. Until then, do "
            "not rely on the calls."
        )
