"""Estimates and limits for strata of independent individuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from poolreg._errors import DataError, quietly
from poolreg._typing import Bools, Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._approximation import check_error
from poolreg.data._describe import describe_sums
from poolreg.data._pooled import PooledData, evidence_of, focused
from poolreg.fitting._core import TINY
from poolreg.likelihood.prevalence._cells import Cells, z_without_positives
from poolreg.likelihood.prevalence._likelihoods import (
    Blocks,
    Likelihood,
    Profiles,
    likelihood_of,
    separate,
)
from poolreg.likelihood.prevalence._master_pools import MasterPools, find_master_pools
from poolreg.likelihood.prevalence._roots import FIRST_STEP, HIGHEST, LOWEST, nearest_root
from poolreg.likelihood.prevalence._shared import Shared
from poolreg.likelihood.prevalence._strata import Strata

DEFAULT = "skew-score"  # the interval for master pools
NOT_SIMPLE = (
    "retests, overlapping pools, dilution, validated or estimated accuracy, or pools that mix "
    "strata"
)
FINE_STEP = 0.05  # the first step of a search that starts from limits that are nearly right
WALD_STEP = 0.005  # in the logit, of the second difference that gives the information


class Fitted(NamedTuple):
    likelihood: Likelihood
    master_pools: MasterPools | None  # those that the likelihood's method does not suit
    estimates: Floats  # rows of estimates, lower limits and upper limits
    accuracy: dict[str, float]  # if any was estimated
    notes: dict[str, Any]  # what was done, for attrs
    data: PooledData  # for a wide design, with its sums focused on this fit


def fit_strata(
    data: PooledData, strata: Strata, method: str, interval: str | None, z: float
) -> Fitted:
    """Estimate each stratum's prevalence, with limits at z standard errors.

    `interval` is None for the default, which suits each stratum's own design.
    """
    if not data.exact:
        data = _focused(data, strata)
    evidence = evidence_of(data)
    likelihood = likelihood_of(data, strata)
    if isinstance(likelihood, Cells) and not evidence.dilutes:
        estimates = _of_master_pools(likelihood, method, interval, z)
        notes = {"method": method, "interval": interval or DEFAULT, "warnings": likelihood.warnings}
        return Fitted(likelihood, None, estimates, {}, notes, data)

    if isinstance(likelihood, Cells):
        fitted = _with_dilution(data, likelihood, method, interval, z)
    else:
        fitted = _by_likelihood(data, likelihood, strata, method, interval, z)
    # A validated accuracy is taken at its study's share, as a user who gave a number would take it.
    shares = evidence.right / np.maximum(evidence.right + evidence.wrong, 1)
    accuracy = np.where(evidence.validated, shares, list(fitted.accuracy.values()))
    if not (pools := find_master_pools(data, strata, accuracy)):
        return fitted
    return _with_master_pools(fitted._replace(master_pools=pools), strata, method, interval, z)


def _of_master_pools(cells: Cells, method: str, interval: str | None, z: float) -> Floats:
    if interval is None:
        return cells.estimate_by_default(method, DEFAULT, z)
    return cells.estimate(method, interval, z)


def _with_dilution(
    data: PooledData, cells: Cells, method: str, interval: str | None, z: float
) -> Fitted:
    """A sensitivity that depends on the pool's size has the defaults of any dilution."""
    method = "mle" if method == "firth" else method
    if interval in (None, DEFAULT):
        interval = "lrt"
        estimates = cells.estimate_by_default(method, interval, z)
    else:
        estimates = cells.estimate(method, str(interval), z)
    note = f'"{method}" and "{interval}" were used, for dilution.'
    notes = {"method": method, "interval": interval, "note": note, "warnings": cells.warnings}
    return Fitted(cells, None, estimates, {}, notes, data)


