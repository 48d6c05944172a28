"""`glm` with random effects."""

from dataclasses import replace
from functools import partial

import scipy.sparse

from poolreg._typing import Floats
from poolreg.data._pooled import PooledData
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._finish import finish
from poolreg.fitting._prepare import Model, encode, prepare
from poolreg.fitting._solver import Point
from poolreg.fitting.random._effects import EffectsAt
from poolreg.fitting.random._marginal import Marginal, solve_marginal
from poolreg.fitting.random._spread_limits import spread_limits
from poolreg.likelihood.glm._components import MixedSurface, report_spreads
from poolreg.likelihood.glm._fit import MixedFit
from poolreg.results._linear_predictor import LinearPredictor
from poolreg.results._random_effects import RandomEffects
from poolreg.results._regression_fit import build
from poolreg.results._training import Training


@one_blas_thread()
def fit_mixed(model: Model, data: PooledData) -> MixedFit:
    prepared = prepare(encode(model, data), data)
    marginal, solved = solve_marginal(prepared)
    finished = finish(replace(solved, adjustments=[partial(report_spreads, marginal)]))

    joint, parameters, effects = marginal.joint, marginal.parameters, marginal.effects
    regression, encoded = prepared.regression, prepared.encoded
    coefficients = parameters[: regression.n_coefficients]
    by_row = effects.rows(encoded.table, encoded.cluster_codes)
    by_position = scipy.sparse.csr_array(by_row[regression.evidence.rows.index])
    without_prior = marginal.maximum._replace(objective=partial(_likelihood, marginal))
    return build(
        MixedFit,
        prepared,
        finished,
        llf=marginal.maximum.solution.point.value - joint.log_prior(parameters).value,
        _refit=partial(fit_mixed, encoded.model),
        _surface=MixedSurface(without_prior, finished.estimates, joint=joint),
        _predictor=LinearPredictor(
            prepared.formula, encoded.design.scaling, coefficients, integrated_effects=effects
        ),
        _random=RandomEffects(
            joint.terms,
            parameters,
            joint.spans,
            partial(spread_limits, marginal),
            effects.by_cluster,
        ),
        _training=Training(
            regression.under(None),
            parameters[joint.fixed],
            finished.estimates.working_covariance,
            effects=EffectsAt(effects, by_position),
        ),
        _more_facts=(("method", marginal.integral.name),),
        _marginal=marginal,
    )


def _likelihood(marginal: Marginal, parameters: Floats) -> Point:
    point = marginal.integral.with_full_information(parameters)
    return point.plus(marginal.joint.log_prior(parameters), -1) if point.usable else point
