"""`single_index`: a risk or a mean level as an unknown curve in one linear combination."""

from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote, warn
from poolreg._typing import Bools, Floats
from poolreg.data._pooled import PooledData, check_data, records_of
from poolreg.fitting._estimates import Estimates
from poolreg.kernels._moments import Smoother
from poolreg.moments._checks import check_plain_terms
from poolreg.moments._extent import Extent
from poolreg.moments._pools import Pools
from poolreg.moments._randomness import check_presence, check_random, column_traits
from poolreg.moments._whitening import Whitening, columns_by_term, slope_columns
from poolreg.moments.index._fit import RiskIndexFit, SingleIndexFit
from poolreg.moments.index._search import IndexProblem, Minimum, search, separation
from poolreg.moments.index._totals import read_totals
from poolreg.moments.index._variance import direction_covariance
from poolreg.terms._formula import Formula

_MISSING = (
    "Those people were part of a pool, so they cannot be dropped alone. Fill the values "
    "in, or leave their whole pools out."
)

_POOLS_FOR_CURVE = 10  # the least that must be left for the curve, beyond one for each coefficient
# With fewer pools of the rarer result, in all or for each coefficient, the index may fit noise.
_LEAST_EVENTS, _EVENTS_PER_COEFFICIENT = 20, 5
# A given bandwidth outside this range, in standard deviations of the index, is in the wrong units.
_NARROWEST, _WIDEST = 1e-6, 1e100


def single_index(
    formula: str | Formula, data: PooledData, *, bandwidth: str | float = "cv"
) -> SingleIndexFit:
    """Regress a risk, or a biomarker that was read as each pool's average, on covariates.

    An individual's risk or mean level is an unknown smooth function of a linear combination of the
    covariates, whose coefficients have length 1 with the first one positive.

    Parameters
    ----------
    formula : str
        Such as ``"~ age + log(bmi) + sex"``. The curve takes the place of an intercept.
    data : PooledData
        With pools formed at random. Readings from `PooledData.from_measurements` give the mean
        level, even beside an assay. Any results that `local_polynomial` takes give the risk.
    bandwidth : "cv" or float
        Of the Gaussian kernel, in the units of the index. "cv" chooses it together with the
        coefficients, by leaving out one pool at a time.

    Returns
    -------
    SingleIndexFit

    References
    ----------
    Lin and Wang, "Single-index regression for pooled biomarker data".

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame({"a": rng.normal(size=2000), "b": rng.normal(size=2000)})
    >>> frame["pool"] = np.arange(2000) // 2
    >>> level = np.tanh(0.6 * frame.a + 0.8 * frame.b) + rng.normal(0, 0.1, 2000)
    >>> frame["reading"] = level.groupby(frame.pool).transform("mean")
    >>> data = pr.PooledData.from_measurements(frame, pool="pool", measurement="reading")
    >>> pr.single_index("~ a + b", data).params.round(1).tolist()
    [0.6, 0.8]
    """
    is_number = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
    if not (0 < float(bandwidth) < np.inf if is_number else str(bandwidth) == "cv"):
        raise DataError(f'bandwidth must be "cv" or a number above 0, not {quote(bandwidth)}.')
    return _estimate(formula, check_data(data), bandwidth=float(bandwidth) if is_number else None)


def _estimate(
    formula: str | Formula,
    data: PooledData,
    bandwidth: float | None,
    relative_bandwidth: float | None = None,
) -> SingleIndexFit:
    """Without a `bandwidth`, a refit gives `relative_bandwidth`, in deviations of the index."""
    records = records_of(data)
    pooled = read_totals(records)
    pool, total = pooled.pool, pooled.total
    formula = Formula.parse(formula, records.table, records.infections)
    check_plain_terms(formula, "single_index")
    formula, terms = formula.fit(records.table, _MISSING)
    names, x = slope_columns(terms)
    x = x.take(pooled.rows, axis=1)
    indicator = ~((x > x.min(axis=1)[:, None]) & (x < x.max(axis=1)[:, None])).any(axis=1)
    _check_enough(indicator, total)
    whitening = _whitening_of_bulk(x, names)
    traits = list(column_traits(names, x))
    x = whitening.apply(x)

    # The totals are scaled in two steps, so that their squares cannot overflow.
    scale = float(np.abs(total).max())
    scale *= float(np.sqrt(np.mean((total / scale) ** 2 / pooled.variance)))
    problem = IndexProblem(x, pool, total / scale, pooled.variance, pooled.mates / scale)
    metric = _metric(whitening, bandwidth, relative_bandwidth)
    minimum, search_notes = _search(problem, whitening, metric, indicator)
    direction, width, _, converged = minimum
    if whitening.to_coefficients[0] @ direction < 0:  # the first coefficient is to be positive
        direction *= -1
    index = direction @ x
    traits += column_traits(["the index"], index[None])
    notes = pooled.notes + search_notes + check_random(pool, traits, pooled.advice, pooled.strata)
    if pooled.pools:
        notes += check_presence(pooled.pools, pool, traits)
        notes += _check_outcomes(pooled.pools, len(names))

    order = np.argsort(index)
    smoother = Smoother(index[None, order], np.array([width]), 1, pool=pool[order])
    responses = np.vstack([pooled.mean + (total - pooled.mates)[pool], x]).take(order, axis=1)
    variance = problem.criterion(direction / width, leave_out=True, gradient=False)[0]
    covariance, squares = direction_covariance(problem, smoother, order, direction)

    coefficients, length, jacobian = _unit_coefficients(whitening, direction)
    proportion = np.zeros(len(names), bool)
    fit_class = RiskIndexFit if pooled.pools else SingleIndexFit
    return fit_class(
        data=data,
        converged=converged,
        bandwidth=bandwidth or width / length,
        sigma=np.nan if pooled.pools else scale * float(np.sqrt(variance)),
        # A resample repeats pools, and a pool's twin would draw cross-validation towards zero.
        _refit=partial(_estimate, formula, bandwidth=bandwidth, relative_bandwidth=width),
        _variables=formula.variables,
        _notes=notes,
        _estimates=Estimates(
            pd.Index(names),
            coefficients,
            jacobian,
            covariance,
            proportion,
            terms=columns_by_term(formula),
        ),
        _formula=formula,
        _whitening=whitening,
        _direction=direction,
        _smoother=smoother,
        _responses=responses,
        _unit=scale,
        _squares=squares,
    )


