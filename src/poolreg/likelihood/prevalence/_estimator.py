"""Prevalence and its interval in each stratum."""

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, quietly
from poolreg.data._keys import group_rows, names_in
from poolreg.data._pooled import PooledData, records_of
from poolreg.data._table import Columns
from poolreg.fitting._estimates import normal_quantile
from poolreg.likelihood.prevalence._cells import INTERVALS, METHODS
from poolreg.likelihood.prevalence._clustered import over_clusters
from poolreg.likelihood.prevalence._limits import fit_strata
from poolreg.likelihood.prevalence._strata import Strata
from poolreg.likelihood.prevalence._tables import check_per, for_each_infection, make_table

# PooledInfRate's names, and the nearest that is offered.
_NEAREST = {
    ("method", "gart"): "firth",
    ("method", "bc-mle"): "firth",
    ("interval", "bc-skew-score"): "skew-score",
}


def prevalence(
    data: PooledData,
    *,
    by: Columns | None = None,
    method: str = "firth",
    interval: str | None = None,
    alpha: float = 0.05,
    cluster: Columns | None = None,
    per: float = 1,
) -> pd.DataFrame:
    """Estimate prevalence, overall or in strata, from pools of any size and protocol.

    Without `cluster`, everyone in a stratum is taken to have one prevalence. If parts of it differ
    much, the estimate is below their mean: put them in `by`, or give `cluster`.

    Parameters
    ----------
    data : PooledData
    by : str or list of str, optional
        Columns that define the strata, or functions of dates such as "epiweek(Collected)".
    method : "firth", "mle" or "mir"
        Maximum likelihood with and without Firth's correction for bias, or the minimum infection
        rate: positive pools over individuals.
    interval : "skew-score", "score", "lrt", "wald" or "exact", optional
        By default "skew-score", but never below the exact limit where no pool is positive.
        "exact" needs each stratum's pools to be of one size.
    alpha : float
    cluster : str or list of str, optional
        A column of clusters, or several from the outermost in. The estimate is then the mean of the
        sampled clusters' own prevalences, and its limits allow for how much they differ. A cluster
        has its own effect in each stratum, and the strata share the effects' variances.
    per : float
        Multiplies the estimate and its limits: 1000 gives the rate per 1,000.

    Returns
    -------
    DataFrame
        The `by` columns, then estimate, lower, upper, n_individuals, n_tests and n_positive,
        and then any accuracy or standard deviation between clusters that was estimated. Several
        infections have a row each, named in a first column, infection.
        In a stratum with retests, arrays, dilution, estimated accuracy or pools shared with
        another, the defaults become "mle" and "lrt". ``attrs["method"]`` and ``attrs["interval"]``
        say what was used.

    Examples
    --------
    >>> result = pr.prevalence(screening, by="sex")
    >>> list(result["sex"]), result.attrs["method"], result.attrs["interval"]
    (['female', 'male'], 'mle', 'lrt')
    """
    check_offered("method", method, METHODS)
    if interval is not None:
        check_offered("interval", interval, (*INTERVALS, "exact"))
    check_per(per)
    z = normal_quantile(alpha)
    levels = names_in(cluster)
    if cluster is not None and (
        not levels or method == "mir" or interval in ("score", "lrt", "exact")
    ):
        raise DataError(
            "cluster names one or more columns, and takes the default method and interval."
        )
    keys = group_rows(records_of(data).all_rows, names_in(by))

    def analyse(data: PooledData) -> pd.DataFrame:
        strata = Strata.of(records_of(data), keys)
        if not levels or not strata.n_tests.any():
            fitted = fit_strata(data, strata, method, interval, z)
            estimates, extra_columns, notes = fitted.estimates, fitted.accuracy, fitted.notes
            warnings: list[str] = []
        else:
            with quietly():
                plain = fit_strata(data, strata, "mle", None, z)
            estimates, extra_columns, warnings = over_clusters(strata, plain, levels, alpha)
            notes = {"method": "mle", "interval": "logit-t"}
        counts = np.array([strata.n_individuals, strata.n_tests, strata.n_positive], np.int64)
        names = "estimate", "lower", "upper", "n_individuals", "n_tests", "n_positive"
        columns = dict(zip(names, [*estimates * per, *counts], strict=True)) | extra_columns
        return make_table(keys.frame, columns, notes, [*keys.warnings, *warnings])

    return for_each_infection(data, "prevalence", analyse)


def check_offered(argument: str, value: str, choices: tuple[str, ...]) -> None:
    if nearest := _NEAREST.get((argument, str(value))):
        raise DataError(
            f'PooledInfRate\'s {argument}="{value}" is not offered. The nearest is '
            f'{argument}="{nearest}", which is the default.'
        )
    check_choice(argument, value, choices)
