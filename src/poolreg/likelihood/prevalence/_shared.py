"""Any number of strata that share nothing but the assay's accuracy.

Given the accuracy, the strata are separate. So with one stratum's prevalence held, the highest
log-likelihood at that accuracy is the stratum's own, plus the other strata's maxima and the
validation studies. Its profile is the highest of those over all accuracies.

For a few strata, that is found by a climb for each. For more, the others' maxima are found once, on
a grid of accuracies, and each stratum's highest point is interpolated. The cost is then linear in
the strata. `Profile` would refit all of them for each limit.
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
from poolreg.fitting._profile import DROP_AT_95
from poolreg.likelihood.prevalence._peaks import maxima_by_climbing, maxima_on_grid
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, where_moved
from poolreg.likelihood.prevalence._segments import Segments, Separate
from poolreg.likelihood.prevalence._strata import Strata

# By the number of accuracies: nodes for a specificity and for a sensitivity. The first needs more,
# since the profile has a kink wherever a stratum's estimate reaches 0. The counts keep a grid under
# 4,000 nodes. With more accuracies, `likelihood_of` fits the strata together.
ORDERS = {1: (25, 25), 2: (25, 7), 3: (11, 5), 4: (7, 4)}
FEW_STRATA = 10  # that need no grid
AT_ONCE = 2**20  # strata times nodes, which bounds memory
GRID_Z = 3.5  # the likelihood-ratio z at which the grid ends, which serves limits up to 99.9%
NODE_TOLERANCE = 1e-5  # of a node's log error rate; the interpolation assumes that it is in place

# Sensitivity + specificity - 1 is Youden's index, which is 0 for an assay no better than chance.
LEAST_YOUDEN = 1e-3  # below this, a prevalence cannot be told from the results
LOWERED_SHARE = 0.49  # of that index, which one axis may take away: two together leave a little

# Climbs are in the root of each error rate, where an accuracy of 1 is an ordinary point, and where
# a study of n specimens has a standard error of about 0.5 / √n.
LEAST_STUDY = 100  # specimens, added so that an accuracy without a study has a unit too
STEP = 0.002  # of finite differences, in standard errors
NEARLY_PERFECT = 1 - 1e-8  # the best accuracy to start from
# At an accuracy of 1 the slope in the root is always zero, so a climb starts this many steps away.
OFF_THE_BOUND = 100
# With few tests, a negative large pool may show a low prevalence or else a poor assay, and each
# gives a peak. So climbs also start from worse accuracies, by so many standard errors.
FEW_TESTS, FURTHER_STARTS = 200, (3, 6)
SAME_PEAK = 1e-4  # climbs that end so close in log-likelihood have found the same one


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
    logits: Floats  # of each stratum's most likely prevalence
    maxima: Floats  # its log-likelihood there
    total: Floats  # of all the strata, with the validation studies


# The log-likelihood of the strata that some hypotheses constrain. It takes the nodes' likelihood,
# the places of those strata in it by (stratum of the hypothesis, hypothesis), and the hypotheses'
# numbers.
Constrained = Callable[[Separate, Ints, Ints], Floats]


class Shared:
    """The strata's profile likelihoods. Like `Separate`, it has `maximum`, `value` and `held`.

    A hypothesis holds one stratum at a prevalence, or a pair at a difference or a ratio.

    `strata_at` makes the strata's likelihood, once for each row of values of the accuracy.
    """

    def __init__(
        self, evidence: Evidence, strata: Strata, strata_at: Callable[[Floats], Separate]
    ) -> None:
        self._evidence, self._strata, self._strata_at = evidence, strata, strata_at
        self._standard_error = 0.5 / np.sqrt(evidence.right + evidence.wrong + LEAST_STUDY)
        # The tests inform the accuracy too, and so shrink its standard error.
        self._step = STEP / np.sqrt(1 + strata.n_tests.sum() * self._standard_error**2)
        start = np.sqrt(CEILING - evidence.start.clip(max=NEARLY_PERFECT)) / self._standard_error
        shifts = FURTHER_STARTS if strata.n_tests.sum() <= FEW_TESTS else ()
        starts = np.add.outer([0, *shifts], start)
        tops, peaks = self._maximise(lambda nodes, _: nodes.total, starts)
        if not np.isfinite(tops[0]):
            raise DataError("The assay is barely better than chance. Check its accuracy.")
        sqrt_errors = peaks[np.nanargmax(tops) if np.nanmax(tops) > tops[0] + SAME_PEAK else 0]
        self._sqrt_errors = np.where(np.abs(sqrt_errors) < self._step / 2, 0, np.abs(sqrt_errors))
        self._estimates = self._accuracies(self._sqrt_errors)
        self._best = self._nodes(self._estimates[None])
        self._changed_values = where_moved(self._value)

    def _accuracies(self, sqrt_errors: Floats) -> Floats:
        return np.asarray(CEILING - (sqrt_errors * self._standard_error) ** 2)

    def _nodes(self, accuracies: Floats) -> _Nodes:
        likelihood, evidence = self._strata_at(accuracies), self._evidence
        logits, maxima = likelihood.peak().reshape(2, len(accuracies), -1)
        studies = np.log(accuracies) @ evidence.right + np.log1p(-accuracies) @ evidence.wrong
        return _Nodes(likelihood, logits, maxima, maxima.sum(axis=1) + studies)

    def _maximise(
        self, objective: Callable[[_Nodes, Ints], Floats], start: Floats
    ) -> tuple[Floats, Floats]:
        """Climbs over the accuracy for many hypotheses at once, each from its row of `start`.

        The coordinates are the square roots of the error rates, in standard errors.

        `objective` takes a node for each of some hypotheses, and their numbers.
        """

        def at_errors(hypotheses: Ints, sqrt_errors: Floats) -> Floats:
            accuracies, values = self._accuracies(sqrt_errors), np.full(len(hypotheses), np.nan)
            youden = self._evidence.accuracy(accuracies).sum(axis=3).min(axis=(1, 2)) - 1
            if (usable := youden > LEAST_YOUDEN).any():
                values[usable] = objective(self._nodes(accuracies[usable]), hypotheses[usable])
            return values

        return maxima_by_climbing(at_errors, start, self._step)

    def _drop(self, k: int, accuracy: float) -> float:
        """Of the whole log-likelihood, when the k-th accuracy alone takes this value."""
        moved = np.where(np.arange(len(self._estimates)) == k, accuracy, self._estimates)
        return float(max(self._best.total[0] - self._nodes(moved[None]).total[0], 0))

    def _least_youden(self, k: int) -> float:
        """Among the assays that have the k-th accuracy, which are those that change with it."""
        changed = np.where(np.arange(len(self._estimates)) == k, np.nan, self._estimates)
        totals, marked = self._evidence.accuracy(np.stack([self._estimates, changed])).sum(axis=3)
        return float(totals[np.isnan(marked) & ~np.isnan(totals)].min() - 1)

    def _axis(self, k: int) -> Floats:
        """The grid's values for one accuracy: Chebyshev's points, in its likelihood-ratio z.

        The log-likelihood is nearly a parabola in that z, so a polynomial follows it well.
        """
        estimates = self._estimates
        z_at: dict[float, float] = {}  # by the log of the error rate, with which it rises

        def excess(log_error: float, z: float = 0) -> float:
            if log_error not in z_at:
                accuracy = -np.expm1(log_error)
                root = np.sqrt(2 * self._drop(k, accuracy))
                z_at[log_error] = np.copysign(root, estimates[k] - accuracy)
            return z_at[log_error] - z

        def log_error_at(z: float) -> float:
            above = min(tried for tried, its_z in z_at.items() if its_z > z)
            below = max(tried for tried in z_at if tried < above)
            return float(optimize.brentq(excess, below, above, (z,), xtol=NODE_TOLERANCE))

        youden = self._least_youden(k)
        ends = np.log1p([-CEILING, LOWERED_SHARE * youden - estimates[k]])
        # This also gives `log_error_at` its first brackets.
        low, high = np.clip([excess(end) for end in ends], -GRID_Z, GRID_Z)
        for_specificity, for_sensitivity = ORDERS[len(estimates)]
        order = for_sensitivity if self._evidence.parameters[k].truth else for_specificity
        nodes = low + (high - low) * (1 + chebyshev.chebpts1(order)) / 2
        return np.asarray(-np.expm1([log_error_at(z) for z in nodes]))

    @cached_property
    def _axes(self) -> list[Floats]:
        return [self._axis(k) for k in range(len(self._estimates))]

    @cached_property
    def _grid(self) -> _Nodes:
        return self._nodes(np.array(list(product(*self._axes))))

    def _profile(self, strata: Ints, constrained: Constrained) -> Floats:
        """The highest log-likelihood under each hypothesis. Each has a column of `strata`."""

        def total(nodes: _Nodes, hypotheses: Ints, node: Ints | None = None) -> Floats:
            node = np.arange(len(hypotheses)) if node is None else node
            places = node * len(self._strata) + strata[:, hypotheses]
            of_others = nodes.total[node] - nodes.maxima.ravel()[places].sum(axis=0)
            return np.asarray(of_others + constrained(nodes.likelihood, places, hypotheses))

        count = strata.shape[1]
        if len(self._strata) <= FEW_STRATA:
            start = np.where(self._sqrt_errors, self._sqrt_errors, OFF_THE_BOUND * self._step)
            return self._maximise(total, np.tile(start, (count, 1)))[0]
        n_nodes, highest = len(self._grid.total), []
        for some in np.array_split(np.arange(count), count * n_nodes // AT_ONCE + 1):
            node = np.arange(n_nodes).repeat(len(some))
            on_grid = total(self._grid, np.tile(some, n_nodes), node).reshape(n_nodes, -1).T
            highest.append(maxima_on_grid(on_grid.reshape(-1, *map(len, self._axes))))
        return np.concatenate(highest)

    def accuracy(self) -> tuple[Floats, list[str]]:
        """Its estimates, and any warnings issued."""
        logit = self.maximum().clip(LOWEST, HIGHEST)[self._strata.of_unit]
        flat = np.zeros(len(self._estimates), bool)
        for k in np.flatnonzero(~self._evidence.validated).tolist():
            flat[k] = self._drop(k, self._axes[k].min()) < DROP_AT_95
        notes = check_shared(self._evidence, logit, self._estimates, flat)
        return np.where(self._estimates >= CEILING, 1.0, self._estimates), notes

    def maximum(self) -> Floats:
        return np.asarray(self._best.logits[0])

    def as_known(self, logit: Floats) -> Floats:
        """`value`, less a constant, were the accuracy known. It takes far less time."""
        return np.asarray(self._best.likelihood.at(np.arange(len(logit)), logit)[0])

    def value(self, logit: Floats) -> Floats:
        """Each stratum's profile at its logit. Only those that have moved are found again."""
        return self._changed_values(logit)

    def _value(self, strata: Ints, logit: Floats) -> Floats:
        """The profile of each of these strata, at its logit."""

        def at_logit(likelihood: Separate, places: Ints, hypotheses: Ints) -> Floats:
            return np.asarray(likelihood.at(places[0], logit[hypotheses])[0])

        return self._profile(strata[None], at_logit)

    def held(self, segments: Segments, start: Floats) -> tuple[Floats, Floats]:
        """As for `Separate`, with the accuracy free. The logits are those at its estimate."""

        def on_segments(likelihood: Separate, places: Ints, hypotheses: Ints) -> Floats:
            at_nodes = segments.take(hypotheses)._replace(strata=places)
            return likelihood.held(at_nodes, start[hypotheses])[0]

        logits = self._best.likelihood.held(segments, start)[1]
        return self._profile(segments.strata, on_segments), logits
