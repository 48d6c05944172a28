"""One root for each stratum, found together, in the logit of prevalence."""

from collections.abc import Callable

import numpy as np

from poolreg._typing import Bools, Floats, Ints

LOWEST, HIGHEST = -40.0, 30.0  # a root beyond these is a prevalence of 0 or 1

# Steps outwards grow slowly while they are moderate, so as not to pass the nearest root. Shorter
# and longer ones grow fast.
FIRST_STEP, LONG_STEP = 0.4, 2
SLOW_GROWTH, FAST_GROWTH = 1.5, 3

TOLERANCE = 1e-10  # of a bracket's width or the function's value: far below any printed digit
HALVE_AFTER = 8  # iterations, after which every other one halves the bracket
MAX_ITERATIONS = 200  # more than those halvings need to reach the tolerance


def nearest_root(
    function: Callable[[Floats], Floats], start: Floats, wanted: Bools, step: float = FIRST_STEP
) -> Floats:
    """Where a function that falls through zero does so, or ±infinity if it never does.

    The search moves outwards from `start`. Pools saturate at high prevalence, where scores turn
    back towards zero, so a bracket over the whole range could hold the wrong root or none.
    """
    a, at_a = start.copy(), function(start)
    b, at_b = a.copy(), at_a.copy()
    direction = np.sign(at_a)
    searching = wanted & (direction != 0)
    while searching.any():
        a[searching], at_a[searching] = b[searching], at_b[searching]
        b[searching] = np.clip(b + direction * step, LOWEST, HIGHEST)[searching]
        at_b = np.where(searching, function(b), at_b)
        searching &= (at_b * direction > 0) & (b > LOWEST) & (b < HIGHEST)
        step *= SLOW_GROWTH if FIRST_STEP <= step < LONG_STEP else FAST_GROWTH
    beyond = wanted & (at_b * direction > 0)

    # False position, with a halving now and then to guarantee progress. See Anderson and Björck,
    # "A new high order method of regula falsi type for computing a root of an equation".
    active = wanted & ~beyond & (at_b != 0)
    for iteration in range(MAX_ITERATIONS):
        if not active.any():
            break
        with np.errstate(all="ignore"):
            share = 0.5 if iteration > HALVE_AFTER and iteration % 2 else at_b / (at_b - at_a)
            c = np.where(active, b + share * (a - b), b)
            at_c = np.where(active, function(c), at_b)
            crossed = at_c * at_b < 0
            damping = 1 - at_c / at_b
            at_a = np.where(crossed, at_b, at_a * np.where(damping > 0, damping, 0.5))
        a = np.where(crossed, b, a)
        active &= (np.abs(c - a) > TOLERANCE) & (np.abs(at_c) > TOLERANCE)
        b, at_b = c, at_c
    return np.where(beyond, np.copysign(np.inf, direction), b)


def where_moved(function: Callable[[Ints, Floats], Floats]) -> Callable[[Floats], Floats]:
    """Turn a function of some positions and their arguments into a function of all the arguments.

    It evaluates only those that moved since its last call, as most roots are found long before the
    last.
    """
    last: list[Floats] = []

    def of_all(x: Floats) -> Floats:
        before, values = last or np.full((2, len(x)), np.nan)
        if len(moved := np.flatnonzero(x != before)):
            values[moved] = function(moved, x[moved])
        last[:] = x.copy(), values
        return values.copy()

    return of_all
