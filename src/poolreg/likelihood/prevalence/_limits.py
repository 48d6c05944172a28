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
from poolreg.likelihood.prevalence._cells import Cells
from poolreg.likelihood.prevalence._likelihoods import (
    Blocks,
    Likelihood,
    Profiles,
    likelihood_of,
    separate,
)
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, nearest_root
from poolreg.likelihood.prevalence._shared import Shared
from poolreg.likelihood.prevalence._strata import Strata

NOT_SIMPLE = (
    "retests, overlapping pools, dilution, validated or estimated accuracy, or pools that mix "
    "strata"
)


class Fitted(NamedTuple):
    likelihood: Likelihood
    estimates: Floats  # rows of estimates, lower limits and upper limits
    accuracy: dict[str, float]  # if any was estimated
    notes: dict[str, Any]  # what was done, for attrs


def fit_strata(data: PooledData, strata: Strata, method: str, interval: str, z: float) -> Fitted:
    if not data.exact:
        data = _focused(data, strata)
    likelihood = likelihood_of(data, strata)
    if isinstance(likelihood, Cells):
        used: dict[str, Any] = {"method": method, "interval": interval}
        if evidence_of(data).dilutes:  # a sensitivity by pool size has the defaults of dilution
            used = {k: {"firth": "mle", "skew-score": "lrt"}.get(v, v) for k, v in used.items()}
            used["note"] = '"{method}" and "{interval}" were used, for dilution.'.format(**used)
        estimates = likelihood.estimate(used["method"], used["interval"], z)
        return Fitted(likelihood, estimates, {}, used | {"warnings": likelihood.warnings})
    if method == "mir" or interval in ("score", "exact"):
        raise DataError(
            f'"mir", "score" and "exact" are not defined with {NOT_SIMPLE}. Use the defaults, '
            'which are then "mle" and "lrt".'
        )
    interval = "wald" if interval == "wald" else "lrt"
    notes: dict[str, Any] = {"method": "mle", "interval": interval}
    notes["note"] = f'"mle" and "{interval}" were used, as the design has {NOT_SIMPLE}.'
    accuracy: dict[str, float] = {}
    warnings = check_error(evidence_of(data))
    if isinstance(likelihood, Profiles | Shared):
        values, more = likelihood.accuracy()
        warnings += more
        accuracy = dict(zip(evidence_of(data).parameter_labels, values.tolist(), strict=True))
    notes["warnings"] = warnings
    for text in describe_sums(evidence_of(data)).values():
        notes["note"] += f" The likelihood is {text}."
    estimates = _from_likelihood(likelihood, strata, interval, z)
    if (focus := evidence_of(data).focus) and focus.saturated and isinstance(likelihood, Blocks):
        estimates[[0, 2]] = np.where(
            _reach_one(data, likelihood, strata, estimates[0], z), 1, estimates[[0, 2]]
        )
    return Fitted(likelihood, estimates, accuracy, notes)


def _reach_one(
    data: PooledData, likelihood: Blocks, strata: Strata, estimate: Floats, z: float
) -> Bools:
    """Whether estimates, and upper limits, are 1. A sample misses the likelihood there."""
    evidence = evidence_of(data)
    chances, stratum = evidence.log_chances(np.empty(0)), strata.of_unit[evidence.tests.a_member]
    at_one, most = (
        np.bincount(stratum, each, len(strata)) for each in (chances[:, 1], chances.max(axis=1))
    )
    top = likelihood.value(special.logit(np.nan_to_num(estimate)).clip(LOWEST, HIGHEST))
    return np.asarray((at_one >= np.minimum(top, most) - [[0], [z**2 / 2]]) & (strata.n_tests > 0))


def _focused(data: PooledData, strata: Strata) -> PooledData:
    """On a rough fit. Each stratum gets half a positive more, to serve its upper limit too."""
    rough = likelihood_of(data, strata)
    assert not isinstance(rough, Cells)
    with quietly():
        accuracy = rough.accuracy()[0] if isinstance(rough, Profiles | Shared) else np.empty(0)
    risk = special.expit(rough.maximum()) + 0.5 / (strata.n_individuals + 1)
    return focused(data, risk[strata.of_unit], accuracy)


def given_accuracy(data: PooledData, strata: Strata, fitted: Fitted, z: float) -> Floats:
    """Its estimates and limits, were any estimated accuracy known. Mixed strata keep their own."""
    if not fitted.accuracy or strata.mixed:
        return fitted.estimates
    likelihood = separate(data, strata, np.minimum(list(fitted.accuracy.values()), CEILING))
    if isinstance(likelihood, Cells):
        found = likelihood.estimate("mle", "lrt", z)
    else:
        found = _from_likelihood(likelihood, strata, "lrt", z)
    return np.stack([fitted.estimates[0], *found[1:]])


def _from_likelihood(
    likelihood: Blocks | Profiles | Shared, strata: Strata, interval: str, z: float
) -> Floats:
    tested, best = strata.n_tests > 0, likelihood.maximum()
    start, estimate = np.where(np.isfinite(best), best, strata.guess), special.expit(best)
    # On a boundary Wald's interval shrinks to a point; the likelihood ratio's cannot.
    by_ratio = tested & (np.isinf(best) | (interval == "lrt"))
    limits = _likelihood_ratio(likelihood, best, start, z, by_ratio)
    if interval == "wald":
        limits = np.where(by_ratio, limits, _wald(likelihood, estimate, start, z))
    lower, upper = np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)
    return np.where(tested, [estimate, lower, upper], np.array([[np.nan], [0], [1]]))


def _likelihood_ratio(
    likelihood: Blocks | Profiles | Shared, best: Floats, start: Floats, z: float, wanted: Bools
) -> Floats:
    def limits(value: Callable[[Floats], Floats], starts: Floats, step: float) -> Floats:
        at_best = best.clip(LOWEST, HIGHEST)
        top, found = value(at_best), []
        for target, near in zip((z, -z), starts, strict=True):

            def signed_root(logit: Floats, target: float = target) -> Floats:
                fall = np.maximum(top - value(logit), 0)
                return np.asarray(np.sign(best - logit) * np.sqrt(2 * fall) - target)

            sought = wanted & (best != -target * np.inf)
            found.append(nearest_root(signed_root, np.where(sought, near, at_best), sought, step))
        return np.array(found)

    starts, step = np.stack([start, start]), 0.4
    if isinstance(likelihood, Shared):
        starts, step = limits(likelihood.as_known, starts, step).clip(LOWEST, HIGHEST), 0.05
    lower, upper = special.expit(limits(likelihood.value, starts, step))
    return np.stack([np.where(best > -np.inf, lower, 0), np.where(best < np.inf, upper, 1)])


def _wald(likelihood: Blocks | Profiles | Shared, estimate: Floats, at: Floats, z: float) -> Floats:
    below, here, above = (likelihood.value(at + step) for step in (-0.005, 0, 0.005))
    information = np.maximum(2 * here - below - above, 1e-300) / 0.005**2
    error = estimate * (1 - estimate) / np.sqrt(information)
    return np.asarray(estimate + np.outer([-z, z], error)).clip(0, 1)
