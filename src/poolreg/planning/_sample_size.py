"""The fewest people that meet an aim."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from poolreg._errors import DataError, warn
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.planning import _exact, _wald
from poolreg.planning._inputs import proportion, read_margin
from poolreg.planning._power import Comparison, critical_value
from poolreg.planning._study import FEW_POOLS, Study
from poolreg.simulation.protocols import _Protocol

MOST_TRIED = 400  # roughly, of the smaller samples that are tried for an earlier tooth of power


def sample_size(
    prevalence: float,
    protocol: _Protocol,
    *,
    margin: float | None = None,
    power: float | None = None,
    detect: float | None = None,
    null: float | None = None,
    other: float | None = None,
    alpha: float = 0.05,
    assay: AnyAssay = PERFECT,
    clusters: int | None = None,
    sd: float = 0,
) -> int:
    """The least number of people for one aim: `margin`, `power` or `detect`.

    Parameters
    ----------
    prevalence, protocol, assay, clusters, sd
        As for `precision`. The number of clusters stays as given, and each grows.
    margin : float, optional
        Half the width of the 1 − `alpha` interval, as a prevalence: 0.005 for ±0.5 points.
    power : float, optional
        The power against `null` or `other`.
    detect : float, optional
        The chance that any first pool, or any row of an array, tests positive, rightly or not.
        Under `Confirmatory` it must be confirmed.
    null, other, alpha
        As for `power`.

    Returns
    -------
    int
        People in all clusters together; with `other`, in each of the two groups.

    Examples
    --------
    >>> pr.planning.sample_size(0.01, pr.protocols.MasterPool(10), detect=0.95)
    299
    """
    study = Study(prevalence, protocol, assay, clusters, sd)
    if sum(aim is not None for aim in (margin, power, detect)) != 1:
        raise DataError("Give one aim: margin=, power= or detect=.")
    if power is not None:
        return _for_power(Comparison.of(study, null, other, alpha), proportion("power", power))
    if null is not None or other is not None:
        raise DataError("null and other go with power=. Leave them out, or make power the aim.")
    if margin is not None:
        return _for_margin(study, read_margin(margin, study.prevalence), critical_value(alpha))
    return _for_detection(study, proportion("detect", detect))


def _for_margin(study: Study, margin: float, z: float) -> int:
    def is_exact(n: int) -> bool:
        return _exact.is_exact(study, n, FEW_POOLS, study.prevalence)

    def meets(n: int) -> bool:
        if study.sd:
            return _wald.half_width(study, n, z) <= margin
        if not is_exact(n):
            return bool(z * study.variance(n, study.prevalence) ** 0.5 <= margin)
        reports = _exact.reports(study, n, z)
        return bool(reports.chance @ (reports.upper - reports.lower) / 2 <= margin)

    # One short pool can widen an exact interval greatly, so search among full pools first.
    step = study.pool_size * study.clusters if study.has_master_pools else 1

    def filled(n: int) -> int:
        return n + -n % step  # rounded up to a multiple of the step

    n = _least(study, lambda n: meets(filled(n)), f"a margin of {margin:g}")
    n = _crossing(meets, n, filled(n))
    if not is_exact(n):
        study.check_approximation(n, study.prevalence)
    return n


def _for_power(comparison: Comparison, power: float) -> int:
    study = comparison.study
    if comparison.against == study.prevalence:
        raise DataError("No sample size tells equal prevalences apart. Change null or other.")

    def meets(n: int) -> bool:
        return comparison.power(n) >= power

    n = _least(study, meets, f"a power of {power:g}")
    # Exact power rises in a sawtooth, so an earlier tooth may be high enough.
    if comparison.is_exact(n):
        step = study.pool_size * max(1, n // (MOST_TRIED * study.pool_size))
        start = n // 2 // step * step
        earlier = next(
            (k for k in range(start + step, n, step) if k >= study.clusters and meets(k)), n
        )
        n = _crossing(meets, max(earlier - step, study.clusters), earlier)
    comparison.check_approximation(n)
    return n


def _for_detection(study: Study, chance: float) -> int:
    n = _least(
        study, lambda n: study.detection(n, study.prevalence) >= chance, f"a chance of {chance:g}"
    )
    if (false_alarm := study.detection(n, 0)) > chance / 2:
        warn(
            f"Even with nobody infected, {n:,} people give a positive pool {false_alarm:.0%} of "
            "the time, so one would prove little. Confirm positive pools, as Confirmatory does."
        )
    return n


def _least(study: Study, meets: Callable[[int], bool], aim: str) -> int:
    """The number of people at which the aim comes to be met, by doubling and then bisection."""
    low = high = study.clusters
    if study.sd and not meets(study.most_people):  # common with clusters, so spare the search
        low = high = study.most_people
    while not meets(high):
        if high >= study.most_people:
            raise DataError(
                f"No sample size reaches {aim} with {study.clusters:,} clusters: even {high:,} "
                "people fall short, since clusters differ. Add clusters, or relax the aim."
                if study.sd
                else f"No sample size up to {high:,} reaches {aim}. Relax the aim, or use smaller "
                "pools if nearly all will be positive."
            )
        low, high = high, int(np.minimum(2 * high, study.most_people))
    return _crossing(meets, low, high)


def _crossing(meets: Callable[[int], bool], low: int, high: int) -> int:
    """Where the aim comes to be met, given that it is at `high`."""
    return low + bisect_left(range(low, high), True, key=meets)
