from collections.abc import Sequence
from typing import TypeAlias

from poolreg._typing import Floats, Ints

_Outcomes: TypeAlias = tuple[Floats, Floats | None, Floats | None]
_Evaluation: TypeAlias = tuple[float, Floats, Floats, Floats]

max_width: int
max_parameters: int

class Plan:
    def __init__(
        self,
        n_individuals: int,
        test: Ints,
        member: Ints,
        outcome: Ints,
        n_outcomes: int,
        infections: int,
        frequency: Floats | None,
        /,
        log_probability: Floats | None = None,
        limit: int = ...,
        settings: tuple[int, int] = ...,
    ) -> None: ...
    def draw(
        self,
        outcomes: _Outcomes,
        log_odds: Floats,
        size: Floats,
        seed: int,
        settings: tuple[int, int],
        /,
    ) -> Plan: ...
    def run_chains(
        self,
        outcomes: _Outcomes,
        log_odds: Floats,
        steps: Floats,
        seed: int,
        n_runs: int,
        settings: tuple[int, int],
        /,
    ) -> tuple[Floats, Floats]: ...
    def sampled(self) -> tuple[Ints, int]: ...
    @property
    def table(self) -> int: ...
    @property
    def n_tested(self) -> int: ...
    @property
    def order(self) -> Ints: ...
    @property
    def width(self) -> int: ...
    def counting_table(self) -> int: ...
    def blocks(self) -> Ints: ...

class Shuffle:
    def __init__(self, rows: Ints, n_rows: int, /) -> None: ...

def weigh(
    plan: Plan,
    outcomes: _Outcomes,
    log_weight: Floats,
    direction: Floats | None,
    settings: tuple[int, int],
    /,
) -> tuple[_Evaluation, Floats]: ...
def weigh_blocks(
    plan: Plan, outcomes: _Outcomes, log_weight: Floats, settings: tuple[int, int], /
) -> tuple[Floats, Floats]: ...
def gradient(
    plan: Plan,
    outcomes: _Outcomes,
    dense: Floats,
    bands: Sequence[tuple[int, Ints, Floats | None]],
    coefficient: Floats,
    offset: Floats | None,
    multiplicity: Floats | None,
    link: int,
    terms: Floats | None,
    settings: tuple[int, int],
    /,
) -> tuple[float, Floats, Floats]: ...
def regress(
    plan: Plan,
    outcomes: _Outcomes,
    dense: Floats,
    bands: Sequence[tuple[int, Ints, Floats | None]],
    coefficient: Floats,
    offset: Floats | None,
    multiplicity: Floats | None,
    link: int,
    terms: Floats | None,
    by_position: bool,
    thinning: int,
    settings: tuple[int, int],
    pairs: tuple[int, Ints, Ints] | None,
    grouping: tuple[int, Ints, Floats | None, Floats | None] | None,
    /,
) -> tuple[_Evaluation, Floats, Floats, Floats]: ...
def products(
    dense: Floats,
    bands: Sequence[tuple[int, Ints, Floats | None]],
    weights: Floats,
    settings: tuple[int, int],
    /,
) -> Floats: ...
def link_terms(link: int, eta: Floats, settings: tuple[int, int], /) -> Floats: ...
def number(labels: Ints, /) -> tuple[Ints, Ints]: ...
def gather(
    shuffle: Shuffle,
    columns: Sequence[Floats | None],
    centres: Floats,
    scales: Floats,
    settings: tuple[int, int],
    /,
) -> tuple[Floats, Floats]: ...
