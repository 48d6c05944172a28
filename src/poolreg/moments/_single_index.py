"""`single_index`: a biomarker's mean level as an unknown curve in one linear combination."""

from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._pooled import PooledData, check_data
from poolreg.fitting._estimates import Estimates
from poolreg.kernels._moments import Smoother
from poolreg.moments._covariates import check_plain_terms
from poolreg.moments._index_fit import SingleIndexFit, Whitening, index_columns
from poolreg.moments._index_search import IndexProblem, Minimum, search, separation
from poolreg.moments._pools import unused_rows
from poolreg.moments._randomness import check_random
from poolreg.terms._formula import Formula

_MISSING = (
    "Those people were part of a pool's reading, so they cannot be dropped alone. Fill the values "
    "in, or leave their whole pools out."
)


def single_index(
    formula: str | Formula, data: PooledData, *, bandwidth: str | float = "cv"
) -> SingleIndexFit:
    """Regress a biomarker on covariates, when only each pool's average level was measured.

    An individual's mean level is an unknown smooth function of a linear combination of the
    covariates, whose coefficients have length 1 with the first one positive.

    Parameters
    ----------
    formula : str
        Such as ``"~ age + log(bmi) + sex"``. The curve takes the place of an intercept.
    data : PooledData
        From `PooledData.from_measurements`, with pools formed at random.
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
    given = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
    if not (0 < float(bandwidth) < np.inf if given else str(bandwidth) == "cv"):
        raise DataError(f'bandwidth must be "cv" or a number above 0, not {quote(bandwidth)}.')
    return _estimate(formula, check_data(data), bandwidth=float(bandwidth) if given else None)


def _estimate(
    formula: str | Formula,
    data: PooledData,
    bandwidth: float | None,
    relative_bandwidth: float | None = None,
) -> SingleIndexFit:
    """`relative_bandwidth` is in standard deviations of the index."""
    records = data._records
    rows, pool, reading = _read_readings(data)
    formula = Formula.parse(formula, records.table, records.infections)
    check_plain_terms(formula, "single_index")
    formula, terms = formula.fit(records.table, _MISSING)
    names, x = index_columns(terms)
    x = x.take(rows, axis=1)
    indicator = ~((x > x.min(axis=1)[:, None]) & (x < x.max(axis=1)[:, None])).any(axis=1)
    _check_enough(indicator, reading)
    whitening = Whitening.of(x, names)
    x, size = whitening.apply(x), np.bincount(pool)
    notes = unused_rows(len(records.table) - len(rows), "reading")

    mean = size @ reading / len(pool)
    total = size * (reading - mean)
    scale = float(np.abs(total).max())
    scale *= float(np.sqrt(np.mean((total / scale) ** 2 / size)))
    problem = IndexProblem(x, pool, total / scale)
    metric = _metric(whitening, bandwidth, relative_bandwidth)
    found, more = _search(problem, whitening, metric, indicator)
    direction, width, _, converged = found
    notes += more
    direction *= -1 if whitening.to_coefficients[0] @ direction < 0 else 1
    index = direction @ x
    traits = [("the index", index.clip(*np.quantile(index, [0.1, 0.9])))]
    advice = "Pool at random or, if each pool is nearly uniform, regress its reading on its means."
    notes += check_random(pool, traits, advice)

    order = np.argsort(index)
    smoother = Smoother(index[None, order], np.array([width]), 1, pool=pool[order])
    responses = np.vstack([mean + total[pool], x]).take(order, axis=1)
    variance = problem.criterion(direction / width, leave_out=True, gradient=False)[0]
    covariance, spread = _covariance(smoother, responses, direction, scale)
    covariance *= variance / len(reading)

    coefficients = whitening.to_coefficients @ direction
    length = float(np.hypot.reduce(np.append(coefficients, 0)))
    coefficients /= length
    onto_sphere = np.eye(len(names)) - np.outer(coefficients, coefficients)
    jacobian = onto_sphere @ whitening.to_coefficients / length
    shift = int(formula.has_intercept)
    by_term = {
        term: [k - shift for k in columns]
        for term, columns in list(formula.term_columns().items())[shift:]
    }
    proportion = np.zeros(len(names), bool)
    return SingleIndexFit(
        data=data,
        converged=converged,
        bandwidth=bandwidth or width / length,
        sigma=scale * float(np.sqrt(variance)),
        # A resample repeats pools, and a pool's twin would draw cross-validation towards zero.
        _refit=partial(_estimate, formula, bandwidth=bandwidth, relative_bandwidth=width),
        _variables=formula.variables,
        _notes=notes,
        _estimates=Estimates(
            pd.Index(names), coefficients, jacobian, covariance, proportion, terms=by_term
        ),
        _formula=formula,
        _whitening=whitening,
        _direction=direction,
        _smoother=smoother,
        _responses=responses,
        _spread=spread,
    )


def _read_readings(data: PooledData) -> tuple[Ints, Ints, Floats]:
    """The rows in a measured pool, their pools, and each pool's reading."""
    roster = data._records.roster
    if roster is None or roster.measurement is None:
        raise DataError(
            "single_index needs a continuous reading for each pool, from "
            "PooledData.from_measurements. For positive and negative results, use pr.glm, pr.gam "
            "or pr.local_polynomial."
        )
    read = ~np.isnan(roster.measurement)
    pool = np.append(np.where(read, np.cumsum(read) - 1, -1), -1)[roster.pools.codes]
    rows = np.flatnonzero(pool >= 0)
    return rows, pool[rows], roster.measurement[read]


