"""Where a fit rests on its prior, whose uncertainty resamples and clusters cannot show."""

from functools import partial

import numpy as np

from poolreg._errors import listing
from poolreg._typing import Floats
from poolreg.data._evidence import Evidence
from poolreg.data._table import Table
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Solution, invert
from poolreg.terms._formula import Formula


def one_sided(evidence: Evidence, formula: Formula, table: Table) -> str:
    """Lists the levels in which everyone had a negative test, or no one did."""
    tests = evidence.tests
    cleared = np.bincount(tests.member, tests.result[tests.test, 0] == 0, tests.n_units) > 0
    cleared = cleared[evidence.units]
    if not cleared.any() or not tests.result.any():
        return "everyone"
    levels = partial(formula.whole_levels, table, evidence.rows.index)
    names = levels(cleared)[0] + levels(~cleared)[0]
    return listing(names) if names else ""


def led_by_prior(regression: Regression, solution: Solution) -> str:
    """Lists the coefficients and accuracies that owe over half their variance to the prior."""
    count, size = regression.n_coefficients, len(solution.parameters)
    accuracy = regression.evidence.parameter_labels
    places = np.r_[:count, size - len(accuracy) : size]  # without any random terms' parameters
    covariance = invert(solution.point.information, solution.free)[np.ix_(places, places)]
    rows: Floats = np.eye(len(places))
    rows[:count, :count] = regression.design.scaling.jacobian()
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    moves = rows @ covariance
    prior_information = regression.log_prior(solution.parameters[places]).information
    from_prior = (moves @ prior_information * moves).sum(axis=1)
    variances = (moves * rows).sum(axis=1)
    names = np.array([*regression.design.names, *accuracy], object)[from_prior > variances / 2]
    return listing(names) if len(names) else ""
