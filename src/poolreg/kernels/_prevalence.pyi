from poolreg._typing import Bools, Floats, Ints

def estimate(
    cells: Floats, starts: Ints, method: int, interval: int, z: float, settings: tuple[int, int], /
) -> Floats: ...
def gather(
    strata: Ints,
    n_strata: int,
    sizes: Ints,
    frequencies: Floats,
    results: Bools,
    assays: Ints,
    rates: Floats,
    settings: tuple[int, int],
    /,
) -> tuple[Floats, Ints]: ...
def evaluate(
    cells: Floats, starts: Ints, strata: Ints, logits: Floats, settings: tuple[int, int], /
) -> Floats: ...
def maximum(cells: Floats, starts: Ints, settings: tuple[int, int], /) -> Floats: ...