def _by_likelihood(
    data: PooledData,
    likelihood: Blocks | Profiles | Shared,
    strata: Strata,
    method: str,
    interval: str | None,
    z: float,
) -> Fitted:
    if method == "mir" or interval in ("score", "exact"):
        raise DataError(
            f'"mir", "score" and "exact" are not defined with {NOT_SIMPLE}. Use the defaults, '
            'which are then "mle" and "lrt".'
        )
    evidence = evidence_of(data)
    used = "wald" if interval == "wald" else "lrt"
    note = f'"mle" and "{used}" were used, as the design has {NOT_SIMPLE}.'
    note += "".join(f" The likelihood is {text}." for text in describe_sums(evidence).values())
    accuracy: dict[str, float] = {}
    warnings = check_error(evidence)
    if isinstance(likelihood, Profiles | Shared):
        values, accuracy_warnings = likelihood.accuracy()
        warnings += accuracy_warnings
        accuracy = dict(zip(evidence.parameter_labels, values.tolist(), strict=True))
    estimates = _from_likelihood(likelihood, strata, interval, z)
    if evidence.focus and evidence.focus.saturated and isinstance(likelihood, Blocks):
        is_one = _equal_one(data, likelihood, strata, estimates[0], z)
        estimates[[0, 2]] = np.where(is_one, 1, estimates[[0, 2]])
    notes = {"method": "mle", "interval": used, "note": note, "warnings": warnings}
    return Fitted(likelihood, None, estimates, accuracy, notes, data)


def _with_master_pools(
    fitted: Fitted, strata: Strata, method: str, interval: str | None, z: float
) -> Fitted:
    """Strata of master pools get what they would get alone.

    If their accuracy is uncertain, their default limits hold those that they would have were it
    known: the profile likelihood's are the narrower of the two where positives are few.
    """
    assert fitted.master_pools
    cells, known, uncertain = fitted.master_pools
    with quietly():  # any warning of these strata was given with the rest
        alone = _of_master_pools(cells, method, interval, z)
    estimates = np.where(known, alone, fitted.estimates)
    if interval in (None, DEFAULT):
        estimates[1, uncertain] = np.minimum(estimates[1], alone[1])[uncertain]
        estimates[2, uncertain] = np.maximum(estimates[2], alone[2])[uncertain]
    notes = dict(fitted.notes)
    of_master = {"method": method, "interval": interval or DEFAULT}
    if known.any() and any(notes[name] != used for name, used in of_master.items()):
        if ((strata.n_tests > 0) & ~known).any():  # other strata used what the notes say
            for name, used in of_master.items():
                notes[name] = ", ".join(dict.fromkeys([notes[name], used]))
            notes["note"] += (
                f' Strata with none of that keep "{method}" and "{interval or DEFAULT}".'
            )
        else:
            notes |= of_master | {"note": ""}
    return fitted._replace(estimates=estimates, notes=notes)


def _equal_one(
    data: PooledData, likelihood: Blocks, strata: Strata, estimate: Floats, z: float
) -> Bools:
    """Whether each estimate is 1, and whether each upper limit is, as two rows.

    A wide design's sampled likelihood is poor at a prevalence of 1, so the exact one is used there.
    """
    evidence = evidence_of(data)
    chances = evidence.log_chances(np.empty(0))
    stratum = strata.of_unit[evidence.tests.a_member]
    at_one = np.bincount(stratum, chances[:, 1], len(strata))
    ceiling = np.bincount(stratum, chances.max(axis=1), len(strata))  # no log-likelihood is higher
    at_estimate = likelihood.value(special.logit(np.nan_to_num(estimate)).clip(LOWEST, HIGHEST))
    return np.asarray(
        (at_one >= np.minimum(at_estimate, ceiling) - [[0], [z**2 / 2]]) & (strata.n_tests > 0)
    )


