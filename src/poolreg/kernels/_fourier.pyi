from collections.abc import Callable
from typing import Any

from poolreg._typing import Floats

def exceedance(
    negatives: Floats,
    positives: Floats,
    pool_size: int,
    thresholds: Floats,
    cutoffs: Floats,
    laplace: bool,
    scale: float,
    error_ratio: Callable[[Floats], Any] | None,
    settings: tuple[int, int],
    /,
) -> Floats: ...
