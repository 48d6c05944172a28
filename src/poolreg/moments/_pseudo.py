"""Pseudo-responses: a number for each pool whose mean, given one member, is that member's risk.

A pool is positive with probability ``baseline + gain * risk``, where risk is that of any one
member with a specimen, and the two constants average over the other members. The pseudo-response
is ``(result - baseline) / gain``. Where it is not known whose specimens were present, its mean is
the risk times the chance of a specimen, and a second pseudo-response estimates that chance.

The papers take every member to have one prevalence, and to lose a specimen independently. Where the
data says otherwise, the constants are those given the number of specimens in the tube, or given the
pool's band of sizes.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from poolreg._errors import DataError, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._assay import AnyAssay, Assay, CountAssay, binomial
from poolreg.data._describe import describe_sizes
from poolreg.moments._pools import Pools
from poolreg.moments._randomness import bands_that_differ, losses_are_linked

LEAST_GAIN = 1e-12  # a smaller gain is rounding error, which must not be divided by
Q_STEP = 1e-7  # of the finite difference that gives a derivative in q
CERTAIN = 1e-9  # keeps a pool's chance from 0 and 1, where it would have no variance

# The search for the most likely q. Its grid of prevalences runs from almost 1 to about 5e-12.
LOGITS = np.linspace(12, -26, 153)
LEAST_CHANCE = 1e-100  # stands for a chance of zero, whose log and reciprocal are needed
ROUNDING = 1e-9  # relative; log-likelihoods that are this near count as tied
Q_TOLERANCE = 1e-14  # q is near 1, so a low prevalence needs nearly all its digits


@dataclass(frozen=True)
class PoolModel:
    """Arrays have an entry for each kind of pool: a size and an assay."""

    size: Ints
    assays: tuple[AnyAssay, ...]
    n_pools: Floats
    missing: float  # the chance that a member has no specimen
    hidden: bool  # only the number of specimens in each pool is known
    # The chance that a member adds no positive specimen, the papers' q: for all kinds, or for each.
    clear: float | Floats = np.nan

    @property
    def mean_clear(self) -> float:
        return float(np.average(np.broadcast_to(self.clear, len(self.size)), weights=self.people))

    @property
    def dilutes(self) -> bool:
        return any(isinstance(assay, CountAssay) for assay in self.assays)

    def take(self, kinds: Bools) -> "PoolModel":
        assays = tuple(assay for assay, wanted in zip(self.assays, kinds, strict=True) if wanted)
        return replace(self, size=self.size[kinds], assays=assays, n_pools=self.n_pools[kinds])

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
        """Baseline and gain, as (kind, value of `clear`). `clear` may have a row for each kind."""
        values = np.broadcast_to(clear, (len(self.size), clear.shape[-1]))
        baseline, gain = np.empty((2, *values.shape))
        for kind, (size, chance) in enumerate(zip(self.size, self._chances, strict=True)):
            if len(chance) == 2:
                gain[kind] = (chance[1] - chance[0]) * values[kind] ** (size - 1)
                baseline[kind] = chance[1] - gain[kind]
                continue
            others = binomial(size - 1, 1 - values[kind])
            baseline[kind], gain[kind] = others @ chance[:-1], others @ np.diff(chance)
        return baseline, gain

    @cached_property
    def fitted_line(self) -> tuple[Floats, Floats]:
        """Baseline and gain, as columns."""
        return self.line(np.reshape(self.clear, (-1, 1)))

    def variance(self, risk: Floats, present: Floats) -> Floats:
        """(kind, point): one individual's share in the variance of the estimated risk.

        `present` is the chance of a specimen at each point, and matters only if `hidden`.
        """
        baseline, gain = self.fitted_line
        if not self.hidden:
            chance = baseline + gain * risk
            return chance * (1 - chance) / gain**2
        # The risk is a ratio of two smoothed responses, so the delta method combines the variance
        # of the result's, that of the count's, and their covariance.
        mates = self.size[:, None] - 1
        joint = risk * present  # the chance of a positive specimen
        chance = baseline + gain * joint
        error = self.false_positive[:, None]
        empty = self.missing**mates * (1 - present)
        of_result = (chance * (1 - chance) - error * (1 - error) * empty) / gain**2
        odds = 1 / np.reshape(self.clear, (-1, 1)) - 1  # that a member adds a positive specimen
        covariance = joint * (1 - present) + mates * (1 - joint) * self.missing * odds
        of_count = present * (1 - present) + mates * self.missing * (1 - self.missing)
        return np.asarray((of_result - 2 * risk * covariance + risk**2 * of_count) / present**2)


@dataclass(frozen=True)
class CountedModel(PoolModel):
    """Only the number of specimens in each pool is known, and is taken as given.

    Kinds are of the specimens in the tube, so `missing` is 0.
    """

    share: float = np.nan  # of members who have a specimen
    count_variance: float = np.nan  # among pools of one size, as a member sees it
    # By kind, the share of all members who are in such pools. The rest are in empty pools.
    members: Floats = field(kw_only=True)

    @property
    def people(self) -> Floats:
        return np.asarray(self.n_pools @ self.size / self.share * self.members / self.members.sum())

    def variance(self, risk: Floats, present: Floats) -> Floats:
        present = present if self.hidden else np.array([self.share])
        baseline, gain = self.fitted_line
        overall = 1 - np.reshape(self.clear, (-1, 1))
        chance = baseline + gain * (overall + present * (risk - overall))
        of_result = self.members.sum() * chance * (1 - chance) / gain**2
        return np.asarray((of_result + (risk - overall) ** 2 * self.count_variance) / present**2)


@dataclass(frozen=True)
class Pseudo:
    """The pseudo-responses, with the model behind them. Arrays have an entry for each pool."""

    model: PoolModel
    pools: Pools
    kind: Ints
    responses: Floats  # (response, pool)
    band: Ints | None  # by kind, if bands of sizes have their own prevalence
    notes: tuple[str, ...]

    @property
    def may_weigh(self) -> bool:
        """Whether kinds of pool may be given unequal weights.

        They may not if the kinds hold different people, since the weights would then tilt the curve
        towards some of them.
        """
        counted = isinstance(self.model, CountedModel)
        return len(self.model.size) > 1 and self.band is None and not counted

    @property
    def strata(self) -> Ints | None:
        """By pool: the groups within which pooling is taken to be random."""
        return None if self.band is None else self.band[self.kind]

    def through_q(self, sums: Floats) -> Floats:
        """Each pool's influence on ``sums @ responses[0]``, by way of the estimated q.

        `sums` and the result are by (row, pool). A pool is taken as the specimens in its tube.
        """
        model = self.model
        size, positive = self.pools.n_specimens, self.pools.positive
        baseline, gain = (column[self.kind, 0] for column in model.fitted_line)
        moved = replace(model, clear=model.clear - Q_STEP)
        moved_baseline, moved_gain = (column[self.kind, 0] for column in moved.fitted_line)
        response = (positive - baseline) / gain
        moved_response = (positive - moved_baseline) / moved_gain
        by_q = (response - moved_response) / Q_STEP  # the derivative of each pseudo-response

        # A pool moves the estimate of q by its score, over the information in its band.
        prevalence = 1 - np.broadcast_to(model.clear, len(model.size))[self.kind]
        chance = (baseline + gain * prevalence).clip(CERTAIN, 1 - CERTAIN)
        slope = -size * gain
        variance = chance * (1 - chance)
        band = np.zeros_like(self.kind) if self.band is None else self.band[self.kind]
        information = np.bincount(band, slope**2 / variance)[band]
        on_q = (positive - chance) * slope / variance / information
        return np.array([np.bincount(band, row * by_q * (size > 0))[band] * on_q for row in sums])


def pseudo_responses(pools: Pools, *, one_curve: bool = False) -> Pseudo:
    """With `one_curve` there is one response, whose mean is the risk.

    If the specimens are hidden, that takes the chance of having one to be the same for everyone.
    """
    linked = losses_are_linked(pools.size, pools.n_specimens)
    if not (linked or one_curve):
        return _as_in_the_papers(pools)
    pseudo = _as_in_the_papers(pools.as_tested())
    if linked:
        note = (
            "Specimens were not lost independently within pools, so each result is read given the "
            "number of specimens in its tube."
        )
        pseudo = replace(pseudo, notes=(*pseudo.notes, note))
    return _given_counts(pseudo, pools, one_curve) if pools.hidden else pseudo


def _as_in_the_papers(pools: Pools) -> Pseudo:
    """Pseudo-responses that take each specimen to be lost independently of the others."""
    n_assays = len(pools.assays)
    key = pools.size * n_assays + pools.assay
    counts = np.bincount(key)
    kinds = np.flatnonzero(counts)
    kind = (np.cumsum(counts > 0) - 1)[key]
    missing = float(1 - pools.n_specimens.sum() / pools.size.sum())
    assays = tuple(pools.assays[code] for code in kinds % n_assays)
    model = PoolModel(kinds // n_assays, assays, counts[kinds].astype(float), missing, pools.hidden)
    empty = pools.n_specimens == 0
    positives = np.bincount(kind[pools.positive], minlength=len(kinds)).astype(float)
    tested = model.n_pools - np.bincount(kind[empty], minlength=len(kinds))
    model, band, notes = _with_clear(model, positives, tested)
    baseline, gain = (column[:, 0] for column in model.fitted_line)
    if not gain.min() > LEAST_GAIN:
        raise DataError(
            f"At this prevalence, the result of a pool of {model.size[gain.argmin()]} says nothing "
            "about any one member. Check the assay, or use pr.gam."
        )
    # An empty pool counts as what a test of it would show on average.
    results = np.array([np.zeros(len(kinds)), np.ones(len(kinds)), model.false_positive])
    table = ((results - baseline) / gain).T
    outcome = pools.positive + np.int8(2) * empty  # 0 negative, 1 positive, 2 empty
    responses = [table.take(3 * kind + outcome)]
    if pools.hidden:
        responses.append(pools.n_specimens - (pools.size - 1) * (1 - missing))
    return Pseudo(model, pools, kind, np.array(responses), band, notes)


def _with_clear(
    model: PoolModel, positives: Floats, tested: Floats
) -> tuple[PoolModel, Ints | None, tuple[str, ...]]:
    """One q for all kinds of pool, or one for each band of sizes if they plainly differ."""
    clear = _most_likely_clear(model, positives, tested - positives)
    band = None
    if len(tested) > 1 and clear < 1:
        baseline, gain = (column[:, 0] for column in model.line(np.array([clear])))
        empty = model.missing**model.size
        chance = (baseline + gain * (1 - clear) - model.false_positive * empty) / (1 - empty)
        band = bands_that_differ(tested, positives, tested * chance.clip(0, 1))
    if band is None:
        message = (
            "No more pools are positive than false positives would explain, so the overall "
            "prevalence is estimated as 0. Check the assay's specificity."
        )
        return replace(model, clear=clear), None, (warn(message),) if clear == 1 else ()
    by_band = np.array([
        _most_likely_clear(model.take(in_band), positives[in_band], (tested - positives)[in_band])
        for in_band in band == np.arange(band[-1] + 1)[:, None]
    ])  # fmt: skip
    low, high = np.sort((1 - by_band[[by_band.argmax(), by_band.argmin()]]) / (1 - model.missing))
    note = (
        f"Prevalence differs by pool size or assay, from {low:.3g} to {high:.3g}, so each band of "
        "sizes has its own, and everyone counts equally. If the cause is dilution, and not who "
        "went into which pool, give a pr.BiomarkerAssay."
    )
    return replace(model, clear=by_band[band]), band, (note,)


def _given_counts(tubes: Pseudo, pools: Pools, one_curve: bool) -> Pseudo:
    """For hidden specimens. A tube's pseudo-response then has the mean q' + d (risk - q').

    Here q' is the prevalence, and d the chance of a specimen. The mean of the count, less what the
    other members add, is d however their losses are linked.
    """
    model = tubes.model
    n_empty = len(pools.size) - len(tubes.kind)
    kind = np.append(tubes.kind, np.zeros(n_empty, np.int64))
    overall = 1 - np.broadcast_to(model.clear, len(model.size))[kind]
    excess = np.append(tubes.responses[0] - overall[: len(tubes.kind)], np.zeros(n_empty))
    size, count = pools.size, pools.n_specimens

    def of_the_others(total: Floats | Ints) -> Floats:
        mean = np.bincount(size, total / size) / np.bincount(size).clip(1)
        return np.asarray((size - 1) * mean[size])

    present = count - of_the_others(count)
    share = float(count.sum() / size.sum())
    spread = float(np.average((present - share) ** 2, weights=size))
    members = np.bincount(tubes.kind, size[: len(tubes.kind)]) / size.sum()
    counted = CountedModel(
        model.size,
        model.assays,
        model.n_pools,
        missing=0.0,
        hidden=not one_curve,
        clear=model.clear,
        share=share,
        count_variance=spread,
        members=members,
    )
    joint = excess + overall * count - of_the_others(overall * count)
    responses = np.array([overall + excess / share] if one_curve else [joint, present])
    return replace(tubes, model=counted, pools=pools, kind=kind, responses=responses)


def _most_likely_clear(model: PoolModel, positives: Floats, negatives: Floats) -> float:
    """The maximum likelihood estimate of q.

    With an imperfect test and unequal pools there can be several modes, so a grid comes first.
    """
    empty = (model.missing**model.size)[:, None]

    def likelihood(clear: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood and its derivative, at each value of q."""
        baseline, gain = model.line(clear)
        positive = baseline + gain * (1 - clear) - model.false_positive[:, None] * empty
        positive, negative = np.maximum([positive, 1 - empty - positive], LEAST_CHANCE)
        by_prevalence = model.size[:, None] * gain
        value = positives @ np.log(positive) + negatives @ np.log(negative)
        return value, negatives @ (by_prevalence / negative) - positives @ (
            by_prevalence / positive
        )

    grid = 1 - (1 - model.missing) * special.expit(LOGITS)
    value, slope = likelihood(grid)
    peaks = np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0))
    # The ends win only if the likelihood still rises there, by more than its rounding error.
    height = np.maximum(value[peaks], value[peaks + 1])
    if len(peaks) and height.max() >= value.max() - ROUNDING * abs(value.max()):
        low, high = grid[peaks[height.argmax()] + np.arange(2)]
        root = optimize.brentq(
            lambda q: likelihood(np.array([q]))[1][0], low, high, xtol=Q_TOLERANCE
        )
        return float(root)
    if value[0] > value[-1]:
        raise DataError(
            f"More pools of {describe_sizes(model.size)} are positive than the assay's "
            "sensitivity allows at any prevalence. Check the assay; smaller pools, or retests "
            "with pr.gam, would tell more."
        )
    return 1.0
