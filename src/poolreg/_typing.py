"""Names for array types."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Results: TypeAlias = NDArray[np.int8]  # 1 positive, 0 negative, -1 not tested
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
