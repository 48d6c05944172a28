"""Expected tests and accuracy of classification."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.kernels import _planning
from poolreg.kernels._config import settings
from poolreg.planning._inputs import chances, dilutes, known_assay, read_risk, refuse_dilution
from poolreg.simulation._schemes import Grid, Scheme, Splitting
from poolreg.simulation.protocols import _Protocol, scheme_of

MAX_BLOCK = 1_000_000


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` returns. A share of nobody, such as sensitivity at a risk of 0, is NaN."""

    tests_per_person: float  #: Expected, over all stages.
    sensitivity: float  #: The share of the infected who are classified positive.
    specificity: float  #: The share of the others who are classified negative.
    ppv: float  #: The share of those classified positive who are infected.
    npv: float  #: The share of those classified negative who are not.
    stages: int  #: The most rounds of testing.


def evaluate(
    protocol: _Protocol,
    risk: ArrayLike,
    *,
    assay: AnyAssay = PERFECT,
    retest_assay: AnyAssay | None = None,
) -> Evaluation:
    """The exact expected tests of a protocol, and how well it classifies individuals.

    Parameters
    ----------
    protocol : one of `poolreg.protocols`
        One that ends without individual tests classifies everyone by their last pool.
    risk : float or array
        One for everyone, in full pools; or one for each individual in the order of pooling, when
        the last pool may be smaller.
    assay : Assay or BiomarkerAssay
        For everyone's first tests, and for all pools. An `Array` takes no BiomarkerAssay.
    retest_assay : Assay or BiomarkerAssay, optional
        For individuals who are tested alone after a pool. The default is `assay`.

    Returns
    -------
    Evaluation
        Has `tests_per_person`, `sensitivity`, `specificity`, `ppv`, `npv` and `stages`.

    References
    ----------
    Kim, Hudgens, Dreyfuss, Westreich and Pilcher, "Comparison of group testing algorithms for case
    identification in the presence of test error".

    Examples
    --------
    >>> plan = pr.planning.evaluate(pr.protocols.Dorfman(10), 0.03, assay=pr.Assay(0.95, 0.98))
    >>> round(plan.tests_per_person, 3), round(plan.sensitivity, 4)
    (0.364, 0.9025)
    """
    scheme, risks = scheme_of(protocol), read_risk(risk)
    assays = read_assays(assay, retest_assay, risks)
    if isinstance(scheme, Grid):
        refuse_dilution(assays[0], "An Array")
    elif scheme.confirm is not None:
        assays.append(known_assay(scheme.confirm, "the confirmatory assay", float(risks.mean())))
    measures = characteristics([scheme], risks, assays)[0].tolist()
    return Evaluation(*measures, stages=scheme.stages)  # type: ignore[misc]


def read_assays(assay: object, retest_assay: object, risks: Floats) -> list[AnyAssay]:
    """The assays for pools and for retests."""
    prevalence = float(risks.mean())
    pooling = known_assay(assay, "assay", prevalence)
    if retest_assay is None:
        return [pooling, pooling]
    return [pooling, known_assay(retest_assay, "retest_assay", prevalence)]


def characteristics(
    schemes: Sequence[Scheme],
    risks: Floats,
    assays: Sequence[AnyAssay],
    look_up: Callable[[AnyAssay, int], Floats] = chances,
) -> Floats:
    """A row of tests per person, sensitivity, specificity, PPV and NPV for schemes of one kind."""
    if (largest := max(scheme.block for scheme in schemes)) > MAX_BLOCK:
        raise DataError(f"A pool or array may hold {MAX_BLOCK:,} people, not {largest:,}.")
    if risks.ndim:
        people = np.full(len(schemes), len(risks))
        positives = risks.sum()
    else:
        people = np.array([scheme.block for scheme in schemes], np.int64)
        positives = people * risks
        risks = np.full(largest, risks)
    tests, detected, false_alarms = tallies(schemes, risks, people, assays, look_up).T
    negatives = people - positives
    cleared = (negatives - false_alarms).clip(0)
    missed = (positives - detected).clip(0)
    with np.errstate(invalid="ignore"):
        right, wrong = np.array([detected, cleared]), np.array([missed, false_alarms.clip(0)])
        return np.vstack([tests / people, right / (right + wrong), right / (right + wrong[::-1])]).T


def tallies(
    schemes: Sequence[Scheme],
    risks: Floats,
    people: Ints,
    assays: Sequence[AnyAssay],
    look_up: Callable[[AnyAssay, int], Floats] = chances,
) -> Floats:
    """Expected tests, true and false positives of each scheme, on the first `people` risks.

    `assays` are for pools, for retests and, if the schemes confirm, for the confirmatory test.
    """

    def source(role: int, size: int) -> Floats:
        return look_up(assays[role], size)

    if grids := [scheme for scheme in schemes if isinstance(scheme, Grid)]:
        return _planning.grids(risks, people, grids, source, settings())
    sizes = [scheme.sizes for scheme in schemes if isinstance(scheme, Splitting)]
    most = len(risks) if any(map(dilutes, assays)) else 1
    return _planning.splitting(risks, people, sizes, len(assays) > 2, most, source, settings())
