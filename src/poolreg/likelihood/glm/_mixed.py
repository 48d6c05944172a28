"""`glm` with random effects."""

from collections.abc import Sequence
from functools import partial

from poolreg._typing import Floats
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._suitability import advice_for_blanks, check_informative
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._design import make_design
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Point
from poolreg.fitting.priors._read import Given, prior_names, read_prior
from poolreg.fitting.random._effects import Effects
from poolreg.fitting.random._joint import Joint
from poolreg.fitting.random._marginal import Marginal, maximise_marginal
from poolreg.likelihood.glm._components import MixedSurface, mixed_estimates
from poolreg.likelihood.glm._mixed_fit import MixedFit
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link
from poolreg.terms._random import random_terms


@one_blas_thread()
def mixed_glm(
    formula: Formula, effects: Sequence[Formula], link: Link, prior: Given, data: PooledData
) -> MixedFit:
    """`effects` are the formulas on the left of the bars."""
    check_likelihood_data(data, "A random effect", aided=prior_names(prior))
    table, rows = records_of(data).table, evidence_of(data).rows
    advice = advice_for_blanks(records_of(data))
    formula, columns = formula.fit(table, advice)
    effects = [each.fit(table, advice)[0] for each in effects]
    terms, codes = random_terms(formula.random, effects, table, rows.index)
    if not prior:
        check_informative(records_of(data))
    regression = Regression(data, make_design(columns, rows, any_rank=bool(prior)), link)
    regression = regression.under(read_prior(prior, regression, formula, table, terms))
    joint = Joint(regression, terms, codes, table)
    at_fault = partial(formula.levels_among, table, rows.index)
    found = maximise_marginal(joint, columns, at_fault)
    own, parameters = Effects(found), found.maximum.solution.parameters
    eta = regression.predictor(parameters) + joint.predictor(own.values)
    estimates, more = mixed_estimates(found, formula, eta, at_fault)
    return MixedFit(
        data=data,
        link=link,
        llf=found.maximum.solution.point.value - joint.log_prior(parameters).value,
        converged=found.converged,
        _refit=partial(mixed_glm, formula, effects, link, prior),
        _prior=regression.prior,
        _variables=tuple(dict.fromkeys(name for f in (formula, *effects) for name in f.variables)),
        _notes=(*found.notes, *more),
        _estimates=estimates,
        _surface=MixedSurface(
            found.maximum._replace(objective=partial(_likelihood, found)), estimates, found=found
        ),
        _formula=formula,
        _scaling=regression.design.scaling,
        _parameters=parameters,
        _terms=tuple(terms),
        _spans=tuple(joint.spans),
        _found=found,
        _effects=own,
    )


def _likelihood(found: Marginal, parameters: Floats) -> Point:
    point = found.integral.exact(parameters)
    return point.plus(found.joint.log_prior(parameters), -1) if point.usable else point
