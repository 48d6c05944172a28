"""Build with `cythonize -i downstream.pyx`. Each result equals the NumPy function's."""

import downstream
import numpy as np
from numpy.testing import assert_allclose, assert_raises

from poolreg import kernels

x, y = np.random.default_rng(0).random((2, 50))
assert_allclose(downstream.smooth(x, y, 0.01), kernels.smoothing_spline(x, y, None, 0.01))
assert_raises(ValueError, downstream.smooth, x, y, -1.0)

tests = np.c_[1 - x, x], np.arange(50) // 5, np.arange(50), y[:20].reshape(10, 2)
status, posterior = downstream.posterior(*tests)
assert status == 0 and downstream.posterior(tests[0], tests[1] + 1, *tests[2:])[0] == 1
assert_allclose(posterior, kernels.evidence(*tests).posterior)

mean = kernels.kernel_moments(x, y, [0.5], bandwidth=0.1, degree=0).derivatives.item()
assert_allclose(downstream.local_mean(x, y, 0.5, 0.1), (0, mean))

status, above = downstream.pairs_above(x, y + 1, 1.0, 0.1)
table = kernels.pool_exceedance(x, y + 1, 2, [1.0], [100], error="laplace", scale=0.1)
assert status == 0
assert_allclose(above, table[0, 0])
print("the Cython API agrees with the NumPy functions")
