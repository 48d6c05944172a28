"""What a bootstrap of a regression cannot show. Each check returns the warnings that it issued."""

import numpy as np

from poolreg._errors import listing, warn
from poolreg.data._clusters import Clusters
from poolreg.data._table import Columns, Table
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._regression import Regression
from poolreg.fitting._sandwich import ONE_OR_TWO, find_leverage
from poolreg.fitting._solver import Solution
from poolreg.fitting.priors._reliance import led_by_prior, one_sided
from poolreg.results._training import Training
from poolreg.terms._formula import Formula

FEW_TO_RESAMPLE = 8  # degrees of freedom, below which percentile limits cover under 90%
RIGID = 1e9  # a penalty, for each row, under which a column has no part in the fit


def check_prior(
    regression: Regression, solution: Solution, formula: Formula, table: Table
) -> list[str]:
    names = one_sided(regression.evidence, formula, table) or led_by_prior(regression, solution)
    if not names:
        return []
    message = (
        f"The estimates for {names} rest on the prior, which every resample repeats, so the "
        "bootstrap's limits are far too narrow there. Use .sample() on the fit instead."
    )
    return [warn(message)]


def check_few_clusters(
    training: Training, estimates: Estimates, table: Table, cluster: Columns
) -> list[str]:
    """The linear terms are judged alone, as if any others were left out."""
    regression, design = training.regression, training.regression.design
    codes = Clusters.of(table, cluster)[1][regression.evidence.rows.index]
    penalty = np.diag(RIGID * design.roughness.any(axis=0) * np.diagonal(design.gram))
    leverage = find_leverage(regression, training.predictor(), codes, penalty)
    linear = np.flatnonzero(estimates.jacobian[:, : regression.n_coefficients].any(axis=1))
    df = leverage.degrees_of_freedom(estimates.jacobian[linear])
    if not (few := df < FEW_TO_RESAMPLE).any():
        return []
    count = "one or two" if df[few].max() < ONE_OR_TWO else "a few"
    message = (
        f"{listing(list(estimates.names[linear][few]))} rest(s) on only {count} clusters, so the "
        "bootstrap's limits are too narrow there. Use the limits of a fit with cluster= or a "
        "random effect, which allow for that."
    )
    return [warn(message)]
