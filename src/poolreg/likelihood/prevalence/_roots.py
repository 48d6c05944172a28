"""One root for each stratum, found together, in the logit of prevalence."""

from collections.abc import Callable

import numpy as np

from poolreg._typing import Bools, Floats, Ints

LOWEST, HIGHEST = -40.0, 30.0  # a root beyond these is a prevalence of 0 or 1


def nearest_root(
    function: Callable[[Floats], Floats], start: Floats, wanted: Bools, step: float = 0.4
) -> Floats:
    """Where a function that falls through zero does so, or ±infinity if it never does.

    The search moves outwards from `start`. Pools saturate at high prevalence, where scores turn
    back towards zero, so a bracket over the whole range could hold the wrong root or none.
    """
    a, at_a = start.copy(), function(start)
    b, at_b, direction = a.copy(), at_a.copy(), np.sign(at_a)
    searching = wanted & (direction != 0)
    while searching.any():
        a[searching], at_a[searching] = b[searching], at_b[searching]
        b[searching] = np.clip(b + direction * step, LOWEST, HIGHEST)[searching]
        at_b = np.where(searching, function(b), at_b)
        searching &= (at_b * direction > 0) & (b > LOWEST) & (b < HIGHEST)
        step *= 1.5 if 0.4 <= step < 2 else 3
    beyond = wanted & (at_b * direction > 0)

    # Anderson and Björck's false position, with a halving now and then to guarantee progress.
    active = wanted & ~beyond & (at_b != 0)
    for iteration in range(200):
        if not active.any():
            break
        with np.errstate(all="ignore"):
            share = 0.5 if iteration > 8 and iteration % 2 else at_b / (at_b - at_a)
            c = np.where(active, b + share * (a - b), b)
            at_c = np.where(active, function(c), at_b)
            crossed, damping = at_c * at_b < 0, 1 - at_c / at_b
            at_a = np.where(crossed, at_b, at_a * np.where(damping > 0, damping, 0.5))
        a = np.where(crossed, b, a)
        active &= (np.abs(c - a) > 1e-10) & (np.abs(at_c) > 1e-10)
        b, at_b = c, at_c
    return np.where(beyond, np.copysign(np.inf, direction), b)


def where_moved(function: Callable[[Ints, Floats], Floats]) -> Callable[[Floats], Floats]:
    """From a function of some places and their arguments, one of all, which redoes only what moved.

    Most roots are found long before the last.
    """
    last: list[Floats] = []

    def of_all(x: Floats) -> Floats:
        before, values = last or np.full((2, len(x)), np.nan)
        if len(moved := np.flatnonzero(x != before)):
            values[moved] = function(moved, x[moved])
        last[:] = x.copy(), values
        return values.copy()

    return of_all
