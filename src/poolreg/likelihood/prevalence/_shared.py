"""Any number of strata that share nothing but the assay's accuracy.

Given the accuracy they are separate. So a stratum's profile is the highest, over accuracies, of its
own log-likelihood, less its own maximum, plus the maximum of the whole. All three are found for
every stratum at once on one grid of accuracies, which makes the cost linear in the strata.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, special

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._evidence import Evidence
from poolreg.fitting._accuracy import check_accuracy, check_studies
from poolreg.fitting._solver import Point, maximise
from poolreg.likelihood.prevalence._peaks import peaks
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST
from poolreg.likelihood.prevalence._segments import Segments, Separate
from poolreg.likelihood.prevalence._strata import Strata

# By the number of accuracies: nodes for a specificity and for a sensitivity. The first needs more,
# since the profile has a kink wherever a stratum's estimate reaches 0.
ORDERS = {1: (25, 25), 2: (25, 7), 3: (11, 5), 4: (7, 4)}
REACH = 3.5  # of the grid, as a likelihood-ratio z


def check_shared(evidence: Evidence, logit: Floats, values: Floats, flat: Bools) -> list[str]:
    """Warnings about an accuracy that strata share. `logit` is by unit.

    Without retests, strata with no positive draw specificity above its study's. That is no fault.
    """
    retested = evidence.tests.depth.max() > 1
    notes = check_studies(evidence, values if retested else np.minimum(values, evidence.start))
    if evidence.unaided():
        log_weight = special.log_expit(np.stack([-logit, logit], axis=1))
        notes += check_accuracy(evidence, log_weight, values, flat & ~evidence.validated)
    return notes


class _Node(NamedTuple):
    likelihood: Separate
    logits: Floats  # each stratum's best
    heights: Floats  # its log-likelihood there
    total: float  # with the validation studies


class Shared:
    """`given` makes the strata's likelihood at some values of the evidence's parameters."""

    def __init__(
        self, evidence: Evidence, strata: Strata, given: Callable[[Floats], Separate]
    ) -> None:
        self._evidence, self._strata, self._given = evidence, strata, given
        self._all = np.arange(len(strata))
        self._values = self._estimate()
        self._best = self._node(self._values)
        self._axes, reached = zip(*map(self._axis, range(len(self._values))), strict=True)
        self._flat = np.array(reached) < 1.96

    def _node(self, accuracy: Floats) -> _Node:
        likelihood = self._given(accuracy)
        logits = np.nan_to_num(likelihood.maximum(), posinf=np.inf, neginf=-np.inf)
        heights = likelihood.at(self._all, logits.clip(LOWEST, HIGHEST))[0]
        studies = self._evidence.add_studies(np.zeros(len(accuracy)), None, accuracy)
        return _Node(likelihood, logits, heights, float(heights.sum()) + studies)

    def _margins(self, accuracy: Floats) -> Floats:
        """By parameter: how much better than chance its assay is."""
        totals = self._evidence.accuracy(accuracy).sum(axis=2)
        return np.array([totals[p.assay, p.infection] - 1 for p in self._evidence.parameters])

    def _estimate(self) -> Floats:
        """In the root of the error rate, where an accuracy of 1 is an ordinary point."""
        evidence = self._evidence
        unit = 0.5 / np.sqrt(evidence.right + evidence.wrong + 100)  # about a standard error
        size = 0.01 / np.sqrt(1 + self._strata.n_tests.sum() * unit**2)
        steps = np.diag(size)

        def total(roots: Floats) -> float:
            accuracy = CEILING - (roots * unit) ** 2
            return self._node(accuracy).total if self._margins(accuracy).min() > 1e-3 else np.nan

        def objective(roots: Floats) -> Point:
            value = total(roots)
            above, below = (np.array([total(roots + s * h) for h in steps]) for s in (1, -1))
            bend = np.diag(above + below - 2 * value)
            for j, k in zip(*np.tril_indices(len(roots), -1), strict=True):
                both = total(roots + steps[j] + steps[k])
                bend[j, k] = bend[k, j] = both - above[j] - above[k] + value
            return Point(value, (above - below) / (2 * size), -bend / np.outer(size, size))

        start = np.sqrt(CEILING - evidence.start.clip(max=1 - 1e-8)) / unit
        solution = maximise(objective, start, tolerance=1e-4, max_steps=50)
        if not solution.point.usable:
            raise DataError("The assay is barely better than chance. Check its accuracy.")
        roots = np.where(np.abs(solution.parameters) < size / 10, 0, solution.parameters)
        return np.asarray(CEILING - (roots * unit) ** 2)

    def _axis(self, k: int) -> tuple[list[float], float]:
        """Nodes for one accuracy, spaced in its own likelihood-ratio z; and the greatest z."""
        values, best = self._values, self._best.total

        def excess(log_error: float, z: float = 0) -> float:
            accuracy = np.where(np.arange(len(values)) == k, -np.expm1(log_error), values)
            fall = max(best - self._node(accuracy).total, 0)
            return float(np.copysign(np.sqrt(2 * fall), values[k] - accuracy[k])) - z

        ends = np.log1p([-CEILING, 0.49 * self._margins(values)[k] - values[k]])
        low, high = np.clip([excess(end) for end in ends], -REACH, REACH)
        order = ORDERS[len(values)][self._evidence.parameters[k].truth]
        places = low + (high - low) * (1 + chebyshev.chebpts1(order)) / 2
        found = [optimize.brentq(excess, ends[0], ends[1], (z,), xtol=1e-5) for z in places]
        return (-np.expm1(found)).tolist(), high

    @cached_property
    def _grid(self) -> list[_Node]:
        return [self._node(np.array(accuracy)) for accuracy in product(*self._axes)]

    def _highest(self, by_node: list[Floats]) -> Floats:
        return peaks(np.transpose(by_node).reshape(-1, *map(len, self._axes)))

    def accuracy(self) -> tuple[Floats, list[str]]:
        """As for `Profiles`."""
        logit = self._best.logits.clip(LOWEST, HIGHEST)[self._strata.of_unit]
        notes = check_shared(self._evidence, logit, self._values, self._flat)
        return np.where(self._values >= CEILING, 1.0, self._values), notes

    def maximum(self) -> Floats:
        return self._best.logits

    def value(self, logit: Floats) -> Floats:
        return self._highest(
            [n.likelihood.at(self._all, logit)[0] - n.heights + n.total for n in self._grid]
        )

    def held(self, segments: Segments, start: Floats) -> tuple[Floats, Floats]:
        """As for `Separate`, with the accuracy free. The logits are those at its estimate."""
        values = [
            n.likelihood.held(segments, start)[0] - n.heights[segments.strata].sum(axis=0) + n.total
            for n in self._grid
        ]
        return self._highest(values), self._best.likelihood.held(segments, start)[1]
