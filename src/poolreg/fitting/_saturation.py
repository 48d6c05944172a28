"""Whether pools are so often positive that nothing bounds their members' risk from above.

With a sensitivity below 1, some pools test negative however high the risk is. The likelihood then
levels off as the risk grows, which limits made from its curvature cannot show.
"""

from collections.abc import Callable

import numpy as np

from poolreg._errors import listing, warn
from poolreg._typing import Bools, Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._evidence import Evidence
from poolreg.fitting._accuracy import skew_allowance
from poolreg.fitting._convergence import AtFault

# Infections expected in a pool. Three in four are then infected, and each further pool says less.
SATURATED = np.log(4)
PLAINLY_MORE = 3  # a z; the likelihood is far from a parabola well before it is level at 1.96
# Pools under this size saturate only at a risk above 15%. In so large a study that is unlikely, and
# looking for it would take as long as the fit.
SMALL_POOL, MANY_TESTS = 10, 10_000
MATTERS = 0.25  # of all infections; fewer are a tail, whose risk the other pools determine
ROUNDING = 1e-9  # by which the means of equal risks may differ
_STEP = 1e-5  # of finite differences


def check_saturation(
    evidence: Evidence,
    accuracy: Floats,
    covariance: Floats,
    risks: Callable[[], Floats],
    at_fault: AtFault,
) -> list[str]:
    """Warns if the negative results of the riskiest pools could all be false.

    `covariance` is that of the estimated `accuracy`, and `risks` gives those at each position.
    Retests of individuals show what a pool could not, and a diluted pool's result still changes
    with the number infected. So data with either is not judged, nor is that of several infections.
    """
    tests, accuracy = evidence.tests, np.minimum(accuracy, CEILING)
    has_retests = len(tests.member) > len(evidence.units) and tests.size.min() == 1
    if has_retests or evidence.dilutes or tests.result.shape[1] > 1:
        return []
    if evidence.accuracy(accuracy)[..., 1].min() == 1:
        return []
    if len(tests) > MANY_TESTS and tests.size.max() < SMALL_POOL:
        return []
    risk = risks()
    if risk.max() * tests.size.max() < SATURATED:
        return []

    by_unit = np.zeros(tests.n_units)
    by_unit[evidence.units] = risk
    mean_risk = np.bincount(tests.test, by_unit[tests.member]) / np.bincount(tests.test)
    saturated = mean_risk * tests.size >= SATURATED
    if not saturated.any():
        return []
    # Smaller pools at the same risk are counted too, since they do bound it.
    riskiest = mean_risk >= mean_risk[saturated].min() * (1 - ROUNDING)
    if _excess_of_negatives(evidence, accuracy, covariance, riskiest) > PLAINLY_MORE:
        return []

    infections = mean_risk * tests.size * tests.frequency
    in_riskiest = np.bincount(tests.member, riskiest[tests.test], tests.n_units) > 0
    levels = [] if riskiest.all() else at_fault(in_riskiest[evidence.units])
    if not levels and infections @ riskiest < MATTERS * infections.sum():
        return []
    where = f"in {listing(levels)}" if levels else "where the risk is highest"
    message = (
        f"So many pools are positive {where} that all of them may be infected, given the assay's "
        "sensitivity. The fit's limits then do not reach high enough. Take limits from "
        'pr.prevalence, with by= for groups, or from a glm\'s conf_int(method="profile"). Smaller '
        "pools would bound the risk."
    )
    return [warn(message)]


def _excess_of_negatives(
    evidence: Evidence, accuracy: Floats, covariance: Floats, chosen: Bools
) -> float:
    """Of the chosen tests, over the number expected were every pool infected; a z."""
    counts = evidence.tests.frequency * chosen
    negative = evidence.tests.result[:, 0] == 0
    miss = evidence.error_chances(accuracy, truth=1)
    steps = _STEP * np.eye(len(accuracy))
    lowered = [evidence.error_chances(accuracy - step, truth=1) for step in steps]
    gradient = np.array([counts @ (each - miss) / _STEP for each in lowered])
    gradient *= skew_allowance(evidence)
    variance = counts @ (miss * (1 - miss)) + gradient @ covariance @ gradient
    return float(counts @ (negative - miss) / np.sqrt(variance + np.finfo(float).tiny))
