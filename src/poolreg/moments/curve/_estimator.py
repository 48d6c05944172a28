"""`local_polynomial`: a prevalence curve without a model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, listing, quote, suggest, warn
from poolreg._typing import Floats, Ints
from poolreg.data._pooled import PooledData, check_data, records_of
from poolreg.kernels._moments import KERNELS
from poolreg.moments._extent import TAIL, Extent
from poolreg.moments._pools import Pools, read_pools
from poolreg.moments._pseudo import PoolModel, pseudo_responses
from poolreg.moments._randomness import RARE, check_presence, check_random, column_traits
from poolreg.moments.curve._covariates import Covariates, Points
from poolreg.moments.curve._fit import LocalPolynomialFit
from poolreg.moments.curve._linear_fit import PartlyLinearFit
from poolreg.moments.curve._linear_part import LinearPart
from poolreg.moments.curve._sample import GREATEST_SCALE, LEAST_SCALE, Sample
from poolreg.moments.curve._smoothing import choose_smoothing
from poolreg.terms._formula import Formula

Bandwidth: TypeAlias = str | float | Sequence[float] | Mapping[str, float]
RULES = ("plugin", "local-plugin", "cv")
# The median's distances to the 10% and 90% quantiles, as a ratio. A standard lognormal has 3.6.
_MOST_LOPSIDED = 4.5
_BLURRING = 0.25  # a bandwidth above this share of the shorter distance blurs the values there


def local_polynomial(
    formula: str | Formula,
    data: PooledData,
    *,
    degree: int = 1,
    bandwidth: Bandwidth = "plugin",
    kernel: str = "gaussian",
    weights: str = "optimal",
    linear: str | None = None,
) -> LocalPolynomialFit:
    """Estimate prevalence as a smooth function of covariates, from pools formed at random.

    The data decides the estimator: for complete pools, for known missing specimens, for a known
    count of specimens in each pool, or for an assay that dilution weakens.

    Parameters
    ----------
    formula : str
        Up to three continuous covariates and any discrete ones, such as ``"~ age + sex"``. Text,
        categories, numbers with two values and ``C(name)`` are discrete. A formula is code.
    data : PooledData
        With known accuracy. Only each individual's first pool is used.
    degree : 0, 1, 2 or 3
        At most 1 with several continuous covariates.
    bandwidth : "plugin", "local-plugin", "cv", number, list or dict
        "plugin" takes the curvature from one global cubic, and "local-plugin" from local ones,
        which suits wiggly curves and is what "plugin" means under dilution. "cv" leaves out one
        pool at a time, and is what "plugin" means unless there is just one, continuous, covariate.
        It also takes over from a plug-in bandwidth that plainly misses the curve.
        A number serves every continuous covariate. A list has an entry for each covariate, and a
        dict for any of them; the rest are cross-validated. A discrete covariate's is from 0 (levels
        kept apart) to 1 (levels merged).
    kernel : "gaussian" or "epanechnikov"
    weights : "optimal" or "equal"
        How pools of different sizes are weighted.
    linear : str, optional
        Such as ``"~ sex + bmi"``. Risk is then the curve plus these terms, whose coefficients are
        differences in risk, and are in `params`.

    Returns
    -------
    LocalPolynomialFit

    References
    ----------
    Delaigle and Tan, "Group testing regression analysis with missing data and imperfect tests".
    Delaigle and Hall, "Nonparametric methods for group testing data, taking dilution into account".

    Examples
    --------
    >>> frame = pd.DataFrame({"age": np.linspace(20, 60, 20_000)})
    >>> data = pr.simulate(frame, frame.age / 400, pr.protocols.MasterPool(4), seed=1)
    >>> pr.local_polynomial("~ age", data).predict({"age": [40]}).round(1)
    array([0.1])
    """
    check_data(data)
    check_choice("kernel", kernel, KERNELS)
    check_choice("weights", weights, ("optimal", "equal"))
    if isinstance(degree, bool) or not isinstance(degree, Integral) or degree not in range(4):
        raise DataError(f"degree must be 0, 1, 2 or 3, not {quote(degree)}.")
    return _estimate(formula, data, int(degree), bandwidth, kernel, weights, linear)


def _estimate(
    formula: str | Formula,
    data: PooledData,
    degree: int,
    bandwidth: Bandwidth,
    kernel: str,
    weights: str,
    linear: str | Formula | None,
    resampled: bool = False,
) -> LocalPolynomialFit:
    """`resampled` marks a refit, which skips the checks of its bandwidth."""
    records = records_of(data)
    pools = read_pools(records, "local_polynomial")
    formula = Formula.parse(formula, records.table, records.infections)
    covariates, everyone = Covariates.fit(formula, records)
    pseudo = pseudo_responses(pools, one_curve=linear is not None)
    sample, extent, rows = _arrange(covariates, everyone, pools, pseudo.responses, kernel)
    used_degree = _check_degree(degree, covariates, sample)
    rule, fixed = _read_bandwidth(bandwidth, covariates, pseudo.model, used_degree)
    traits = list(_traits(covariates, sample, extent))
    linear_part = None
    if linear is not None:
        linear = Formula.parse(linear, records.table, records.infections)
        linear_part = LinearPart.of(linear, covariates, records, rows)
        traits += column_traits(
            linear_part.names, linear_part.whitening.restore(linear_part.columns)
        )
    notes = (*pools.notes, *pseudo.notes)
    if linear_part:
        notes += check_presence(pools, sample.pool, traits)
    if pseudo.model.size.max() > 1:
        advice = "Use pr.gam, which holds however the pools were formed."
        notes += check_random(sample.pool, traits, advice, pseudo.strata)

    without_linear = sample
    if linear_part:
        # A rough curve is enough to take the linear terms out before choosing a bandwidth.
        rough = np.where(np.isnan(fixed), _rough_bandwidth(sample, extent), fixed)
        without_linear = linear_part.fitted(sample, pseudo, rough, used_degree).removed_from(sample)
    choice = choose_smoothing(
        without_linear,
        extent,
        pseudo,
        used_degree,
        rule,
        fixed,
        weights == "optimal",
        check=not resampled,
    )
    sample = replace(sample, weights=choice.individual_weights)
    if linear_part:
        linear_part = linear_part.fitted(sample, pseudo, choice.bandwidth, used_degree)
        sample = linear_part.removed_from(sample)
    if not resampled:
        chosen = np.where(np.isnan(fixed), choice.bandwidth, 0)
        notes += _check_skew(covariates, extent, chosen / sample.stretch)

    if choice.rule not in ("plugin", "local-plugin"):
        # A resample repeats pools, and a pool's twin would draw cross-validation towards zero.
        bandwidth = dict(zip(covariates.names, choice.bandwidth.tolist(), strict=True))
    options: dict[str, Any] = {"bandwidth": bandwidth, "kernel": kernel, "weights": weights}
    options |= {"degree": degree, "linear": linear_part and linear_part.formula, "resampled": True}
    variables = formula.variables + (linear_part.formula.variables if linear_part else ())
    fields: dict[str, Any] = {
        "data": data,
        "degree": used_degree,
        "_refit": partial(_estimate, covariates.formula, **options),
        "_variables": tuple(dict.fromkeys(variables)),
        "_notes": notes,
        "_covariates": covariates,
        "_sample": sample,
        "_model": pseudo.model,
        "_choice": replace(choice, individual_weights=None),
    }
    if linear_part:
        return PartlyLinearFit(
            **fields, converged=True, _estimates=linear_part.estimates(), _linear=linear_part
        )
    return LocalPolynomialFit(**fields)


def _rough_bandwidth(sample: Sample, extent: Extent) -> Floats:
    """Each central range times the usual rate, n^(-1/5), with discrete levels kept apart."""
    continuous = np.ptp(extent.central(TAIL), axis=1) * len(sample) ** (-1 / 5) * sample.stretch
    return np.append(continuous, np.zeros(len(sample.ordered)))


def _arrange(
    covariates: Covariates, everyone: Points, pools: Pools, responses: Floats, kernel: str
) -> tuple[Sample, Extent, Ints]:
    """The sorted sample, everyone's extent, and the table's row for each one in the sample."""
    used = pools.of_row >= 0
    points, pool = everyone, pools.of_row
    rows = None  # stands for every row, in order
    if not used.all():
        points, pool = everyone.take(used), pool[used]
        rows = np.flatnonzero(used)
    if len(points.x):
        points, order = points.ascending()
        pool = pool.take(order)
        rows = order if rows is None else rows.take(order)
    ordered = tuple(covariate.ordered for covariate in covariates.discrete)
    sample = Sample(points, ordered, pool, responses.take(pool, axis=1), kernel)
    is_sorted = len(everyone.x) == 1 and used.all()
    extent = Extent(points.x if is_sorted else np.sort(everyone.x, axis=1))
    for covariate, x, bulk in zip(
        covariates.continuous, extent.ascending, extent.bulk(), strict=True
    ):
        if not (max(-x[0], x[-1]) < GREATEST_SCALE and bulk[1] - bulk[0] > LEAST_SCALE):
            raise DataError(f"{covariate.name} is too large or too small to smooth. Rescale it.")
    if len(points.x) == 1 and not sample.within(extent.central(TAIL)).any():
        raise DataError(
            f"Nobody with a central value of {covariates.names[0]} is in a tested pool. Leave out "
            "the rows that were never to be tested."
        )
    return sample, extent, np.arange(len(pool)) if rows is None else rows


def _check_degree(degree: int, covariates: Covariates, sample: Sample) -> int:
    """The degree that is used: discrete covariates alone have no slope."""
    if len(covariates.continuous) > 1 and degree > 1:
        raise DataError("With several continuous covariates, degree must be 0 or 1.")
    for covariate, x in zip(covariates.continuous, sample.points.x, strict=True):
        distinct = 1 + np.count_nonzero(x[1:] != x[:-1])
        if distinct <= max(degree, 1):
            raise DataError(
                f"{covariate.name} has {distinct} distinct value(s) among those tested, too few "
                f"for a curve of degree {degree}. Write C({covariate.name}) for a level each."
            )
    return degree if covariates.continuous else 0


def _read_bandwidth(
    bandwidth: Any, covariates: Covariates, model: PoolModel, degree: int
) -> tuple[str, Floats]:
    """The rule that applies, and the bandwidths that are given, with NaN for the rest."""
    names = covariates.names
    widths = np.full(len(names), np.nan)
    if isinstance(bandwidth, str):
        check_choice("bandwidth", bandwidth, RULES)
        one_curve = len(names) == len(covariates.continuous) == 1
        if bandwidth == "local-plugin" and not (one_curve and degree <= 1):
            raise DataError(
                'bandwidth="local-plugin" is for one continuous covariate and degree 0 or 1. '
                'Use "cv".'
            )
        if bandwidth == "plugin" and model.dilutes and degree <= 1:
            bandwidth = "local-plugin"
        return bandwidth if one_curve else "cv", widths
    if isinstance(bandwidth, Mapping | pd.Series):
        by_name = dict(bandwidth)
    elif np.ndim(bandwidth) == 0:
        by_name = dict.fromkeys(names[: len(covariates.continuous)] or names, bandwidth)
    elif len(bandwidth) == len(names):
        by_name = dict(zip(covariates.written, bandwidth, strict=True))
    else:
        raise DataError(f"bandwidth must have one entry for each of {listing(covariates.written)}.")
    for name, value in by_name.items():
        if name not in names:
            raise DataError(f"bandwidth names {quote(name)}, not a term. {suggest(name, names)}")
        continuous = names.index(name) < len(covariates.continuous)
        low, high = (LEAST_SCALE, GREATEST_SCALE) if continuous else (0, 1)
        if isinstance(value, bool) or not (isinstance(value, Real) and low <= float(value) <= high):
            raise DataError(
                f"The bandwidth of {name} must be a number "
                f"{'above 0' if continuous else 'from 0 to 1'}, not {quote(value)}. The rules are "
                f"{listing(RULES)}."
            )
        widths[names.index(name)] = value
    return "given, or else cv" if np.isnan(widths).any() else "given", widths


def _check_skew(covariates: Covariates, extent: Extent, bandwidth: Floats) -> tuple[str, ...]:
    """Warn if a long tail has set a (Gaussian) bandwidth that blurs the crowded values."""
    notes = []
    for k, (covariate, x) in enumerate(zip(covariates.continuous, extent.ascending, strict=True)):
        low, middle, high = x[np.array([1, 5, 9]) * len(x) // 10]
        short, long = sorted([middle - low, high - middle])
        if short > 0 and long > _MOST_LOPSIDED * short and bandwidth[k] > _BLURRING * short:
            name = covariate.name
            crowded = (low, middle) if short == middle - low else (middle, high)
            remedy = f"np.log({name})" if x[0] > 0 and crowded[0] == low else "its ranks"
            message = (
                f"{name} is very skewed: 40% of its values lie between {crowded[0]:.3g} and "
                f"{crowded[1]:.3g}, and one bandwidth cannot suit both them and the tail. The "
                f"curve may be too flat there, and its limits too narrow. Use {remedy} instead."
            )
            notes.append(warn(message))
    return tuple(notes)


def _traits(covariates: Covariates, sample: Sample, extent: Extent) -> Iterator[tuple[str, Floats]]:
    """What pool-mates might be alike in. Extreme values and rare levels would mislead the test."""
    limits = extent.central(TAIL)
    for covariate, x, (low, high) in zip(
        covariates.continuous, sample.points.x, limits, strict=True
    ):
        yield covariate.name, x.clip(low, high)
    for covariate, codes in zip(covariates.discrete, sample.points.codes, strict=True):
        counts = np.bincount(codes)
        for level in np.flatnonzero(np.minimum(counts, len(codes) - counts) >= RARE * len(codes)):
            yield covariate.name, (codes == level).astype(float)