def _focused(data: PooledData, strata: Strata) -> PooledData:
    """The data, with its sampled sums focused on a rough fit.

    Each stratum gets half a positive more, so that the sums serve its upper limit too.
    """
    rough = likelihood_of(data, strata)
    assert not isinstance(rough, Cells)
    with quietly():
        accuracy = rough.accuracy()[0] if isinstance(rough, Profiles | Shared) else np.empty(0)
    risk = special.expit(rough.maximum()) + 0.5 / (strata.n_individuals + 1)
    return focused(data, risk[strata.of_unit], accuracy)


def given_accuracy(data: PooledData, strata: Strata, fitted: Fitted, z: float) -> Floats:
    """A fit's estimates, with the limits that they would have were any estimated accuracy known.

    Strata that share pools keep their limits.
    """
    if not fitted.accuracy or strata.mixed:
        return fitted.estimates
    likelihood = separate(data, strata, np.minimum(list(fitted.accuracy.values()), CEILING))
    if isinstance(likelihood, Cells):
        if_known = likelihood.estimate_by_default("mle", DEFAULT, z)
    else:
        if_known = _from_likelihood(likelihood, strata, None, z)
    return np.stack([fitted.estimates[0], *if_known[1:]])


def _from_likelihood(
    likelihood: Blocks | Profiles | Shared, strata: Strata, interval: str | None, z: float
) -> Floats:
    tested = strata.n_tests > 0
    best = likelihood.maximum()
    start = np.where(np.isfinite(best), best, strata.guess)
    estimate = special.expit(best)
    # On a boundary Wald's interval shrinks to a point; the likelihood ratio's cannot.
    by_ratio = tested & (np.isinf(best) | (interval != "wald"))
    at_zero = (best == -np.inf) & (interval in (None, DEFAULT))
    roots = np.where(at_zero, z_without_positives(z), z)
    limits = _likelihood_ratio(likelihood, best, start, roots, by_ratio)
    if interval == "wald":
        limits = np.where(by_ratio, limits, _wald(likelihood, estimate, start, z))
    lower, upper = np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)
    return np.where(tested, [estimate, lower, upper], np.array([[np.nan], [0], [1]]))


def _likelihood_ratio(
    likelihood: Blocks | Profiles | Shared, best: Floats, start: Floats, z: Floats, wanted: Bools
) -> Floats:
    """Rows of lower and upper limits, where the root of each stratum's deviance is its `z`."""

    def limits(value: Callable[[Floats], Floats], starts: Floats, step: float) -> Floats:
        at_best = best.clip(LOWEST, HIGHEST)
        best_value = value(at_best)
        roots = []
        for target, near in zip((z, -z), starts, strict=True):

            def signed_root(logit: Floats, target: Floats = target) -> Floats:
                drop = np.maximum(best_value - value(logit), 0)
                return np.asarray(np.sign(best - logit) * np.sqrt(2 * drop) - target)

            sought = wanted & (best != -target * np.inf)
            roots.append(nearest_root(signed_root, np.where(sought, near, at_best), sought, step))
        return np.array(roots)

    starts = np.stack([start, start])
    step = FIRST_STEP
    if isinstance(likelihood, Shared):
        # The limits for a known accuracy take far less time, and are near.
        starts = limits(likelihood.as_known, starts, step).clip(LOWEST, HIGHEST)
        step = FINE_STEP
    lower, upper = special.expit(limits(likelihood.value, starts, step))
    return np.stack([np.where(best > -np.inf, lower, 0), np.where(best < np.inf, upper, 1)])


def _wald(likelihood: Blocks | Profiles | Shared, estimate: Floats, at: Floats, z: float) -> Floats:
    """Rows of Wald's lower and upper limits, from the curvature at the logits `at`."""
    below, here, above = (likelihood.value(at + step) for step in (-WALD_STEP, 0, WALD_STEP))
    information = np.maximum(2 * here - below - above, TINY) / WALD_STEP**2
    error = estimate * (1 - estimate) / np.sqrt(information)
    return np.asarray(estimate + np.outer([-z, z], error)).clip(0, 1)
