from poolreg._typing import Floats, Ints

def smooth(
    x: Floats,
    y: Floats,
    weights: Floats | None,
    penalty: float,
    full: bool,
    settings: tuple[int, int],
    /,
) -> tuple[Floats, Floats, Floats]: ...
def basis(sequence: Floats, x: Floats, settings: tuple[int, int], /) -> tuple[Ints, Floats]: ...
