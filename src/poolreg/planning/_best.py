"""The search over protocols, and its picture: the price in sensitivity of saving tests."""

from itertools import combinations, combinations_with_replacement, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poolreg._errors import DataError, listing, quote, warn
from poolreg._plotting import COLOURS, panels
from poolreg._typing import Bools, Floats
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.planning._evaluate import characteristics, read_assays
from poolreg.planning._inputs import chances, dilutes, number, read_risk, whole
from poolreg.simulation.protocols import (
    Array,
    Dorfman,
    Hierarchical,
    Individual,
    _Protocol,
    scheme_of,
)

COLUMNS = ["tests_per_person", "sensitivity", "specificity", "ppv", "npv"]
LEAST_FOUND = 2 / 3  # of the infections that individual testing finds
NEAR_TIE = 1.03  # a ratio of tests for each infection found, too small to count against a protocol
# Every hierarchy is listed, and their number grows as a power of the size, so both are limited.
MAX_STAGES, MAX_SIZE, MAX_SIZE_AT_MAX_STAGES = 4, 200, 100
# Sensitivities that are this near, and numbers of tests that agree to these digits, count as equal.
ROUNDING, DIGITS = 1e-12, 12


def best(
    risk: ArrayLike,
    *,
    assay: AnyAssay = PERFECT,
    retest_assay: AnyAssay | None = None,
    max_size: int = 40,
    max_stages: int = 3,
    min_sensitivity: float = 0,
) -> pd.DataFrame:
    """Rank individual testing, Dorfman pools, hierarchies and arrays by their expected tests.

    Parameters
    ----------
    risk, assay, retest_assay
        As for `evaluate`. With a BiomarkerAssay for pools, arrays are not candidates.
    max_size : int
        The most specimens in one test, up to 200 (100 with four stages). An array's rows and
        columns may each be this long.
    max_stages : int
        The most rounds of testing, from 1 to 4. Dorfman pools and arrays take two.
    min_sensitivity : float
        The least share of positive individuals that the whole protocol must find.

    Returns
    -------
    DataFrame
        A row per candidate within the limits, fewest tests first: `protocol`, which `simulate`
        takes, and the members of `evaluate`'s result. A warning says if the first saves its tests
        by missing infections.

    Examples
    --------
    >>> pr.planning.best(0.01, assay=pr.Assay(0.95, 0.98)).protocol[0]
    Hierarchical(sizes=(25, 5, 1))
    """
    risks = read_risk(risk)
    assays = read_assays(assay, retest_assay, risks)
    stages = whole("max_stages", max_stages, MAX_STAGES)
    size_limit = MAX_SIZE if stages < MAX_STAGES else MAX_SIZE_AT_MAX_STAGES
    largest = whole("max_size", max_size, size_limit)
    if not 0 <= number(min_sensitivity) <= 1:
        raise DataError(
            f"min_sensitivity must lie between 0 and 1 (0.9 for 90%), not {quote(min_sensitivity)}."
        )
    if min_sensitivity and not risks.any():
        raise DataError(
            "With a risk of 0 there is nobody to find, so min_sensitivity cannot be checked. Give "
            "a small risk, such as 0.0001."
        )
    refusals: dict[int, DataError] = {}

    def look_up(kit: AnyAssay, size: int) -> Floats:
        """NaN for a pool size that the assay refuses, which rules its protocols out."""
        try:
            return chances(kit, size)
        except DataError as error:
            if size == 1:
                raise
            refusals[size] = error
            return np.full(2, np.nan)

    tables = []
    for protocols in _candidates(risks, largest, stages, arrays=not dilutes(assays[0])):
        schemes = [scheme_of(protocol) for protocol in protocols]
        measures = characteristics(schemes, risks, assays, look_up)
        columns = {"protocol": protocols, **dict(zip(COLUMNS, measures.T, strict=True))}
        tables.append(pd.DataFrame(columns | {"stages": [scheme.stages for scheme in schemes]}))
    if refusals:
        warn(f"Pools of {listing(sorted(refusals))} were left out. {refusals[min(refusals)]}")
    table = _ranked(pd.concat(tables), min_sensitivity)
    if (unsound := misses_infections(table, min_sensitivity))[0]:
        first, sound = table.iloc[0], table[~unsound].iloc[0]
        warn(
            f"{first.protocol} needs the fewest tests, but saves them by missing infections: it "
            f"finds {first.sensitivity:.1%}. Prefer {sound.protocol}, which finds "
            f"{sound.sensitivity:.1%} with {sound.tests_per_person:.3g} tests a person, or set "
            "min_sensitivity."
        )
    return table


