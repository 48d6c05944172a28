"""How hard to work on blocks too wide for exact sums, and how large an error is left.

The core samples their states. Independent samples differ by their error, which falls at least as
fast as one over the root of their size.
"""

import numpy as np
from scipy import special

from poolreg._errors import warn
from poolreg._typing import Floats, Ints
from poolreg.data._evidence import FIRST_SIZE, Evidence, Focus
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import weigh

AIM, TOLERATED = 0.012, 0.25  # errors of an estimate, in its standard errors
POSTERIOR_AIM, POSTERIOR_TOLERATED = 0.003, 0.004  # standard errors of a block's worst posterior
LARGEST_SIZE = 32_000
EFFORT = 1e9  # for one block's posteriors: its members, times the sizes of all its draws
_DRAWS = 8  # in a round


def focus_on(evidence: Evidence, risk: Floats, accuracy: Floats) -> Evidence:
    """The evidence, sampled well enough for a fit near these risks (by unit) and this accuracy."""
    typical = risk[evidence.sampled].mean()
    # A rough fit may have ruled out people whom the next one needs.
    risk = np.clip(0.9 * risk + 0.1 * typical, 0.1 / len(risk), 0.9)
    focus = Focus(special.logit(risk), accuracy, FIRST_SIZE)
    log_weight, outcomes = np.log([1 - risk, risk]).T, evidence.outcomes(accuracy)
    shift = np.ones((len(risk), 1, 1))

    def posterior(plan: _evidence.Plan) -> tuple[Floats, float]:
        """With the information on a common shift in log odds."""
        sums, found = weigh(plan, outcomes, log_weight, shift)
        return found[:, 1], sums.information[0, 0] + risk @ (1 - risk)

    pilots = [evidence.draw(focus._replace(seed=seed)) for seed in (1, 2)]
    (first, information), (second, _) = map(posterior, pilots)
    # The score's error against its spread: for that shift, and for a covariate that is pure noise.
    by_block = np.bincount(evidence.plan.blocks(), first - second)
    own = (first - risk) @ (second - risk)
    variance = max(
        by_block @ by_block / 2 / max(information, 1),
        (first - second) @ (first - second) / 2 / max(own, 1),
    )
    # Time and memory go by the moves, whose number grows no faster than the size.
    affordable = np.clip(80 * len(evidence.sampled), 3e6, 3e7) / max(pilots[0].sampled()[1], 1)
    gain = np.clip(min(variance / AIM**2, affordable), 4, LARGEST_SIZE / FIRST_SIZE)
    focused = evidence.focused(focus._replace(size=FIRST_SIZE * gain))
    final, information = posterior(focused.plan)
    # A posterior is a ratio of sampled sums. Its bias falls as 1 / size, and adds up over blocks.
    bias = (final - (first + second) / 2).sum() / (gain - 1)
    error = float(np.sqrt(variance / gain + bias**2 / max(information, 1)))
    focused.focus = focus._replace(size=FIRST_SIZE * gain, error=error)
    return focused


def check_error(evidence: Evidence) -> list[str]:
    """The warnings issued about a fit to focused evidence."""
    if evidence.focus is None or evidence.focus.error <= TOLERATED:
        return []
    return [
        warn(
            "The plates hold more positives than their design can resolve, so the approximate "
            f"likelihood is poor: estimates may be off by {2 * evidence.focus.error:.2g} standard "
            "errors. Add individual retests of those whom pr.decode leaves in doubt, or use "
            "smaller pools."
        )
    ]


def posteriors(evidence: Evidence, log_weight: Floats, accuracy: Floats) -> Floats:
    """Each unit's P(positive given all tests). Warns if a wide block's may be off by 0.01."""
    outcomes = evidence.outcomes(accuracy)
    posterior, units = weigh(evidence.plan, outcomes, log_weight)[1][:, 1], evidence.sampled
    if evidence.exact:
        return posterior
    block = np.unique(evidence.plan.blocks()[units], return_inverse=True)[1]
    budget = np.maximum(EFFORT / np.bincount(block), 2 * _DRAWS * FIRST_SIZE)
    size, spent = np.full(len(budget), float(FIRST_SIZE)), np.zeros(len(budget))
    focus = Focus(log_weight[:, 1] - log_weight[:, 0], accuracy, 0)
    draws = _Draws(block)
    while size.any():
        by_unit = np.zeros(len(posterior))
        by_unit[units] = size[block]
        for _ in range(_DRAWS):
            focus = focus._replace(size=by_unit, seed=focus.seed + 1)
            terms, found = _evidence.weigh_blocks(
                evidence.draw(focus), outcomes, log_weight, settings()
            )
            draws.add(size, np.bincount(block, terms[units]), found[units, 1])
        spent += _DRAWS * size
        error = draws.errors()
        needed = spent * (error / POSTERIOR_AIM) ** 2
        hopeless = (needed > 5 * budget) & (spent > budget / 20)
        more = np.clip(1.1 * needed - spent, spent / 4, 12 * spent) / _DRAWS
        size = np.minimum(more, np.minimum(budget / _DRAWS, LARGEST_SIZE))
        size = np.where((error > POSTERIOR_AIM) & (spent < budget) & ~hopeless, size, 0)
    posterior[units] = draws.mean()
    tests = evidence.tests
    with np.errstate(divide="ignore"):
        clear = np.exp(np.bincount(tests.test, np.log1p(-posterior.clip(max=1))[tests.member]))
    blocks = evidence.plan.blocks()
    n_clear = np.bincount(blocks[tests.a_member], clear)[np.unique(blocks[units])]
    problems = {
        "hardly a pool is clear": n_clear < 1,
        f"posteriors may be off by {3 * error.max():.2g}": error > POSTERIOR_TOLERATED,
    }
    for problem, poor in problems.items():
        if poor.any():
            others = f" (and {poor.sum() - 1:,} more)" * int(poor.sum() > 1)
            warn(
                f"The plate of {evidence.where(units[poor[block]].min())}{others} holds more "
                f"positives than its design can resolve: {problem}. Retest its specimens, alone "
                "or in smaller pools."
            )
    return posterior


class _Draws:
    """Running sums of posteriors. Each draw counts by its size times its likelihood."""

    def __init__(self, block: Ints) -> None:
        self._block, self._top = block, np.full(block.max() + 1, -np.inf)
        self._sums = np.zeros((2, len(block)))  # w, w p
        self._squares = np.zeros((3, len(block)))  # w², w² p, w² p²

    def add(self, size: Floats, log_likelihood: Floats, posterior: Floats) -> None:
        with np.errstate(divide="ignore"):
            log_weight = np.log(size) + log_likelihood
        top = np.maximum(self._top, log_weight).clip(-1e300)
        shrink, weight = np.exp([self._top - top, log_weight - top])[:, self._block]
        powers = np.nan_to_num(posterior) ** np.arange(3)[:, None]
        self._sums = shrink * self._sums + weight * powers[:2]
        self._squares = shrink**2 * self._squares + weight**2 * powers
        self._top = top

    def mean(self) -> Floats:
        """NaN in a block that is impossible."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sums[1] / self._sums[0])

    def errors(self) -> Floats:
        """By block, the largest standard error. One draw that outweighs the rest makes it large."""
        mean, (plain, linear, square) = np.nan_to_num(self.mean()), self._squares
        spread = (square - 2 * mean * linear + mean**2 * plain).clip(0)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = np.nan_to_num(spread / (self._sums[0] ** 2 - plain).clip(0)).clip(max=0.1)
        largest = np.zeros(len(self._top))
        np.maximum.at(largest, self._block, variance)
        return np.sqrt(largest)
