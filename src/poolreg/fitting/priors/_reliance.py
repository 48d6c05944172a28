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
    found = levels(cleared)[0] + levels(~cleared)[0]
    return listing(found) if found else ""


def led_by_prior(regression: Regression, solution: Solution) -> str:
    """Lists the coefficients and accuracies that owe over half their variance to the prior."""
    count, size = regression.n_coefficients, len(solution.parameters)
    accuracy = regression.evidence.parameter_labels
    own = np.r_[:count, size - len(accuracy) : size]
    covariance = invert(solution.point.information, solution.free)[np.ix_(own, own)]
    rows: Floats = np.eye(len(own))
    rows[:count, :count] = regression.design.scaling.jacobian()
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    moves = rows @ covariance
    owed = (moves @ regression.log_prior(solution.parameters[own]).information * moves).sum(axis=1)
    found = np.array([*regression.design.names, *accuracy], object)[
        owed > (moves * rows).sum(1) / 2
    ]
    return listing(found) if len(found) else ""
