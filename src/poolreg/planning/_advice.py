"""A plan in a laboratory's words."""

import textwrap
from typing import Any

import pandas as pd

from poolreg._errors import quietly
from poolreg.data._assay import Assay
from poolreg.planning._best import best, misses_infections
from poolreg.planning._inputs import proportion
from poolreg.planning._precision import precision
from poolreg.planning._sample_size import sample_size
from poolreg.simulation._schemes import Grid
from poolreg.simulation.protocols import _Protocol, scheme_of

WIDTH = 88  # characters in a line, to fit a terminal


def advise(
    prevalence: float, assay: Assay, margin: float | None, alpha: float, **limits: Any
) -> str:
    """A paragraph on each of the best few protocols. `limits` are those of `best`."""
    prevalence, alpha = proportion("prevalence", prevalence), proportion("alpha", alpha)
    with quietly():  # what it would warn of is left out
        candidates = best(prevalence, assay=assay, **limits)
    unsound = misses_infections(candidates, limits.get("min_sensitivity", 0))
    shortlist = _shortlist(candidates[~unsound])
    specificity, sensitivity = 100 * assay.accuracy()[0]
    verdict = "these need the fewest tests."
    if (shortlist.stages == 1).all() and (candidates.stages > 1).any():
        verdict = "pooling does not help."
    if unsound[0]:
        verdict += " Protocols that save tests by missing infections are left out."
    lines = [
        f"With {100 * prevalence:g}% infected, and a test of {sensitivity:g}% sensitivity and "
        f"{specificity:g}% specificity in pools of any size, {verdict}"
    ]
    for rank, row in enumerate(shortlist.to_dict("records"), 1):
        rounds = "rounds" if row["stages"] > 1 else "round"
        lines += ["", f"{rank}. {_instructions(row['protocol'])}"]
        lines.append(
            f"   About {1000 * row['tests_per_person']:,.0f} tests for 1,000 people, in "
            f"{row['stages']} {rounds}. Finds {row['sensitivity']:.1%} of "
            f"those infected; {row['ppv']:.1%} of positive reports are right."
        )
        if margin is not None:
            n = sample_size(prevalence, row["protocol"], margin=margin, alpha=alpha, assay=assay)
            with quietly():  # sample_size has given any warning
                tests = precision(prevalence, row["protocol"], n, assay=assay).tests
            people = "1 person" if n == 1 else f"{n:,} people"
            noun = "test" if round(tests) == 1 else "tests"
            lines.append(
                f"   Sample size: {people} (about {tests:,.0f} {noun}), "
                f"for the prevalence to within {100 * margin:g} percentage points, with "
                f"{100 * (1 - alpha):g}% confidence."
            )
    wrapped = [textwrap.fill(line, WIDTH, subsequent_indent="   ") for line in lines[1:]]
    return "\n".join([textwrap.fill(lines[0], WIDTH), *wrapped])


def _instructions(protocol: _Protocol) -> str:
    """How to run one of `best`'s candidates."""
    scheme = scheme_of(protocol)
    if isinstance(scheme, Grid):
        return (
            f"Lay specimens out in {scheme.rows} rows of {scheme.columns}, and test a pool of each "
            "row and each column. Retest singly where positive ones cross; if only rows or only "
            "columns are positive, retest all of those."
        )
    if scheme.stages == 1:
        return "Test every specimen singly."
    splits = "".join(f" Split each positive pool into pools of {k}." for k in scheme.sizes[1:-1])
    return f"Test pools of {scheme.block}.{splits} Retest the members of positive pools singly."


def _shortlist(candidates: pd.DataFrame) -> pd.DataFrame:
    """The best of each kind, since near neighbours offer no choice, down to individual testing."""
    kinds = candidates.assign(kind=candidates.protocol.map(type))
    leaders = candidates[~kinds.duplicated(["kind", "stages"])]
    return leaders[leaders.tests_per_person <= 1]