def _check_enough(indicator: Bools, reading: Floats) -> None:
    if len(reading) < len(indicator) + 10:
        raise DataError(
            f"{len(reading)} readings are too few for a curve and {len(indicator)} coefficient(s). "
            f"single_index needs at least {len(indicator) + 10}."
        )
    if np.ptp(reading) == 0:
        raise DataError("Every pool has the same reading, so there is nothing to regress.")
    if indicator.all():
        raise DataError(
            "single_index needs a continuous covariate: with indicators alone, many sets of "
            "coefficients fit equally well. Compare the mean readings by linear regression."
        )


def _metric(whitening: Whitening, bandwidth: float | None, relative: float | None) -> Floats | None:
    """The matrix that takes a whitened direction to a vector as long as its bandwidth."""
    if bandwidth is None:
        return None if relative is None else relative * np.eye(len(whitening.scale))
    metric = bandwidth * whitening.to_coefficients
    if not 1e-6 < np.linalg.norm(metric, 2) < 1e100:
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
    found, rivalled = search(problem, metric, indicators)
    notes = []
    if not found.reached:
        notes.append(warn("The search for the coefficients did not converge. Widen the bandwidth."))
    if rivalled:
        notes.append(
            "Quite different coefficients fit about as well, which the standard errors do not show."
        )
    if separation(indicators, found.direction) == 1:
        notes.append(
            "An indicator splits the index into groups that hardly overlap. Its coefficient then "
            "rests on the smoothness of the curve across the gap."
        )
    return found, tuple(notes)


def _covariance(
    smoother: Smoother, responses: Floats, direction: Floats, scale: float
) -> tuple[Floats, float]:
    """The direction's covariance per unit of variance and one pool, and the responses' spread."""
    fitted = smoother.fit(responses, smoother.x, smoother.pool).coefficients
    known = ~np.isnan(fitted[0, 0])
    if known.mean() < 0.5:
        raise DataError("Most windows hold too little data for a line. Give a wider bandwidth.")
    residual = (responses - fitted[:, 0])[:, known]
    tangent = np.linalg.svd(direction[None])[2][1:]
    lever = tangent @ residual[1:] * (fitted[0, 1, known] / (smoother.bandwidth[0] * scale))
    values, vectors = np.linalg.eigh(lever @ lever.T / known.sum())
    # A direction that the data cannot identify gets a vast variance.
    root = tangent.T @ vectors / np.sqrt(np.maximum(values, 1e-14))
    covariance = root @ root.T
    return covariance, scale * float(np.sqrt(np.mean((residual[0] / scale) ** 2)))
