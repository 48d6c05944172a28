"""Any number of strata that share nothing but the assay's accuracy.

Given the accuracy they are separate. So a stratum's profile is the highest, over accuracies, of its
own log-likelihood, less its own maximum, plus the maximum of the whole. For a few strata that is
climbed exactly. For more, all three are found on one grid of accuracies, which makes the cost
linear in the strata.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, special

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._accuracy import CEILING
from poolreg.data._evidence import Evidence
from poolreg.fitting._accuracy import check_studies, check_unaided
from poolreg.likelihood.prevalence._peaks import peaks, summits
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, where_moved
from poolreg.likelihood.prevalence._segments import Segments, Separate
from poolreg.likelihood.prevalence._strata import Strata

# By the number of accuracies: nodes for a specificity and for a sensitivity. The first needs more,
# since the profile has a kink wherever a stratum's estimate reaches 0.
ORDERS = {1: (25, 25), 2: (25, 7), 3: (11, 5), 4: (7, 4)}
FEW_STRATA = 10  # that need no grid
AT_ONCE = 2**20  # strata times nodes
REACH = 3.5  # of the grid, as a likelihood-ratio z


def check_shared(evidence: Evidence, logit: Floats, values: Floats, flat: Bools) -> list[str]:
    """Warnings about an accuracy that strata share. `logit` is by unit."""
    notes = check_studies(evidence, values, of_strata=True)
    if evidence.unaided():
        log_weight = special.log_expit(np.stack([-logit, logit], axis=1))
        notes += check_unaided(evidence, log_weight, values, flat & ~evidence.validated)
    return notes


class _Nodes(NamedTuple):
    """The strata at each of some accuracies. Arrays are by node, and then by stratum."""

    likelihood: Separate  # of one node's strata after another's
    logits: Floats  # each stratum's best
    heights: Floats  # its log-likelihood there
    total: Floats  # with the validation studies


# From the strata that some hypotheses hold, and those hypotheses' numbers, to their log-likelihood.
Held = Callable[[Separate, Ints, Ints], Floats]


class Shared:
    """`given` makes the strata's likelihood, once for each row of values of the accuracy."""

    def __init__(
        self, evidence: Evidence, strata: Strata, given: Callable[[Floats], Separate]
    ) -> None:
        self._evidence, self._strata, self._given = evidence, strata, given
        # Climbs are in the root of the error rate, where an accuracy of 1 is an ordinary point.
        self._unit = 0.5 / np.sqrt(evidence.right + evidence.wrong + 100)  # about a standard error
        self._size = 0.002 / np.sqrt(1 + strata.n_tests.sum() * self._unit**2)
        start = np.sqrt(CEILING - evidence.start.clip(max=1 - 1e-8)) / self._unit
        top, roots = self._summits(lambda nodes, _: nodes.total, start[None])
        if not np.isfinite(top[0]):
            raise DataError("The assay is barely better than chance. Check its accuracy.")
        self._roots = np.where(np.abs(roots[0]) < self._size / 2, 0, np.abs(roots[0]))
        self._values = CEILING - (self._roots * self._unit) ** 2
        self._best = self._nodes(self._values[None])
        self.value = where_moved(self._value)

    def _nodes(self, accuracies: Floats) -> _Nodes:
        likelihood, evidence = self._given(accuracies), self._evidence
        logits, heights = likelihood.peak().reshape(2, len(accuracies), -1)
        studies = np.log(accuracies) @ evidence.right + np.log1p(-accuracies) @ evidence.wrong
        return _Nodes(likelihood, logits, heights, heights.sum(axis=1) + studies)

    def _margins(self, accuracies: Floats) -> Floats:
        """By row: how much better than chance the worst assay is."""
        return np.asarray(self._evidence.accuracy(accuracies).sum(axis=3).min(axis=(1, 2)) - 1)

    def _summits(
        self, height: Callable[[_Nodes, Ints], Floats], start: Floats
    ) -> tuple[Floats, Floats]:
        def function(rows: Ints, roots: Floats) -> Floats:
            accuracies, found = CEILING - (roots * self._unit) ** 2, np.full(len(rows), np.nan)
            if (sound := self._margins(accuracies) > 1e-3).any():
                found[sound] = height(self._nodes(accuracies[sound]), rows[sound])
            return found

        return summits(function, start, self._size)

    def _axis(self, k: int) -> Floats:
        """Nodes for one accuracy, spaced in its own likelihood-ratio z."""
        values, own = self._values, np.arange(len(self._values)) == k
        known: dict[float, float] = {}

        def excess(log_error: float, z: float = 0) -> float:
            if log_error not in known:
                accuracy = np.where(own, -np.expm1(log_error), values)
                fall = max(self._best.total[0] - self._nodes(accuracy[None]).total[0], 0)
                known[log_error] = np.copysign(np.sqrt(2 * fall), values[k] - accuracy[k])
            return known[log_error] - z

        def place(z: float) -> float:
            above = min(x for x, found in known.items() if found > z)
            below = max(x for x in known if x < above)
            return float(optimize.brentq(excess, below, above, (z,), xtol=1e-5))

        rates = self._evidence.accuracy(np.stack([values, values - own])).sum(axis=3)
        margin = rates[0][rates[0] > rates[1] + 0.5].min() - 1  # of the assays that have it
        ends = np.log1p([-CEILING, 0.49 * margin - values[k]])
        low, high = np.clip([excess(end) for end in ends], -REACH, REACH)
        order = ORDERS[len(values)][self._evidence.parameters[k].truth]
        places = low + (high - low) * (1 + chebyshev.chebpts1(order)) / 2
        return np.asarray(-np.expm1([place(z) for z in places]))

    @cached_property
    def _axes(self) -> list[Floats]:
        return [self._axis(k) for k in range(len(self._values))]

    @cached_property
    def _grid(self) -> _Nodes:
        return self._nodes(np.array(list(product(*self._axes))))

    def _profile(self, strata: Ints, held: Held) -> Floats:
        """For hypotheses, each of which holds a column of `strata`."""

        def height(nodes: _Nodes, which: Ints, node: Ints | None = None) -> Floats:
            node = np.arange(len(which)) if node is None else node
            own = node * len(self._strata) + strata[:, which]
            others = nodes.total[node] - nodes.heights.ravel()[own].sum(axis=0)
            return np.asarray(others + held(nodes.likelihood, own, which))

        count = strata.shape[1]
        if len(self._strata) <= FEW_STRATA:
            start = np.where(self._roots, self._roots, 100 * self._size)  # 0 is always level
            return self._summits(height, np.tile(start, (count, 1)))[0]
        found, n_nodes = [], len(self._grid.total)
        for part in np.array_split(np.arange(count), count * n_nodes // AT_ONCE + 1):
            node = np.arange(n_nodes).repeat(len(part))
            values = height(self._grid, np.tile(part, n_nodes), node).reshape(n_nodes, -1).T
            found.append(peaks(values.reshape(-1, *map(len, self._axes))))
        return np.concatenate(found)

    def accuracy(self) -> tuple[Floats, list[str]]:
        """As for `Profiles`."""
        logit = self.maximum().clip(LOWEST, HIGHEST)[self._strata.of_unit]
        flat = np.zeros(len(self._values), bool)
        for k in np.flatnonzero(~self._evidence.validated):
            lowest = np.where(np.arange(len(flat)) == k, self._axes[k].min(), self._values)
            flat[k] = self._best.total[0] - self._nodes(lowest[None]).total[0] < 1.92
        notes = check_shared(self._evidence, logit, self._values, flat)
        return np.where(self._values >= CEILING, 1.0, self._values), notes

    def maximum(self) -> Floats:
        return np.asarray(self._best.logits[0])

    def as_known(self, logit: Floats) -> Floats:
        """`value`, less a constant, were the accuracy known. It takes far less time."""
        return np.asarray(self._best.likelihood.at(np.arange(len(logit)), logit)[0])

    def _value(self, strata: Ints, logit: Floats) -> Floats:
        return self._profile(strata[None], lambda each, own, k: each.at(own[0], logit[k])[0])

    def held(self, segments: Segments, start: Floats) -> tuple[Floats, Floats]:
        """As for `Separate`, with the accuracy free. The logits are those at its estimate."""

        def held(likelihood: Separate, own: Ints, which: Ints) -> Floats:
            return likelihood.held(segments.take(which)._replace(strata=own), start[which])[0]

        return self._profile(segments.strata, held), self._best.likelihood.held(segments, start)[1]
