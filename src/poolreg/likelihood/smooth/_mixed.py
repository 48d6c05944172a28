"""Random effects in a `gam`. They are the last coefficients, under ridge penalties.

A penalty is the reciprocal of its effects' variance, so REML estimates their spread.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy.linalg

from poolreg._errors import quote, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._clustered import ClusteredEstimates
from poolreg.fitting._estimates import Edge, variances
from poolreg.fitting._finish import Finished
from poolreg.fitting._solver import invert
from poolreg.fitting.penalties._restricted import ChosenPenalties, log_determinant
from poolreg.likelihood.smooth._solve import Penalised
from poolreg.results._random_effects import RandomEffects
from poolreg.terms._random import RandomTerm

VAGUE = 0.75  # a variance of an effect, given the tests, at which Laplace's approximation is poor
NO_SPREAD = 1e-3  # effective degrees of freedom for each cluster, below which a spread is zero
STEP = 1e-3  # of a finite difference, in standard errors


def _places(terms: Sequence[RandomTerm], penalised: Penalised) -> list[Ints]:
    """Of each term's effects, among the parameters."""
    counts, end = [len(term.clusters) for term in terms], penalised.model.regression.n_coefficients
    return np.split(np.arange(end - sum(counts), end), np.cumsum(counts)[:-1])


def levelled(penalised: Penalised, terms: Sequence[RandomTerm]) -> Penalised:
    """With the level of the risk that integrating over the effects would give.

    At their joint mode it is too high where clusters have few positives. Laplace's approximation
    adds half a log determinant, and this is a Newton step on that, in the level alone.
    """
    model, at, diagonal = penalised.model, penalised.solution.parameters, penalised.diagonal
    is_effect = np.isin(np.arange(len(at)), np.concatenate(_places(terms, penalised)))
    here = model.likelihood(at)
    level = np.where(np.isinf(model.upper) & ~is_effect, here.information[0], 0)
    direction = penalised.covariance @ level
    direction /= np.sqrt(level @ direction)  # one standard error
    there = model.likelihood((at + STEP * direction).clip(model.lower, model.upper))
    before, after = (log_determinant(point, diagonal, is_effect) for point in (here, there))
    slope = (after - before) / (2 * STEP)
    moved = (at - slope * direction).clip(model.lower, model.upper)
    if not np.isfinite(slope) or not (point := model.objective_with(diagonal)(moved)).usable:
        return penalised
    return replace(penalised, solution=penalised.solution._replace(parameters=moved, point=point))


def with_spreads(
    finished: Finished, penalised: Penalised, terms: Sequence[RandomTerm], df: Floats
) -> tuple[Finished, RandomEffects]:
    """Adds the standard deviations to the estimates. `df` is that of each linear term."""
    count, logs = len(terms), penalised.smoothness.logs[-len(terms) :]
    places, plain = _places(terms, penalised), finished.estimates
    edf = np.array([penalised.edf[of_term].mean() for of_term in places])
    sds = np.exp(-logs / 2) * (edf > NO_SPREAD)
    of_logs, run_off = np.zeros((count, count)), np.zeros(count, bool)
    if reml := penalised.smoothness.restricted:
        of_logs = invert(reml.solution.point.information, reml.solution.free)[-count:, -count:]
        run_off = logs <= reml.lower[-count:]
    notes = _warn_of(terms, run_off, vague=sds**2 * (1 - edf) > VAGUE)

    first, units = len(plain.names), np.array([abs(term.basis.item()) for term in terms])
    at_zero = {first + k: Edge.unprofiled() for k in np.flatnonzero(sds == 0).tolist()}
    of_sds = of_logs * np.outer(sds, sds) / 4  # by the delta method
    estimates = ClusteredEstimates.of(
        plain,
        df,
        names=plain.names.append(pd.Index([term.reported[0] for term in terms], dtype=object)),
        values=np.r_[plain.values, sds * units],
        jacobian=scipy.linalg.block_diag(plain.jacobian, np.diag(units)),
        working_covariance=scipy.linalg.block_diag(plain.working_covariance, of_sds),
        proportion=np.r_[plain.proportion, np.zeros(count, bool)],
        boundary=dict(plain.boundary) | at_zero,
        spread=np.arange(first + count) >= first,
    )
    parameters = np.r_[penalised.solution.parameters, sds]
    random = RandomEffects(
        terms,
        parameters,
        [slice(k, k + 1) for k in range(len(parameters) - count, len(parameters))],
        partial(_sd_limits, penalised.smoothness, units),
        partial(_by_cluster, penalised, places),
    )
    converged = finished.converged and not run_off.any()
    notes = [*finished.notes, *notes]
    return finished._replace(converged=converged, notes=tuple(notes), estimates=estimates), random


@one_blas_thread()
def _sd_limits(smoothness: ChosenPenalties, units: Floats, z: float) -> Floats:
    last = range(len(smoothness.logs))[-len(units) :]
    logs = np.array([[smoothness.limit(j, side) for side in (z, -z)] for j in last])
    return np.asarray(np.exp(-logs / 2) * units[:, None])


def _by_cluster(
    penalised: Penalised, places: list[Ints], k: int, weights: Floats
) -> tuple[Floats, Floats]:
    """As in `glm`, the effects' variances take the other coefficients as known."""
    covariance, effects, others = penalised.covariance, places[k], slice(places[0][0])
    precision = invert(covariance[others, others], np.ones(others.stop, bool))
    explained = variances(covariance[effects, others], precision)
    variance = (np.diagonal(covariance)[effects] - explained).clip(0)
    return weights[0] * penalised.solution.parameters[effects], weights[0] ** 2 * variance


def _warn_of(terms: Sequence[RandomTerm], run_off: Bools, vague: Bools) -> list[str]:
    messages = []
    for term, has_run_off, is_vague in zip(terms, run_off, vague, strict=True):
        if has_run_off:
            messages.append(
                f"The standard deviation of {quote(term.label)} runs off: its clusters are nearly "
                "all or nothing. The estimates mean nothing. Use larger clusters, or cluster= and "
                "no random effect."
            )
        elif is_vague:
            messages.append(
                f"The clusters of {quote(term.label)} vary widely, but each has few pools, so "
                "Laplace's approximation is poor: their standard deviation and the average risk "
                "may be too low. Compare with .sample(), or with pr.glm and a curve such as "
                "bs(x, df=5), which integrates one random intercept exactly."
            )
    return [warn(message) for message in messages]
