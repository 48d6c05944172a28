from poolreg._typing import Floats, Ints

def estimate(
    cells: Floats, starts: Ints, method: int, interval: int, z: float, settings: tuple[int, int], /
) -> Floats: ...
