from collections.abc import Sequence
from typing import TypeAlias

from poolreg._typing import Floats
from poolreg.kernels._evidence import Plan, _Evaluation, _Outcomes

_Copula: TypeAlias = tuple[int, float, float, float]

def regress(
    plan: Plan,
    outcomes: _Outcomes,
    margins: Sequence[tuple[Floats, Floats, Floats | None, int, Floats | None]],
    copula: _Copula,
    thinning: int,
    settings: tuple[int, int],
    /,
) -> _Evaluation: ...
def tabulate(
    copula: _Copula, log_risks: Floats, settings: tuple[int, int], /
) -> tuple[Floats, Floats]: ...
