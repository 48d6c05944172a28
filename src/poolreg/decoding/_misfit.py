"""Results that hardly fit the design, as when they were entered in another order."""

import numpy as np
from scipy import special

from poolreg._errors import warn
from poolreg._typing import Floats
from poolreg.data._pooled import PooledData, evidence_of, records_of

LEVEL = 0.005  # of the test; low, so that sound results seldom get the warning
# The false results must also be this many times those expected. A large study would show any small
# excess, which does the calls no harm.
EXCESS = 1.5


def check_explained(data: PooledData, posterior: Floats, accuracy: Floats) -> None:
    """Warns of many more false results than the assay would give, on one plate or in all.

    A pool holds a positive with a probability between its members' largest posterior and their
    sum. That gives a low count of the false results, which is set against Poisson's tail.
    """
    evidence = evidence_of(data)
    tests = evidence.tests
    if tests.depth.max() <= 1:  # no result can contradict another
        return
    positive = tests.result[:, 0] == 1
    largest = np.zeros(len(tests))
    np.maximum.at(largest, tests.test, posterior[tests.member])
    total = np.bincount(tests.test, posterior[tests.member])
    false = np.where(positive, 1 - total, largest).clip(0)  # at most the chance that it is false
    if_clear, if_not = np.exp(evidence.log_chances(accuracy)).T
    if_false, if_true = np.where(positive, [if_clear, if_not], [if_not, if_clear])
    chance = false * if_false + (1 - false) * (1 - if_true)
    block = np.unique(evidence.plan.blocks()[tests.a_member], return_inverse=True)[1]
    # These have an entry for each block, and a last one for all blocks together.
    n_false, expected = (np.r_[np.bincount(block, each), each.sum()] for each in (false, chance))
    tail = np.where(n_false > EXCESS * expected.clip(1), special.gammainc(n_false, expected), 1)
    n_blocks = len(tail) - 1
    tail[:-1] *= n_blocks  # Bonferroni's correction
    if tail[worst := int(tail.argmin())] < LEVEL:
        where = ""
        if n_blocks > 1 and worst < n_blocks:
            row = int(tests.member[block[tests.test] == worst].min())
            where = f" on the plate of {records_of(data).table.where(row)}"
        warn(
            f"The results hardly fit the design: about {n_false[worst]:,.0f} tests{where} would "
            f"have to be wrong, where the assay's accuracy gives {expected[worst]:,.1f}. Check "
            "that the results are in the design's order, and then the accuracy and the risk. Until "
            "then, do not rely on the calls."
        )
