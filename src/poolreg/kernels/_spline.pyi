from poolreg._typing import Floats

def smooth(
    x: Floats,
    y: Floats,
    weights: Floats | None,
    penalty: float,
    full: bool,
    settings: tuple[int, int],
    /,
) -> tuple[Floats, Floats, Floats]: ...
