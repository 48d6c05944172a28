"""Prevalence and its interval in each stratum."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError, check_choice
from poolreg._typing import Bools, Floats
from poolreg.data._pooled import PooledData
from poolreg.data._table import Columns
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._estimates import normal_quantile
from poolreg.likelihood.prevalence._likelihoods import Blocks, Likelihood, Profiles, SinglePools
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, nearest_root
from poolreg.likelihood.prevalence._strata import REPORTED, Strata

METHODS = ("firth", "mle", "mir")
INTERVALS = ("skew-score", "score", "lrt", "wald")


def prevalence(
    data: PooledData,
    *,
    by: Columns | None = None,
    method: str = "firth",
    interval: str = "skew-score",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimate prevalence, overall or in strata, from pools of any size and protocol.

    Parameters
    ----------
    data : PooledData
    by : str or list of str, optional
        Columns that define the strata.
    method : "firth", "mle" or "mir"
        Maximum likelihood with and without Firth's correction for bias, or the minimum infection
        rate: positive pools over individuals.
    interval : "skew-score", "score", "lrt" or "wald"
    alpha : float

    Returns
    -------
    DataFrame
        The `by` columns, then estimate, lower, upper, n_individuals, n_tests and n_positive.
        With retests, arrays, dilution, estimated accuracy or pools that mix strata, the defaults
        become "mle" and "lrt". ``attrs["method"]`` and ``attrs["interval"]`` say what was used.

    Examples
    --------
    >>> result = pr.prevalence(screening, by="sex")
    >>> list(result["sex"]), result.attrs["method"], result.attrs["interval"]
    (['female', 'male'], 'mle', 'lrt')
    """
    check_likelihood_data(data, "prevalence")
    check_choice("method", method, METHODS)
    check_choice("interval", interval, INTERVALS)
    z, strata, evidence = normal_quantile(alpha), Strata.of(data._records, by), data._evidence
    linked, notes = strata.mixed or bool(evidence.parameters), {}
    parts: Iterable[tuple[Likelihood, Strata]]
    if linked or evidence.dilutes or evidence.tests.depth.max() > 1:
        reason = "retests, overlapping pools, dilution, estimated accuracy or pools that mix strata"
        if method == "mir" or interval == "score":
            raise DataError(
                f'"mir" and "score" are not defined with {reason}. Use method="mle", and '
                'interval="lrt" or "wald".'
            )
        method, interval = "mle", "wald" if interval == "wald" else "lrt"
        notes["note"] = f'"{method}" and "{interval}" were used, as the design has {reason}.'
        parts = [((Profiles if linked else Blocks)(data, strata), strata)]
    else:
        parts = SinglePools.in_slabs(data, strata)
    estimates = np.hstack([_estimate(each, part, method, interval, z) for each, part in parts])
    counts = np.array([strata.n_individuals, strata.n_tests, strata.n_positive], np.int64)
    columns = dict(zip(REPORTED, [*estimates, *counts], strict=True))
    result = pd.concat([strata.keys, pd.DataFrame(columns)], axis=1)
    result.attrs = {"method": method, "interval": interval, **notes}  # type: ignore[dict-item]
    return result


def _estimate(
    likelihood: Likelihood, strata: Strata, method: str, interval: str, z: float
) -> Floats:
    """Rows of estimates, lower limits and upper limits."""
    tested, best = strata.n_tests > 0, likelihood.maximum()
    start = np.where(np.isfinite(best), best, strata.guess)
    estimate = special.expit(best)
    if method == "firth" and isinstance(likelihood, SinglePools):
        estimate = _firth(likelihood, start, best > -np.inf)
    elif method == "mir":
        estimate = strata.n_positive / np.maximum(strata.n_individuals, 1)
    if interval == "lrt":
        limits = _likelihood_ratio(likelihood, best, start, z, tested)
    else:
        if interval == "wald":
            limits = _wald(likelihood, estimate, start, z, strata, method)
        else:
            assert isinstance(likelihood, SinglePools)
            limits = _score(likelihood, best, start, z, strata, skew=interval == "skew-score")
        # On a boundary these can shrink to a point; the likelihood ratio's interval cannot.
        exempt = isinstance(likelihood, SinglePools) and interval != "wald" and likelihood.perfect
        weak = tested & np.isinf(best) & ~np.asarray(exempt)
        if weak.any():
            other = _likelihood_ratio(likelihood, best, start, z, weak)
            if interval != "wald":
                other = np.stack([np.fmin(limits[0], other[0]), np.fmax(limits[1], other[1])])
            limits = np.where(weak, other, limits)
    lower = np.where(tested & (best > -np.inf), limits[0], 0)
    upper = np.where(tested & (best < np.inf), limits[1], 1)
    if method != "mir":
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return np.stack([np.where(tested, estimate, np.nan), lower, upper])


def _firth(pools: SinglePools, start: Floats, wanted: Bools) -> Floats:
    def adjusted(logit: Floats) -> Floats:
        moments = pools.moments(logit)
        return (moments.score + moments.bias) / np.sqrt(moments.information)

    return np.where(wanted, special.expit(nearest_root(adjusted, start, wanted)), 0)


def _likelihood_ratio(
    likelihood: Likelihood, best: Floats, start: Floats, z: float, wanted: Bools
) -> Floats:
    top = likelihood.value(best.clip(LOWEST, HIGHEST))

    def limit(target: float) -> Floats:
        def signed_root(logit: Floats) -> Floats:
            fall = np.maximum(top - likelihood.value(logit), 0)
            return np.asarray(np.sign(best - logit) * np.sqrt(2 * fall) - target)

        return nearest_root(signed_root, start, wanted & (best != -target * np.inf))

    lower, upper = special.expit([limit(z), limit(-z)])
    return np.stack([np.where(best > -np.inf, lower, 0), np.where(best < np.inf, upper, 1)])


def _score(
    pools: SinglePools, best: Floats, start: Floats, z: float, strata: Strata, *, skew: bool
) -> Floats:
    correction = np.where(np.isfinite(best) & skew, (z**2 - 1) / 6, 0)
    # With a perfect test, negative pools say what as many negative individuals would.
    all_negative = pools.perfect & (strata.n_positive == 0)

    def limit(target: float) -> Floats:
        def standardised(logit: Floats) -> Floats:
            score, information, _, skewness = pools.moments(logit)
            return score / np.sqrt(information) - correction * skewness - target

        wanted = (strata.n_tests > 0) & (best != -target * np.inf) & ~all_negative
        return special.expit(nearest_root(standardised, start, wanted))

    upper = np.where(all_negative, z**2 / (strata.n_individuals + z**2), limit(-z))
    return np.stack([limit(z), upper])


def _wald(
    likelihood: Likelihood, estimate: Floats, at: Floats, z: float, strata: Strata, method: str
) -> Floats:
    if method == "mir":
        variance = estimate * (1 - estimate) / np.maximum(strata.n_individuals, 1)
    elif isinstance(likelihood, SinglePools):
        logit = special.logit(estimate).clip(LOWEST, HIGHEST)
        variance = 1 / likelihood.moments(logit).information
    else:
        below, here, above = (likelihood.value(at + step) for step in (-0.005, 0, 0.005))
        information = np.maximum(2 * here - below - above, 1e-300) / 0.005**2
        variance = (estimate * (1 - estimate)) ** 2 / information
    return np.asarray(estimate + np.outer([-z, z], np.sqrt(variance))).clip(0, 1)
