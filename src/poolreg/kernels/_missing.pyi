from collections.abc import Sequence

from poolreg._typing import Floats, Ints

max_parameters: int

def integrate(
    layout: tuple[Sequence[tuple[int, int, int]], Ints, Ints, Ints],
    parameters: Floats,
    link: int,
    columns: Floats,
    log_weight: Floats,
    terms: Floats | None,
    posterior: Floats | None,
    settings: tuple[int, int],
    /,
) -> tuple[Floats, Floats, Floats, Floats]: ...
