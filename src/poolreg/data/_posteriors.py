"""Posteriors at given risks. Blocks too wide for exact sums are sampled until theirs settle.

Small lattices settle most blocks at once. A crowded one goes to Markov chains, which are slower to
start and steadier. Either way, the spread between independent runs gives the error.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Floats, Ints
from poolreg.data._evidence import FIRST_SIZE, Evidence, Focus
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import weigh

# For the largest standard error among a block's posteriors, which should be right to about 0.01.
AIM = 0.0028  # sampling stops here
TOLERATED = 0.004  # a larger error gets a warning
# The most that one block gets: its members, times the sizes of all its runs.
LATTICE_EFFORT, CHAIN_EFFORT = 1e8, 1e10
_LEAST_MEMBERS = 400  # a smaller block counts as this large, which caps the steps of its chains
# A block is given up when it seems to need this many times its budget. Lattices give up sooner,
# since the chains are still to come.
_LATTICE_PATIENCE, _CHAIN_PATIENCE = 3, 10

_RUNS = 8  # independent runs in a round, whose spread gives the error
# A chain's first run has this many steps, but no more than one part in so many of the budget.
_FIRST_STEPS, _BUDGET_PARTS = 50_000, 20
# The effort needed is only an estimate. So a round aims a little beyond it, and spends between
# these multiples of all that was spent before.
_MARGIN = 1.2
_LEAST_ROUND, _LARGEST_ROUND = 0.25, 12
_MAX_VARIANCE = 0.1  # stands for an error that the runs are too uneven to estimate
_NO_WEIGHT = -1e300  # a log weight below any other; -inf would give NaN when it is subtracted
# If the risks are right, a likelihood ratio above this arises in under 1% of data sets, by Markov's
# inequality. It is multiplied by the number of blocks, as in Bonferroni's correction.
_SURPRISING_RATIO = 100

# From sizes by unit and a round's number, each run's log weights and posteriors, by unit.
Runs = Callable[[Floats, int], Iterable[tuple[Floats, Floats]]]


def posteriors(evidence: Evidence, log_weight: Floats, accuracy: Floats) -> Floats:
    """Each unit's P(positive given all tests). Warns if a wide block's may be off by 0.01."""
    outcomes = evidence.outcomes(accuracy)
    posterior = weigh(evidence.plan, outcomes, log_weight)[1][:, 1]
    if evidence.exact:
        return posterior
    units = evidence.sampled
    blocks = evidence.plan.blocks()
    log_odds = log_weight[:, 1] - log_weight[:, 0]
    wide, block, members = np.unique(blocks[units], return_inverse=True, return_counts=True)

    def lattices(size: Floats, number: int) -> Iterator[tuple[Floats, Floats]]:
        for seed in range(number * _RUNS, (number + 1) * _RUNS):
            plan = evidence.draw(Focus(log_odds, accuracy, size, seed))
            log_terms, by_status = _evidence.weigh_blocks(plan, outcomes, log_weight, settings())
            yield np.bincount(blocks, log_terms).astype(float)[blocks], by_status[:, 1]

    def chains(size: Floats, number: int) -> Iterator[tuple[Floats, Floats]]:
        runs = evidence.plan.run_chains(outcomes, log_odds, size, number, _RUNS, settings())
        return zip(*runs, strict=True)

    average = _Average(len(posterior), units, block)
    first_size = np.full(len(wide), FIRST_SIZE)
    error = average.refine(lattices, first_size, LATTICE_EFFORT / members, _LATTICE_PATIENCE)
    posterior[units] = average.mean()
    # A block is overrun if "everyone is positive" explains its results far better than the risks.
    log_ratio = evidence.if_all_positive(accuracy)[blocks[units]] - average.log_weight()
    overrun = log_ratio > np.log(_SURPRISING_RATIO * len(wide))
    if (crowded := error > AIM).any():
        average = _Average(len(posterior), units, block)
        budget = CHAIN_EFFORT / members.clip(_LEAST_MEMBERS)
        first_steps = np.where(crowded, (budget / _BUDGET_PARTS).clip(max=_FIRST_STEPS), 0)
        chain_error = average.refine(chains, first_steps, budget, _CHAIN_PATIENCE)
        better = crowded & (chain_error <= np.maximum(error, TOLERATED))
        posterior[units] = np.where(better[block], average.mean(), posterior[units])
        error = np.where(better, chain_error, error)

    problems = {
        "every pool could have one": overrun | evidence.saturated(posterior),
        f"posteriors may be off by {3 * error.max():.2g}": error[block] > TOLERATED,
    }
    for problem, poor in problems.items():
        if poor.any():
            warn(
                f"{evidence.name_plates(poor)} may hold more positives than the design can "
                f"resolve: {problem}. Retest its specimens, alone or in smaller pools."
            )
    return posterior


class _Average:
    """Running sums of some units' posteriors. Each run counts by its size times its weight."""

    def __init__(self, n_units: int, units: Ints, block: Ints) -> None:
        self._n_units, self._units, self._block = n_units, units, block
        self._top = np.full(len(units), _NO_WEIGHT)  # the largest log weight, which is taken out
        self._spent = np.zeros(block.max() + 1)  # by block: the sizes of its runs
        self._sums = np.zeros((2, len(units)))  # w, w p
        self._squares = np.zeros((3, len(units)))  # w², w² p, w² p²

    def refine(self, runs: Runs, size: Floats, budget: Floats, patience: float) -> Floats:
        """Add rounds of runs, and return the errors. All arrays are by block.

        A block is given up when it seems to need more than `patience` times its budget.
        """
        spent = self._spent
        by_unit = np.zeros(self._n_units)
        number = 0  # of the round
        while size.any():
            number += 1
            by_unit[self._units] = size[self._block]
            for log_weight, posterior in runs(by_unit, number):
                with np.errstate(divide="ignore"):
                    self._add((np.log(by_unit) + log_weight)[self._units], posterior[self._units])
            spent += _RUNS * size
            error = self._errors()
            needed = spent * (error / AIM) ** 2
            shortfall = np.minimum(_MARGIN * needed, budget) - spent
            next_round = np.clip(shortfall, _LEAST_ROUND * spent, _LARGEST_ROUND * spent)
            goes_on = (error > AIM) & (spent < budget) & (needed < patience * budget)
            size = np.where(goes_on & (size > 0), next_round / _RUNS, 0)
        return error

    def _add(self, log_weight: Floats, posterior: Floats) -> None:
        log_weight = np.where(np.isfinite(log_weight + posterior), log_weight, -np.inf)
        top = np.maximum(self._top, log_weight)
        shrink, weight = np.exp([self._top - top, log_weight - top])
        powers = np.nan_to_num(posterior) ** np.arange(3)[:, None]
        self._sums = shrink * self._sums + weight * powers[:2]
        self._squares = shrink**2 * self._squares + weight**2 * powers
        self._top = top

    def log_weight(self) -> Floats:
        """The log weight of the mean run. For lattices it is the block's log-likelihood."""
        with np.errstate(divide="ignore"):
            return np.asarray(self._top + np.log(self._sums[0] / self._spent[self._block]))

    def mean(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sums[1] / self._sums[0])

    def _errors(self) -> Floats:
        """By block, the largest standard error. A run that outweighs all others makes it large."""
        mean = self.mean()
        w2, w2_p, w2_p2 = self._squares
        cross_terms = self._sums[0] ** 2 - w2
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = (w2_p2 - 2 * mean * w2_p + mean**2 * w2) / cross_terms
        variance = np.where(cross_terms > w2, spread, 1)
        largest = np.zeros(self._block.max() + 1)
        np.maximum.at(largest, self._block, variance)
        return np.asarray(np.sqrt(largest.clip(max=_MAX_VARIANCE)))


def posteriors_by_row(evidence: Evidence, log_weight: Floats, accuracy: Floats) -> Floats:
    """The posterior of an individual of each row, from their two statuses' log probabilities."""
    tests = evidence.tests
    if not tests.are_counted:
        return posteriors(evidence, log_weight, accuracy)
    of_one = tests.of_units(log_weight)
    of_pool = evidence.unit_log_weights(of_one)
    pool_infected = posteriors(evidence, of_pool, accuracy)
    with np.errstate(invalid="ignore"):
        given_pool = np.exp(of_one[:, 1] - of_pool[:, 1])
        infected = np.where(pool_infected > 0, pool_infected * given_pool, 0)
    total = np.bincount(tests.row, tests.repeats * infected)
    return np.asarray(total / np.bincount(tests.row, tests.repeats))
