"""`multiplex_glm`: its arguments, and from the solver's answer to labelled estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import scipy.linalg

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Bools
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._records import Records
from poolreg.data._suitability import advice_for_blanks, check_informative
from poolreg.data._table import Table
from poolreg.fitting._accuracy import (
    check_accuracy,
    check_false_positives,
    check_studies,
    flat_accuracy,
)
from poolreg.fitting._boundary import boundary_profiles, release, warn_boundary
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._convergence import AtFault, diagnose
from poolreg.fitting._design import Design, make_design
from poolreg.fitting._profile import Maximum
from poolreg.fitting._solver import Point, Solution, invert
from poolreg.likelihood.multiplex._estimates import DELTA, JointEstimates
from poolreg.likelihood.multiplex._fit import Margin, MultiplexFit
from poolreg.likelihood.multiplex._likelihood import JointRegression
from poolreg.results._surface import Surface
from poolreg.terms._copula import Copula
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link

Value = TypeVar("Value")
ByInfection: TypeAlias = Value | Sequence[Value] | Mapping[str, Value]


def multiplex_glm(
    formula: ByInfection[str | Formula],
    data: PooledData,
    *,
    link: ByInfection[str | Link] = "logit",
    copula: str = "gumbel",
) -> MultiplexFit:
    """Regress two to four infections at once, by exact maximum likelihood.

    Each infection has its own regression, and a copula joins them.

    Parameters
    ----------
    formula : str, or a list or dict of them
        One for all infections, or one for each: in the order of the result columns, or by name.
    data : PooledData
        With several result columns, on any protocol. Accuracy marked "estimate" is estimated for
        each infection.
    link : "logit", "probit", "cloglog" or Link, or a list or dict of them
    copula : "gumbel", "clayton", "frank", "gaussian" or "independence"
        "gaussian" is for two infections. It and "frank" then allow negative dependence too.

    Returns
    -------
    MultiplexFit
        Parameters are labelled by infection and term, and the copula's is ("copula", "delta").

    References
    ----------
    Lin, doctoral dissertation, chapter 3.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": np.linspace(16, 60, 4000)})
    >>> risks = pd.DataFrame({"ct": 2 / frame.age, "ng": 0.04})
    >>> data = pr.simulate(frame, risks, pr.protocols.Dorfman(4), copula=("gumbel", 0.6), seed=1)
    >>> fit = pr.multiplex_glm({"ct": "~ age", "ng": "~ 1"}, data)
    >>> list(fit.params.index)
    [('ct', 'Intercept'), ('ct', 'age'), ('ng', 'Intercept'), ('copula', 'delta')]
    """
    records = records_of(data)
    if len(records.infections) == 1:
        check_likelihood_data(data, "multiplex_glm")  # so that pr.glm is named only if it works
        raise DataError(
            "multiplex_glm fits two to four infections, and the data has one. Use pr.glm, or build "
            'the data with a list of result columns, as in result=["ct", "ng"].'
        )
    if records.tests.alike:
        raise DataError(
            "multiplex_glm needs a row for each individual, as PooledData.from_individuals takes. "
            "From a row for each pool, pr.prevalence estimates each infection, and pr.glm fits one."
        )
    check_likelihood_data(data, "multiplex_glm", several=True)
    family = Copula(copula, len(records.infections))
    links = [as_link(one) for one in _for_each(link, "link", records)]
    formulas, designs = _make_designs(formula, data)
    check_informative(records)
    model = JointRegression(data, designs, links, family)
    names = [str(name) for name in records.infections]
    margins = tuple(map(Margin, names, formulas, links, [d.scaling for d in designs], model.spans))
    labels = _label(model, names)
    solution = model.solve()
    at_fault = partial(_at_fault, model, margins, records.table)
    converged, notes = _diagnose(model, solution, labels, at_fault)
    estimates = _estimate(model, solution, labels, margins)
    studied = [(names[p.infection], p.name) for p in model.evidence.parameters if p.study]
    edges = [k for k in estimates.boundary if estimates.names[k] not in studied]
    notes += [_warn_boundary(estimates, k) for k in edges]
    notes += check_studies(model.evidence, solution.parameters[model.accuracy])
    notes += check_false_positives(
        model.evidence, solution, estimates.working_covariance, model.risks, at_fault
    )
    fit = MultiplexFit(
        data=data,
        llf=solution.point.value,
        converged=converged,
        _refit=partial(multiplex_glm, formulas, link=links, copula=copula),
        _variables=tuple(dict.fromkeys(name for one in formulas for name in one.variables)),
        _notes=tuple(notes),
        _estimates=estimates,
        _surface=Surface(Maximum(model, solution, model.lower, model.upper), estimates),
        _margins=margins,
        _copula=family,
        _strength=model.strength(solution.parameters),
        _coefficients=solution.parameters[: model.n_coefficients],
        _accuracy=solution.parameters[model.accuracy],
    )
    if not model.evidence.unaided():
        return fit
    flat = flat_accuracy(model, solution, model.lower, model.upper, len(fit._accuracy))
    flat &= ~model.evidence.validated
    notes += check_accuracy(model.evidence, fit._log_cells(records.table), fit._accuracy, flat)
    return replace(fit, _notes=tuple(notes))


def _for_each(given: object, argument: str, records: Records) -> list[Any]:
    names = records.infections
    advice = f"Give one {argument} for all infections, or one for each of {listing(names)}."
    if isinstance(given, Mapping):
        if set(given) != set(names):
            raise DataError(f"{argument} names {listing(list(given)) or 'nothing'}. {advice}")
        return [given[name] for name in names]
    if isinstance(given, list | tuple):
        if len(given) != len(names):
            raise DataError(f"{argument} is a list of {len(given)}. {advice}")
        return list(given)
    return [given] * len(names)


def _make_designs(
    given: ByInfection[str | Formula], data: PooledData
) -> tuple[list[Formula], list[Design]]:
    """Infections with the same formula share one design matrix."""
    records, formulas, designs = records_of(data), [], []
    made: dict[str, tuple[Formula, Design]] = {}
    for name, text in zip(records.infections, _for_each(given, "formula", records), strict=True):
        responses = records.infections if text is given else [name]
        formula = Formula.parse(text, records.table, responses)
        if formula.smooths:
            raise DataError(
                f"{formula.smooths[0].label} is a smooth term. Use pr.gam for one infection at a "
                "time, or a fixed basis such as bs(age, df=4)."
            )
        if formula.text not in made:
            formula, terms = formula.fit(records.table, advice_for_blanks(records))
            made[formula.text] = formula, make_design(terms, evidence_of(data).rows, dense=True)
        formulas.append(made[formula.text][0])
        designs.append(made[formula.text][1])
    return formulas, designs


def _label(model: JointRegression, infections: list[str]) -> list[tuple[str, str]]:
    """In the solver's order."""
    labels = [(infections[k], term) for k, d in enumerate(model.designs) for term in d.names]
    labels += [DELTA] * model.copula.n_parameters
    labels += [(infections[p.infection], p.name) for p in model.evidence.parameters]
    if DELTA[0] in infections or len(set(labels)) < len(labels):
        raise DataError(
            "An infection may not be called 'copula', nor a term by the name of an estimated "
            "accuracy, since parameters are labelled so. Rename the column."
        )
    return labels


