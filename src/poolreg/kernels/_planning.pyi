from collections.abc import Callable, Sequence

from poolreg._typing import Floats, Ints

def splitting(
    risk: Floats,
    people: Ints,
    sizes: Sequence[Sequence[int]],
    confirms: bool,
    most: int,
    chances: Callable[[int, int], Floats],
    settings: tuple[int, int],
    /,
) -> Floats: ...
def grids(
    risk: Floats,
    people: Ints,
    shapes: Sequence[tuple[int, int]],
    chances: Callable[[int, int], Floats],
    settings: tuple[int, int],
    /,
) -> Floats: ...
def best_pools(risk: Floats, chances: Floats, settings: tuple[int, int], /) -> Ints: ...
