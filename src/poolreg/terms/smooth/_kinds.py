"""The kinds of penalised term that a formula may have.

To add one, write a function that makes a `Basis`, and give it a row of KINDS. It then takes by=,
and is centred, fitted and plotted like the others. Each covariate needs three distinct values.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from poolreg._typing import Floats
from poolreg.terms.smooth._basis import Basis
from poolreg.terms.smooth._curve import Curve
from poolreg.terms.smooth._cycle import Cycle
from poolreg.terms.smooth._surface import Surface
from poolreg.terms.smooth._tensor import Tensor

Sizes = Sequence[int]  # k, by axis
Periods = Sequence[float | None]


class Kind(NamedTuple):
    # Makes the basis from the tested rows' covariates, and the options.
    place: Callable[[Sequence[Floats], Sizes, Periods], Basis]
    default_k: int
    least_k: int  # which leaves one curved column beside the constant and the straight ones
    most_k: int
    n_axes: int = 1  # that have their own k and period
    takes_period: bool = False
    is_map: bool = False  # its two covariates are coordinates on one scale


def _curve(x: Sequence[Floats], sizes: Sizes, periods: Periods, axis: int = 0) -> Curve | Cycle:
    period = periods[axis]
    return Curve.place(x[axis], sizes[axis]) if period is None else Cycle.place(period, sizes[axis])


def _surface(x: Sequence[Floats], sizes: Sizes, periods: Periods) -> Surface:
    return Surface.place(x, sizes[0])


def _tensor(x: Sequence[Floats], sizes: Sizes, periods: Periods) -> Tensor:
    return Tensor(tuple(_curve(x, sizes, periods, axis) for axis in range(len(x))))


# By the function's name in a formula, and its number of covariates.
KINDS = {
    ("s", 1): Kind(_curve, default_k=30, least_k=3, most_k=200, takes_period=True),
    ("s", 2): Kind(_surface, default_k=50, least_k=4, most_k=500, is_map=True),
    ("te", 2): Kind(_tensor, default_k=8, least_k=3, most_k=40, n_axes=2, takes_period=True),
}
FUNCTIONS = {function for function, _ in KINDS}
