"""How well a study will estimate a prevalence."""

from dataclasses import dataclass

import numpy as np

from poolreg._errors import DataError
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.planning import _exact
from poolreg.planning._inputs import chances
from poolreg.planning._study import FEW_POOLS, Study
from poolreg.simulation.protocols import _Protocol


@dataclass(frozen=True)
class Precision:
    """What `precision` returns."""

    standard_error: float  #: Of the estimated prevalence.
    tests: float  #: The expected number.
    design_effect: float  #: The variance, over that from testing independent people singly.


def precision(
    prevalence: float,
    protocol: _Protocol,
    n: int,
    *,
    assay: AnyAssay = PERFECT,
    clusters: int | None = None,
    sd: float = 0,
) -> Precision:
    """The standard error of the estimated prevalence, from the protocol's expected information.

    That fails if fewer than 5 positive or negative pools are expected, or if false results could
    explain them. Master pools then get the exact root mean squared error of `pr.prevalence`, and
    other designs a warning.

    Parameters
    ----------
    prevalence : float
        With clusters, the average over them.
    protocol : one of `poolreg.protocols`
    n : int
        People in all. They are spread evenly over the clusters, and pooled within them.
    assay : Assay or BiomarkerAssay
    clusters : int, optional
        The number of sites, villages or traps.
    sd : float
        Of the normal differences between clusters, on the logit scale. The analysis is taken to
        estimate it.

    Returns
    -------
    Precision
        Has `standard_error`; `tests`, the expected number; and `design_effect`, the variance over
        that from testing `n` independent people singly with the same assay.

    Examples
    --------
    >>> plan = pr.planning.precision(0.02, pr.protocols.MasterPool(10), 2000)
    >>> round(plan.standard_error, 4), round(plan.tests), round(plan.design_effect, 2)
    (0.0033, 200, 1.1)
    """
    study = Study(prevalence, protocol, assay, clusters, sd)
    n = study.people(n)
    if _exact.is_exact(study, n, FEW_POOLS, study.prevalence):
        reports = _exact.reports(study, n, z=2.0)  # the limits are not used
        variance = float(reports.chance @ (reports.estimate - study.prevalence) ** 2)
    else:
        study.check_approximation(n, study.prevalence)
        variance = study.variance(n, study.prevalence)
    return Precision(variance**0.5, study.tests(n), variance * n / _variance_alone(study))


def _variance_alone(study: Study) -> float:
    """The variance from one person tested singly, or NaN if the assay is only known for pools."""
    try:
        false_positive, sensitivity = chances(study.assay, 1).tolist()
    except DataError:
        return np.nan
    positive = false_positive + (sensitivity - false_positive) * study.prevalence
    return float(positive * (1 - positive) / (sensitivity - false_positive) ** 2)