def _unit_coefficients(whitening: Whitening, direction: Floats) -> tuple[Floats, float, Floats]:
    """The coefficients scaled to length 1, their former length, and their Jacobian in direction."""
    coefficients = whitening.to_coefficients @ direction
    length = float(np.hypot.reduce(np.append(coefficients, 0)))
    coefficients /= length
    onto_sphere = np.eye(len(direction)) - np.outer(coefficients, coefficients)
    return coefficients, length, onto_sphere @ whitening.to_coefficients / length


def _check_enough(indicator: Bools, total: Floats) -> None:
    """`indicator` marks the columns that have only two values."""
    needed = len(indicator) + _POOLS_FOR_CURVE
    if len(total) < needed:
        raise DataError(
            f"{len(total)} pools are too few for a curve and {len(indicator)} coefficient(s). "
            f"single_index needs at least {needed}."
        )
    if not total.any():
        raise DataError("Every pool has the same reading, so there is nothing to regress.")
    if indicator.all():
        raise DataError(
            "single_index needs a continuous covariate: with indicators alone, many sets of "
            "coefficients fit equally well. Use pr.glm for results, or linear regression for "
            "readings."
        )


def _check_outcomes(pools: Pools, n_coefficients: int) -> tuple[str, ...]:
    """Warns if one result is rare.

    Some index always singles out a few pools, and the sandwich would take that for precision.
    """
    positive = pools.positive[pools.n_specimens > 0]
    count, outcome = min((int(positive.sum()), "positive"), (int((~positive).sum()), "negative"))
    if count >= (needed := max(_LEAST_EVENTS, _EVENTS_PER_COEFFICIENT * n_coefficients)):
        return ()
    message = (
        f"Only {count} pool(s) are {outcome}, and a curve with {n_coefficients} coefficient(s) "
        f"needs at least {needed}. The index may fit noise, and its standard errors and p-values "
        "cannot be trusted. Use pr.glm."
    )
    return (warn(message),)


def _whitening_of_bulk(x: Floats, names: list[str]) -> Whitening:
    """A whitening that ignores far outliers, since bandwidths are sought in its units."""
    whitening = Whitening.of(x, names)  # refuses collinear columns, which clipping could hide
    low, high = Extent(np.sort(x, axis=1)).bulk().T[:, :, None]
    clipped = x.clip(low, high)
    return whitening if np.array_equal(clipped, x) else Whitening.of(clipped, names)


def _metric(whitening: Whitening, bandwidth: float | None, relative: float | None) -> Floats | None:
    """The matrix that takes a whitened direction to a vector as long as its bandwidth."""
    if bandwidth is None:
        return None if relative is None else relative * np.eye(len(whitening.scale))
    metric = bandwidth * whitening.to_coefficients
    if not _NARROWEST < np.linalg.norm(metric, 2) < _WIDEST:
        raise DataError(
            f"bandwidth={bandwidth:g} is out of all proportion to the covariates. Give it in the "
            'units of the index, or use "cv".'
        )
    return metric


def _search(
    problem: IndexProblem, whitening: Whitening, metric: Floats | None, indicator: Bools
) -> tuple[Minimum, tuple[str, ...]]:
    """The estimate for whitened covariates, and notes on it."""
    indicators = np.asarray(np.linalg.inv(whitening.rotation)[indicator], float)
    minimum, rivalled = search(problem, metric, indicators)
    notes = []
    if not minimum.converged:
        notes.append(warn("The search for the coefficients did not converge. Widen the bandwidth."))
    if rivalled:
        notes.append(
            "Quite different coefficients fit about as well, which the standard errors do not show."
        )
    if separation(indicators, minimum.direction) == 1:
        notes.append(
            "An indicator splits the index into groups that hardly overlap. Its coefficient then "
            "rests on the smoothness of the curve across the gap."
        )
    return minimum, tuple(notes)