def misses_infections(table: pd.DataFrame, min_sensitivity: float) -> Bools:
    """Which of `best`'s rows save tests through false negatives, which are never retested.

    They need more tests for each infection found than a protocol of fewer stages does. Or, unless
    the user has said what is enough, they find far fewer than individual testing.
    """
    cost = table.tests_per_person / table.sensitivity
    unsound = cost > cost[table.stages == 1].min()
    for stages in range(2, MAX_STAGES):
        unsound |= (table.stages > stages) & (cost > NEAR_TIE * cost[table.stages == stages].min())
    if not min_sensitivity:
        unsound |= table.sensitivity < LEAST_FOUND * table.sensitivity[table.stages == 1].max()
    return np.asarray(unsound & (table.tests_per_person < 1))


def _candidates(risks: Floats, largest: int, stages: int, *, arrays: bool) -> list[list[_Protocol]]:
    """A list of the protocols that split pools, and one of any arrays; each simplest first."""
    people = len(risks) if risks.ndim else np.inf
    sizes = range(2, int(min(largest, people)) + 1) if stages > 1 else range(0)
    splitting: list[_Protocol] = [Individual(), *map(Dorfman, sizes)]
    for depth in range(2, stages):
        splitting += [Hierarchical((*pools[::-1], 1)) for pools in combinations(sizes, depth)]
    # With one risk for everyone, an array and its transpose are alike.
    shapes = product(sizes, sizes) if risks.ndim else combinations_with_replacement(sizes, 2)
    grids: list[_Protocol] = [Array(r, c) for r, c in shapes if arrays and (r - 1) * c < people]
    return [splitting, grids] if grids else [splitting]


def _ranked(table: pd.DataFrame, min_sensitivity: float) -> pd.DataFrame:
    """The protocols that are sensitive enough, fewest tests first."""
    misses = table.sensitivity < min_sensitivity - ROUNDING
    eligible = table[table.tests_per_person.notna() & ~misses]
    if eligible.empty:
        raise DataError(
            f"No protocol has a sensitivity of {min_sensitivity:g}: the highest is "
            f"{table.sensitivity.max():.4g}. Lower min_sensitivity, or use a better assay."
        )
    order = np.argsort(eligible.tests_per_person.to_numpy().round(DIGITS), kind="stable")
    return eligible.take(order).reset_index(drop=True)


def plot(candidates: pd.DataFrame, ax: Any = None) -> Any:
    """Draw tests against sensitivity, with a colour for each kind of protocol.

    Parameters
    ----------
    candidates : DataFrame
        From `best`, or some of its rows.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> pr.planning.plot(pr.planning.best(0.02, assay=pr.Assay(0.95, 0.99))).get_ylabel()
    'Tests per person'
    """
    needed = {"protocol", "stages", "sensitivity", "tests_per_person"}
    if not needed <= set(getattr(candidates, "columns", ())):
        raise DataError("candidates must be a table from pr.planning.best.")
    (ax,) = panels(ax)
    names = candidates.protocol.map(lambda protocol: type(protocol).__name__)
    kinds = names.where(names != "Hierarchical", candidates.stages.astype(str) + " stages")
    for colour, (kind, rows) in zip(COLOURS, candidates.groupby(kinds), strict=False):
        ax.scatter(rows.sensitivity, rows.tests_per_person, s=12, color=colour, label=kind)
    ax.set(xlabel="Sensitivity", ylabel="Tests per person")
    ax.legend(frameon=False)
    return ax
