"""Rank the members of a positive pool for retesting, with NumPy and poolreg.kernels alone."""

import sys

import numpy as np

from poolreg import kernels

risk = np.array([0.01, 0.20, 0.05])
# One test of all three. It was positive: 2% likely if the pool is clear, and 95% if not.
found = kernels.evidence(np.c_[1 - risk, risk], [0, 0, 0], [0, 1, 2], [[0.02, 0.95]])
print("retest in the order", np.argsort(-found.posterior))

clear = np.prod(1 - risk)
np.testing.assert_allclose(found.posterior, 0.95 * risk / (0.02 * clear + 0.95 * (1 - clear)))
assert not {"pandas", "formulaic", "scipy"} & set(sys.modules)
