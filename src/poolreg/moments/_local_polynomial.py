"""`local_polynomial`: a prevalence curve without a model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, listing, quote, suggest
from poolreg._typing import Floats, Ints
from poolreg.data._assay import CountAssay
from poolreg.data._pooled import PooledData, check_data
from poolreg.kernels._moments import KERNELS
from poolreg.moments import _plugin
from poolreg.moments._covariates import Covariates, Points
from poolreg.moments._cross_validation import cross_validate
from poolreg.moments._curve_fit import LocalPolynomialFit
from poolreg.moments._pools import Pools, read_pools
from poolreg.moments._pseudo import PoolModel, pseudo_responses
from poolreg.moments._randomness import check_random
from poolreg.moments._sample import Extent, Sample
from poolreg.terms._formula import Formula

Bandwidth: TypeAlias = str | float | Sequence[float] | Mapping[str, float]
RULES = ("plugin", "local-plugin", "cv")


def local_polynomial(
    formula: str | Formula,
    data: PooledData,
    *,
    degree: int = 1,
    bandwidth: Bandwidth = "plugin",
    kernel: str = "gaussian",
    weights: str = "optimal",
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
        A number serves every continuous covariate. A list has an entry for each covariate, and a
        dict for any of them; the rest are cross-validated. A discrete covariate's is from 0 (levels
        kept apart) to 1 (levels merged).
    kernel : "gaussian" or "epanechnikov"
    weights : "optimal" or "equal"
        How pools of different sizes are weighted.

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
    records = check_data(data)._records
    check_choice("kernel", kernel, KERNELS)
    check_choice("weights", weights, ("optimal", "equal"))
    if isinstance(degree, bool) or not isinstance(degree, Integral) or degree not in range(4):
        raise DataError(f"degree must be 0, 1, 2 or 3, not {quote(degree)}.")
    pools = read_pools(records)
    formula = Formula.parse(formula, records.table, records.infections)
    covariates, everyone = Covariates.fit(formula, records.table)
    model, kind, responses, notes = pseudo_responses(pools)
    sample, extent = _arrange(covariates, everyone, pools, responses, kernel)
    used_degree = _check_degree(int(degree), covariates, sample)
    rule, widths = _read_bandwidth(bandwidth, covariates, model, used_degree)
    if model.size.max() > 1:
        advice = "Use pr.gam, which holds however the pools were formed."
        notes += check_random(sample.pool, _traits(covariates, sample, extent), advice)

    # Pools with the same outcome have the same pseudo-responses.
    outcome = (pools.n_specimens * len(model.size) + kind) * 2 + pools.positive
    by_kind, pilot = np.ones(len(model.size)), None
    weigh = weights == "optimal" and len(by_kind) > 1
    if weigh or rule == "plugin":
        pilot = _pilot(sample, outcome, extent)
        if weigh:
            by_kind = 1 / pilot.variances(model)
            individual = by_kind[kind][sample.pool]
            sample = replace(sample, weights=individual / individual.mean())
    error = None
    if rule == "plugin":
        assert pilot is not None
        error = _plugin.global_error(sample, extent, model, pilot, used_degree)
    elif rule == "local-plugin":
        error = _plugin.local_error(sample, extent, model, by_kind)
    if error is not None:
        widths = error.best(np.array([_plugin.noise(model, error.pilot, by_kind)]))[0]
    widths = cross_validate(sample, outcome, extent, used_degree, widths)

    if rule not in ("plugin", "local-plugin"):
        # A resample repeats pools, and a pool's twin would draw cross-validation towards zero.
        bandwidth = dict(zip(covariates.names, widths.tolist(), strict=True))
    options: dict[str, Any] = {"bandwidth": bandwidth, "kernel": kernel, "weights": weights}
    return LocalPolynomialFit(
        data=data,
        degree=used_degree,
        _refit=partial(local_polynomial, covariates.formula, degree=degree, **options),
        _variables=formula.variables,
        _notes=(*pools.notes, *notes),
        _covariates=covariates,
        _sample=sample,
        _model=model,
        _weights=by_kind,
        _bandwidth=widths,
        _rule=rule,
        _error=error,
    )


def _arrange(
    covariates: Covariates, everyone: Points, pools: Pools, responses: Floats, kernel: str
) -> tuple[Sample, Extent]:
    used = pools.of_row >= 0
    points, pool = everyone, pools.of_row
    if not used.all():
        points, pool = everyone.take(used), pool[used]
    if len(points.x):
        points, order = points.ascending()
        pool = pool.take(order)
    ordered = tuple(covariate.ordered for covariate in covariates.discrete)
    sample = Sample(points, ordered, pool, responses.take(pool, axis=1), kernel)
    is_sorted = len(everyone.x) == 1 and used.all()
    extent = Extent(points.x if is_sorted else np.sort(everyone.x, axis=1))
    for covariate, x, bulk in zip(
        covariates.continuous, extent.ascending, extent.bulk(), strict=True
    ):
        if not (max(-x[0], x[-1]) < 1e150 and bulk[1] - bulk[0] > 1e-150):
            raise DataError(f"{covariate.name} is too large or too small to smooth. Rescale it.")
    if len(points.x) == 1 and not sample.within(extent.central(0.1)).any():
        raise DataError(
            f"Nobody with a central value of {covariates.names[0]} is in a tested pool. Leave out "
            "the rows that were never to be tested."
        )
    return sample, extent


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
        if bandwidth == "plugin" and _dilutes(model) and degree <= 1:
            bandwidth = "local-plugin"
        return bandwidth if one_curve else "cv", widths
    if isinstance(bandwidth, Mapping | pd.Series):
        given = dict(bandwidth)
    elif np.ndim(bandwidth) == 0:
        given = dict.fromkeys(names[: len(covariates.continuous)] or names, bandwidth)
    elif len(bandwidth) == len(names):
        given = dict(zip(covariates.written, bandwidth, strict=True))
    else:
        raise DataError(f"bandwidth must have one entry for each of {listing(covariates.written)}.")
    for name, value in given.items():
        if name not in names:
            raise DataError(f"bandwidth names {quote(name)}, not a term. {suggest(name, names)}")
        continuous = names.index(name) < len(covariates.continuous)
        low, high = (1e-150, 1e150) if continuous else (0, 1)
        if isinstance(value, bool) or not (isinstance(value, Real) and low <= float(value) <= high):
            raise DataError(
                f"The bandwidth of {name} must be a number "
                f"{'above 0' if continuous else 'from 0 to 1'}, not {quote(value)}. The rules are "
                f"{listing(RULES)}."
            )
        widths[names.index(name)] = value
    return "given, or else cv" if np.isnan(widths).any() else "given", widths


def _dilutes(model: PoolModel) -> bool:
    return any(isinstance(assay, CountAssay) for assay in model.assays)


def _pilot(sample: Sample, outcome: Ints, extent: Extent) -> _plugin.Pilot:
    """With several covariates the pilot is flat, which is enough to weigh pool sizes."""
    if len(sample.points.x) != 1 or len(sample.points.codes):
        return _plugin.Pilot.of(sample.responses.mean(axis=1, keepdims=True))
    return _plugin.kernel_pilot(sample, outcome, extent)


def _traits(covariates: Covariates, sample: Sample, extent: Extent) -> Iterator[tuple[str, Floats]]:
    """What pool-mates might be alike in. Extreme values and rare levels would mislead the test."""
    limits = extent.central(0.1)
    for covariate, x, (low, high) in zip(
        covariates.continuous, sample.points.x, limits, strict=True
    ):
        yield covariate.name, x.clip(low, high)
    for covariate, codes in zip(covariates.discrete, sample.points.codes, strict=True):
        counts = np.bincount(codes)
        for level in np.flatnonzero(np.minimum(counts, len(codes) - counts) >= 0.03 * len(codes)):
            yield covariate.name, (codes == level).astype(float)
