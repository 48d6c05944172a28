"""Pseudo-responses: a number for each pool whose mean, given one member, is that member's risk.

A pool is positive with probability ``baseline + gain * risk``, where risk is that of any one
member with a specimen, and the two constants average over the other members. The pseudo-response
is ``(result - baseline) / gain``. Where it is not known whose specimens were present, its mean is
the risk times the chance of a specimen, and a second pseudo-response estimates that chance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from poolreg._errors import DataError, warn
from poolreg._typing import Floats, Ints
from poolreg.data._assay import AnyAssay, Assay, binomial
from poolreg.moments._pools import Pools


@dataclass(frozen=True)
class PoolModel:
    """Arrays have an entry for each kind of pool: a size and an assay."""

    size: Ints
    assays: tuple[AnyAssay, ...]
    n_pools: Floats
    missing: float  # the chance that a member has no specimen
    hidden: bool
    clear: float = np.nan  # the chance that a member adds no positive specimen: the papers' q

    @property
    def people(self) -> Floats:
        return self.n_pools * self.size

    @property
    def n_specimens(self) -> float:
        return float(self.people.sum() * (1 - self.missing))

    @cached_property
    def _chances(self) -> list[Floats]:
        """By kind, P(positive result) for each number of positives; two entries if undiluted."""
        return [
            np.array([1, 0]) + np.array([-1, 1]) * assay.accuracy()[0]
            if isinstance(assay, Assay)
            else np.asarray(assay.positive_probabilities(size), float)
            for size, assay in zip(self.size.tolist(), self.assays, strict=True)
        ]

    @cached_property
    def false_positive(self) -> Floats:
        return np.array([chance[0] for chance in self._chances])

    def line(self, clear: Floats) -> tuple[Floats, Floats]:
        """Baseline and gain, as (kind, value of `clear`)."""
        baseline, gain = np.empty((2, len(self.size), len(clear)))
        for kind, (size, chance) in enumerate(zip(self.size, self._chances, strict=True)):
            if len(chance) == 2:
                gain[kind] = (chance[1] - chance[0]) * clear ** (size - 1)
                baseline[kind] = chance[1] - gain[kind]
                continue
            others = binomial(size - 1, 1 - clear)
            baseline[kind], gain[kind] = others @ chance[:-1], others @ np.diff(chance)
        return baseline, gain

    @cached_property
    def fitted_line(self) -> tuple[Floats, Floats]:
        """Baseline and gain, as columns."""
        return self.line(np.array([self.clear]))

    def variance(self, risk: Floats, present: Floats) -> Floats:
        """(kind, point): one individual's share in the variance of the estimated risk.

        `present` is the chance of a specimen at each point, and matters only if `hidden`.
        """
        baseline, gain = self.fitted_line
        if not self.hidden:
            chance = baseline + gain * risk
            return chance * (1 - chance) / gain**2
        mates, joint = self.size[:, None] - 1, risk * present
        chance, error = baseline + gain * joint, self.false_positive[:, None]
        empty = self.missing**mates * (1 - present)
        of_result = (chance * (1 - chance) - error * (1 - error) * empty) / gain**2
        covariance = joint * (1 - present)
        covariance = covariance + mates * (1 - joint) * self.missing * (1 / self.clear - 1)
        of_count = present * (1 - present) + mates * self.missing * (1 - self.missing)
        return np.asarray((of_result - 2 * risk * covariance + risk**2 * of_count) / present**2)


def pseudo_responses(pools: Pools) -> tuple[PoolModel, Ints, Floats, tuple[str, ...]]:
    """The fitted model, each pool's kind, its pseudo-responses (response, pool), and notes."""
    n_assays = len(pools.assays)
    key = pools.size * n_assays + pools.assay
    counts = np.bincount(key)
    kinds = np.flatnonzero(counts)
    kind = (np.cumsum(counts > 0) - 1)[key]
    missing = float(1 - pools.n_specimens.sum() / pools.size.sum())
    assays = tuple(pools.assays[code] for code in kinds % n_assays)
    model = PoolModel(kinds // n_assays, assays, counts[kinds].astype(float), missing, pools.hidden)
    empty = pools.n_specimens == 0
    positives = np.bincount(kind[pools.positive], minlength=len(kinds))
    negatives = model.n_pools - positives - np.bincount(kind[empty], minlength=len(kinds))
    clear, notes = _most_likely_clear(model, positives.astype(float), negatives)
    model = replace(model, clear=clear)
    baseline, gain = (column[:, 0] for column in model.fitted_line)
    if not gain.min() > 1e-12:
        raise DataError(
            f"At this prevalence, the result of a pool of {model.size[gain.argmin()]} says nothing "
            "about any one member. Check the assay, or use pr.gam."
        )
    # An empty pool counts as what a test of it would show on average.
    results = np.array([np.zeros(len(kinds)), np.ones(len(kinds)), model.false_positive])
    table = ((results - baseline) / gain).T
    responses = [table.take(3 * kind + (pools.positive + np.int8(2) * empty))]
    if pools.hidden:
        responses.append(pools.n_specimens - (pools.size - 1) * (1 - missing))
    return model, kind, np.array(responses), notes


def _most_likely_clear(
    model: PoolModel, positives: Floats, negatives: Floats
) -> tuple[float, tuple[str, ...]]:
    """Maximum likelihood. With an imperfect test and unequal pools there can be several modes."""
    empty = (model.missing**model.size)[:, None]

    def likelihood(clear: Floats) -> tuple[Floats, Floats]:
        baseline, gain = model.line(clear)
        positive = baseline + gain * (1 - clear) - model.false_positive[:, None] * empty
        positive, negative = np.maximum([positive, 1 - empty - positive], 1e-100)
        rise = model.size[:, None] * gain
        value = positives @ np.log(positive) + negatives @ np.log(negative)
        return value, negatives @ (rise / negative) - positives @ (rise / positive)

    grid = 1 - (1 - model.missing) * special.expit(np.linspace(12, -26, 153))
    value, slope = likelihood(grid)
    peaks = np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0))
    # The ends win only if the likelihood still rises there, by more than its rounding error.
    height = np.maximum(value[peaks], value[peaks + 1])
    if len(peaks) and height.max() >= value.max() - 1e-9 * abs(value.max()):
        low, high = grid[peaks[height.argmax()] + np.arange(2)]
        root = optimize.brentq(lambda q: likelihood(np.array([q]))[1][0], low, high, xtol=1e-14)
        return float(root), ()
    if value[0] > value[-1]:
        raise DataError(
            "More pools are positive than the assay's sensitivity allows at any prevalence. Check "
            "the assay; smaller pools, or retests with pr.gam, would tell more."
        )
    message = (
        "No more pools are positive than false positives would explain, so the overall prevalence "
        "is estimated as 0. Check the assay's specificity."
    )
    return 1.0, (warn(message),)
