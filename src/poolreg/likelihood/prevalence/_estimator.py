"""Prevalence and its interval in each stratum."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError, check_choice, quietly
from poolreg._typing import Bools, Floats
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._table import Columns, as_list
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._estimates import normal_quantile
from poolreg.kernels import _prevalence
from poolreg.kernels._config import settings
from poolreg.likelihood.prevalence._clustered import over_clusters
from poolreg.likelihood.prevalence._likelihoods import Blocks, Likelihood, Profiles
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, nearest_root
from poolreg.likelihood.prevalence._strata import REPORTED, Strata

METHODS = ("firth", "mle", "mir")  # these two are in the core's order
INTERVALS = ("skew-score", "score", "lrt", "wald")


def prevalence(
    data: PooledData,
    *,
    by: Columns | None = None,
    method: str = "firth",
    interval: str = "skew-score",
    alpha: float = 0.05,
    cluster: Columns | None = None,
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
    cluster : str or list of str, optional
        A column of clusters, or several from the outermost in. The estimate is then the average
        over clusters, under normal random intercepts whose variances the strata share.

    Returns
    -------
    DataFrame
        The `by` columns, then estimate, lower, upper, n_individuals, n_tests and n_positive,
        and then any accuracy or standard deviation between clusters that was estimated.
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
    z = normal_quantile(alpha)
    strata = Strata.of(records_of(data), by, evidence_of(data).parameter_labels)
    if cluster is None:
        estimates, others, notes = _independent(data, strata, method, interval, z)
    else:
        levels = list(dict.fromkeys(as_list(cluster)))
        if not levels or method == "mir" or interval in ("score", "lrt"):
            raise DataError(
                "cluster names one or more columns, and takes the default method and interval."
            )
        with quietly():
            plain = _independent(data, strata, "mle", "skew-score", z)[0]
        estimates, others, warnings = over_clusters(data, strata, plain, levels, alpha)
        notes = {"method": "mle", "interval": "logit-t"} | (
            {"warnings": warnings} if warnings else {}
        )
    counts = np.array([strata.n_individuals, strata.n_tests, strata.n_positive], np.int64)
    columns = dict(zip(REPORTED, [*estimates, *counts], strict=True)) | others
    result = pd.concat([strata.keys, pd.DataFrame(columns)], axis=1)
    result.attrs = dict(notes.items())
    return result


def _independent(
    data: PooledData, strata: Strata, method: str, interval: str, z: float
) -> tuple[Floats, dict[str, float], dict[str, Any]]:
    """Rows of estimates and limits, any estimated accuracy, and what was done."""
    evidence = evidence_of(data)
    if len(strata) == 1:
        evidence.check_one_risk()
    linked = strata.mixed or bool(evidence.parameters)
    notes: dict[str, Any] = {}
    accuracy: dict[str, float] = {}
    if linked or evidence.dilutes or evidence.tests.depth.max() > 1:
        reason = "retests, overlapping pools, dilution, estimated accuracy or pools that mix strata"
        if method == "mir" or interval == "score":
            raise DataError(
                f'"mir" and "score" are not defined with {reason}. Use method="mle", and '
                'interval="lrt" or "wald".'
            )
        method, interval = "mle", "wald" if interval == "wald" else "lrt"
        notes["note"] = f'"{method}" and "{interval}" were used, as the design has {reason}.'
        likelihood = Profiles(data, strata) if linked else Blocks(data, strata)
        if isinstance(likelihood, Profiles):
            values, warnings = likelihood.accuracy()
            accuracy = dict(zip(evidence.parameter_labels, values.tolist(), strict=True))
            notes |= {"warnings": warnings} if warnings else {}
        estimates = _from_likelihood(likelihood, strata, interval, z)
    else:
        estimates = _from_single_pools(data, strata, method, interval, z)
    return estimates, accuracy, {"method": method, "interval": interval, **notes}


def _from_single_pools(
    data: PooledData, strata: Strata, method: str, interval: str, z: float
) -> Floats:
    """Rows of estimates, lower limits and upper limits, where nobody was in two tests."""
    tests = records_of(data).tests
    stratum = strata.of_unit[tests.a_member]
    kinds, distinct = pd.factorize(tests.size * len(tests.assays) + tests.assay, sort=True)
    _, test, cell = np.unique(stratum * len(distinct) + kinds, True, True)
    specificity, sensitivity = evidence_of(data).accuracy(np.empty(0))[tests.assay[test], 0].T
    pools, positive = (np.bincount(cell, tests.frequency * n) for n in (1, tests.result[:, 0]))
    cells = np.stack([tests.size[test], pools, positive, sensitivity, specificity], axis=1)
    starts = np.searchsorted(stratum[test], np.arange(len(strata) + 1))
    choices = METHODS.index(method), INTERVALS.index(interval)
    return _prevalence.estimate(cells, starts, *choices, z, settings()).T


def _from_likelihood(likelihood: Likelihood, strata: Strata, interval: str, z: float) -> Floats:
    """The same rows, for any design."""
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


def _wald(likelihood: Likelihood, estimate: Floats, at: Floats, z: float) -> Floats:
    below, here, above = (likelihood.value(at + step) for step in (-0.005, 0, 0.005))
    information = np.maximum(2 * here - below - above, 1e-300) / 0.005**2
    error = estimate * (1 - estimate) / np.sqrt(information)
    return np.asarray(estimate + np.outer([-z, z], error)).clip(0, 1)
