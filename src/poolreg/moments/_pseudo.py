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
from poolreg.moments._departures import bands_that_differ, losses_are_linked
from poolreg.moments._pools import Pools


@dataclass(frozen=True)
class PoolModel:
    """Arrays have an entry for each kind of pool: a size and an assay."""

    size: Ints
    assays: tuple[AnyAssay, ...]
    n_pools: Floats
    missing: float  # the chance that a member has no specimen
    hidden: bool
    # The chance that a member adds no positive specimen, the papers' q: for all kinds, or for each.
    clear: float | Floats = np.nan

    @property
    def mean_clear(self) -> float:
        return float(np.average(np.broadcast_to(self.clear, len(self.size)), weights=self.people))

    @property
    def dilutes(self) -> bool:
        return any(isinstance(assay, CountAssay) for assay in self.assays)

    def take(self, kinds: Bools) -> "PoolModel":
        assays = tuple(assay for assay, kept in zip(self.assays, kinds, strict=True) if kept)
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
        mates, joint = self.size[:, None] - 1, risk * present
        chance, error = baseline + gain * joint, self.false_positive[:, None]
        empty = self.missing**mates * (1 - present)
        of_result = (chance * (1 - chance) - error * (1 - error) * empty) / gain**2
        covariance = joint * (1 - present)
        covariance = covariance + mates * (1 - joint) * self.missing * (
            1 / np.reshape(self.clear, (-1, 1)) - 1
        )
        of_count = present * (1 - present) + mates * self.missing * (1 - self.missing)
        return np.asarray((of_result - 2 * risk * covariance + risk**2 * of_count) / present**2)


@dataclass(frozen=True)
class CountedModel(PoolModel):
    """Only the number of specimens in each pool is known, and is taken as given.

    Kinds are of the specimens in the tube, so `missing` is 0.
    """

    share: float = np.nan  # of members who have a specimen
    count_variance: float = np.nan  # among pools of one size, as a member sees it
    members: Floats = field(
        kw_only=True
    )  # by kind: the share of all members; the rest are in empty pools

    @property
    def people(self) -> Floats:
        return np.asarray(self.n_pools @ self.size / self.share * self.members / self.members.sum())

    def variance(self, risk: Floats, present: Floats) -> Floats:
        present = present if self.hidden else np.array([self.share])
        (baseline, gain), overall = self.fitted_line, 1 - np.reshape(self.clear, (-1, 1))
        chance = baseline + gain * (overall + present * (risk - overall))
        own = self.members.sum() * chance * (1 - chance) / gain**2
        return np.asarray((own + (risk - overall) ** 2 * self.count_variance) / present**2)


@dataclass(frozen=True)
class Pseudo:
    """Arrays have an entry for each pool."""

    model: PoolModel
    pools: Pools
    kind: Ints
    responses: Floats  # (response, pool)
    band: Ints | None  # by kind, if bands of sizes have their own prevalence
    notes: tuple[str, ...]

    @property
    def may_weigh(self) -> bool:
        """Weights by kind would tilt the curve towards the people whom some kinds hold."""
        counted = isinstance(self.model, CountedModel)
        return len(self.model.size) > 1 and self.band is None and not counted

    @property
    def strata(self) -> Ints | None:
        """By pool: the groups within which pooling is taken to be random."""
        return None if self.band is None else self.band[self.kind]

    def through_q(self, sums: Floats) -> Floats:
        """Each pool's influence, by way of the estimated q, on these (row, pool) @ responses[0].

        For pools taken as the specimens in their tubes.
        """
        model, size = self.model, self.pools.n_specimens
        moved = replace(model, clear=model.clear - 1e-7)
        (baseline, gain), other = ((a[self.kind, 0] for a in m.fitted_line) for m in (model, moved))
        baseline_after, gain_after = other
        by_q = (
            (self.pools.positive - baseline) / gain
            - (self.pools.positive - baseline_after) / gain_after
        ) / 1e-7
        chance = (
            baseline + gain * (1 - np.broadcast_to(model.clear, len(model.size))[self.kind])
        ).clip(1e-9, 1 - 1e-9)
        slope, spread = -size * gain, chance * (1 - chance)
        band = np.zeros_like(self.kind) if self.band is None else self.band[self.kind]
        on_q = (
            (self.pools.positive - chance)
            * slope
            / spread
            / np.bincount(band, slope**2 / spread)[band]
        )
        return np.array([np.bincount(band, row * by_q * (size > 0))[band] * on_q for row in sums])


def pseudo_responses(pools: Pools, *, one_curve: bool = False) -> Pseudo:
    """With `one_curve` there is one response, whose mean is the risk.

    If the specimens are hidden, that takes the chance of having one to be the same for everyone.
    """
    linked = losses_are_linked(pools.size, pools.n_specimens)
    if not (linked or one_curve):
        return _as_in_the_papers(pools)
    found = _as_in_the_papers(pools.as_tested())
    if linked:
        note = (
            "Specimens were not lost independently within pools, so each result is read given the "
            "number of specimens in its tube."
        )
        found = replace(found, notes=(*found.notes, note))
    return _given_counts(found, pools, one_curve) if pools.hidden else found


def _as_in_the_papers(pools: Pools) -> Pseudo:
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
    return Pseudo(model, pools, kind, np.array(responses), band, notes)


def _with_clear(
    model: PoolModel, positives: Floats, tested: Floats
) -> tuple[PoolModel, Ints | None, tuple[str, ...]]:
    """One q for all kinds of pool, or one for each band of sizes if they plainly differ."""
    clear, band = _most_likely_clear(model, positives, tested - positives), None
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
    own = np.array([
        _most_likely_clear(model.take(at), positives[at], (tested - positives)[at])
        for at in band == np.arange(band[-1] + 1)[:, None]
    ])  # fmt: skip
    low, high = np.sort((1 - own[[own.argmax(), own.argmin()]]) / (1 - model.missing))
    note = (
        f"Prevalence differs by pool size or assay, from {low:.3g} to {high:.3g}, so each band of "
        "sizes has its own, and everyone counts equally. If the cause is dilution, and not who "
        "went into which pool, give a pr.BiomarkerAssay."
    )
    return replace(model, clear=own[band]), band, (note,)


def _given_counts(tubes: Pseudo, pools: Pools, one_curve: bool) -> Pseudo:
    """For hidden specimens. A tube's pseudo-response then has the mean q' + d (risk - q').

    Here q' is the prevalence, and d the chance of a specimen. The mean of the count, less what the
    other members add, is d however their losses are linked.
    """
    n_empty, model = len(pools.size) - len(tubes.kind), tubes.model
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
        0.0,
        not one_curve,
        model.clear,
        share,
        spread,
        members=members,
    )
    joint = excess + overall * count - of_the_others(overall * count)
    responses = np.array([overall + excess / share] if one_curve else [joint, present])
    return replace(tubes, model=counted, pools=pools, kind=kind, responses=responses)


def _most_likely_clear(model: PoolModel, positives: Floats, negatives: Floats) -> float:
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
        return float(root)
    if value[0] > value[-1]:
        raise DataError(
            f"More pools of {describe_sizes(model.size)} are positive than the assay's "
            "sensitivity allows at any prevalence. Check the assay; smaller pools, or retests "
            "with pr.gam, would tell more."
        )
    return 1.0