def _at_fault(
    model: JointRegression, margins: Sequence[Margin], table: Table, marked: Bools
) -> list[str]:
    return [
        f"{margin.infection}:{level}"
        for margin, own in zip(margins, np.split(marked, len(margins)), strict=True)
        for level in margin.formula.levels_among(table, model.evidence.rows.index, own)
    ]


def _diagnose(
    model: JointRegression,
    solution: Solution,
    labels: list[tuple[str, str]],
    at_fault: AtFault,
) -> tuple[bool, list[str]]:
    k, metric = model.n_coefficients, model.metric()
    if model.copula.n_parameters and not solution.free[k] and solution.parameters[k] != 0:
        # Flatness is expected at perfect dependence; `_estimate` checks the profile instead.
        value, score, information = solution.point
        solution = solution._replace(
            point=Point(value, np.where(np.arange(len(score)) == k, np.inf, score), information)
        )
    return diagnose(
        solution,
        [":".join(label) for label in labels],
        metric,
        lambda: model.extreme_risks(solution.parameters),
        lambda: scipy.linalg.block_diag(*(design.scaling.rotation for design in model.designs)),
        evidence=model.evidence,
        at_fault=at_fault,
    )


def _estimate(
    model: JointRegression,
    solution: Solution,
    labels: list[tuple[str, str]],
    margins: Sequence[Margin],
) -> JointEstimates:
    """Coefficients come first, then delta, then the sensitivities and the specificities."""
    k, size = model.n_coefficients, len(labels)
    jacobians = [margin.scaling.jacobian() for margin in margins]
    jacobian = scipy.linalg.block_diag(*jacobians, np.eye(size - k))
    values = jacobian @ solution.parameters
    profiles = boundary_profiles(
        Maximum(model, solution, model.lower, model.upper), model.evidence.validated
    )
    values[list(profiles)] = values[list(profiles)].round()
    strength = model.strength(solution.parameters)
    if model.copula.n_parameters:
        values[k], jacobian[k, k], _ = model.copula.delta(strength)
        if k in profiles and profiles[k][1][-1] < 1e-6 and solution.status == "converged":
            raise DataError(
                "This design cannot identify the copula's delta: all values fit equally well. Use "
                'copula="independence".'
            )
    accuracy = [(p.assay, -p.truth, p.infection) for p in model.evidence.parameters]
    first = size - len(accuracy)
    order = [*range(first), *sorted(range(first, size), key=lambda j: accuracy[j - first])]
    covariance = invert(solution.point.information, solution.free)
    return JointEstimates(
        names=pd.MultiIndex.from_tuples([labels[j] for j in order], names=["infection", "term"]),
        values=values[order],
        jacobian=jacobian[order],
        working_covariance=release(covariance, solution, profiles, model.evidence.validated),
        proportion=np.arange(size) >= first,
        boundary={order.index(j): profile for j, profile in profiles.items()},
        terms=_term_columns(margins),
        copula=model.copula,
        strength=strength,
    )


def _term_columns(margins: Sequence[Margin]) -> dict[str, list[int]]:
    """For Wald tests: "ct:site" is a term of one infection, and "site" that term of all."""
    terms: dict[str, list[int]] = {}
    for margin in margins:
        for term, columns in margin.formula.term_columns().items():
            for name in term, f"{margin.infection}:{term}":
                terms.setdefault(name, []).extend(margin.span.start + j for j in columns)
    return terms


def _warn_boundary(estimates: JointEstimates, k: int) -> str:
    label, value = estimates.names[k], estimates.values[k]
    if label != DELTA:
        return warn_boundary(":".join(label), value)
    meaning = (
        "independence. If infections may avoid each other, the 'frank' and 'gaussian' copulas "
        "allow that for two"
        if estimates.strength == 0
        else "the strongest dependence allowed"
    )
    return warn(
        f"The estimate of copula:delta is on the boundary, at {value:.4g}, which is {meaning}. It "
        "has no standard error, its interval is one-sided, and the other standard errors treat it "
        "as known."
    )
