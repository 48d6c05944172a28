"""What both estimators say of a formula that they cannot use, and of a thin window."""

import numpy as np

from poolreg._errors import DataError, warn
from poolreg._typing import Floats
from poolreg.data._table import Table
from poolreg.terms._formula import Formula


def check_plain_terms(formula: Formula, estimator: str) -> None:
    """Refuses a formula with a smooth or an offset, or with no covariate."""
    special = [s.label for s in formula.smooths] + [f"offset({o.label})" for o in formula.offsets]
    if special:
        raise DataError(
            f"{estimator} cannot use {special[0]}. Name the covariates alone, as in '~ age', or "
            "use pr.gam."
        )
    if not any(term.factors for term in formula.written):
        raise DataError(f"{estimator} needs a covariate, as in '~ age'.")


def say_if_thin(values: Floats, table: Table) -> Floats:
    """Returns the predictions for this table, with a warning if any is NaN."""
    if (thin := np.isnan(values)).any():
        warn(
            f"There is too little data near {table.where(thin)}, so the prediction there is NaN. "
            "A wider bandwidth or a transformed covariate would reach further."
        )
    return values
