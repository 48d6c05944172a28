from poolreg._typing import Floats, Ints

def moments(
    x: Floats,
    weights: Floats | None,
    responses: Floats,
    pool: Ints | None,
    at: Floats,
    left_out: Ints | None,
    bandwidth: float,
    degree: int,
    kernel: int,
    settings: tuple[int, int],
    /,
) -> Floats: ...
def surface_moments(
    x: Floats,
    weights: Floats | None,
    responses: Floats,
    pool: Ints | None,
    at: Floats,
    left_out: Ints | None,
    bandwidth: Floats,
    degree: int,
    kernel: int,
    settings: tuple[int, int],
    /,
) -> Floats: ...
def solve(
    sums: Floats,
    entry: Ints,
    size: Floats,
    n_responses: int,
    one_person: float,
    settings: tuple[int, int],
    /,
) -> tuple[Floats, Floats]: ...
def index_criterion(
    index: Floats,
    start: Ints,
    response: Floats,
    total: Floats,
    variance: Floats,
    leave_out: bool,
    with_gradient: bool,
    settings: tuple[int, int],
    /,
) -> tuple[float, Floats]: ...
def ascending(x: Floats, settings: tuple[int, int], /) -> tuple[Ints, Floats]: ...
