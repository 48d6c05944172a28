"""`multiplex_glm`: its arguments, and from the solver's answer to labelled estimates."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import scipy.linalg

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Bools
from poolreg.data._pooled import PooledData, records_of
from poolreg.data._records import Records
from poolreg.data._table import Table
from poolreg.fitting._convergence import Climb
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._finish import Solved, finish
from poolreg.fitting._prepare import Model, Prepared, check_likelihood_data, encode, prepare
from poolreg.fitting._profile import Maximum
from poolreg.fitting._solver import Solution
from poolreg.likelihood.multiplex._estimates import DELTA, JointEstimates
from poolreg.likelihood.multiplex._fit import Margin, MultiplexFit, log_cells
from poolreg.likelihood.multiplex._likelihood import JointRegression
from poolreg.results._surface import Surface
from poolreg.terms._copula import Copula
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link

NO_DROP = 1e-6  # a profile that drops less over its whole range is flat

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
    if records.tests.are_counted:
        raise DataError(
            "multiplex_glm needs a row for each individual, as PooledData.from_individuals takes. "
            "From a row for each pool, pr.prevalence estimates each infection, and pr.glm fits one."
        )
    check_likelihood_data(data, "multiplex_glm", several=True)
    family = Copula(copula, len(records.infections))
    links = [as_link(one) for one in _for_each(link, "link", records)]
    prepared = _prepare_each(formula, links, data)
    model = JointRegression(data, [each.encoded.design for each in prepared], links, family)
    margins = tuple(
        Margin(str(name), each.formula, link, each.encoded.design.scaling, span)
        for name, each, link, span in zip(
            records.infections, prepared, links, model.spans, strict=True
        )
    )
    solved = _solve(model, margins, records.table)
    finished = finish(solved)
    solution = solved.maximum.solution
    formulas = [margin.formula for margin in margins]
    return MultiplexFit(
        data=data,
        llf=solution.point.value,
        converged=finished.converged,
        _refit=partial(multiplex_glm, formulas, link=links, copula=copula),
        _variables=tuple(dict.fromkeys(name for one in formulas for name in one.variables)),
        _notes=finished.notes,
        _estimates=finished.estimates,
        _surface=Surface(solved.maximum, finished.estimates),
        _margins=margins,
        _copula=family,
        _strength=model.strength(solution.parameters),
        _coefficients=solution.parameters[: model.n_coefficients],
        _accuracy=solution.parameters[model.accuracy],
    )


def _for_each(value: object, argument: str, records: Records) -> list[Any]:
    """An argument as a list, with an entry for each infection."""
    names = records.infections
    advice = f"Give one {argument} for all infections, or one for each of {listing(names)}."
    if isinstance(value, Mapping):
        if set(value) != set(names):
            raise DataError(f"{argument} names {listing(list(value)) or 'nothing'}. {advice}")
        return [value[name] for name in names]
    if isinstance(value, list | tuple):
        if len(value) != len(names):
            raise DataError(f"{argument} is a list of {len(value)}. {advice}")
        return list(value)
    return [value] * len(names)


def _prepare_each(
    formulas: ByInfection[str | Formula], links: Sequence[Link], data: PooledData
) -> list[Prepared]:
    """Prepare each infection's regression. Equal formulas share a design, whatever their links."""
    records = records_of(data)
    texts = _for_each(formulas, "formula", records)
    by_formula: dict[str, Prepared] = {}
    prepared = []
    for name, text, link in zip(records.infections, texts, links, strict=True):
        responses = records.infections if text is formulas else [name]
        formula = Formula.parse(text, records.table, responses)
        if formula.smooths:
            raise DataError(
                f"{formula.smooths[0].label} is a smooth term. Use pr.gam for one infection at a "
                "time, or a fixed basis such as bs(age, df=4)."
            )
        if formula.text not in by_formula:
            by_formula[formula.text] = prepare(encode(Model(formula, link), data, dense=True), data)
        prepared.append(by_formula[formula.text])
    return prepared


def _solve(model: JointRegression, margins: Sequence[Margin], table: Table) -> Solved:
    labels = _label(model, [margin.infection for margin in margins])
    names = [":".join(label) for label in labels]
    solution = model.solve()
    parameters = solution.parameters
    scalings = [margin.scaling for margin in margins]
    coefficients, strength = parameters[: model.n_coefficients], model.strength(parameters)
    copula_jacobian = np.eye(model.copula.n_parameters)
    return Solved(
        evidence=model.evidence,
        maximum=Maximum(model, solution, model.lower, model.upper),
        climb=Climb(
            _allowing_perfect_dependence(model, solution),
            names,
            model.metric(),
            lambda: model.extreme_risks(parameters),
            lambda: scipy.linalg.block_diag(*(scaling.rotation for scaling in scalings)),
        ),
        at_fault=partial(_at_fault, model, margins, table),
        names=names[: model.accuracy.start],
        jacobian=scipy.linalg.block_diag(
            *(scaling.jacobian() for scaling in scalings), copula_jacobian
        ),
        terms=_term_columns(margins),
        adjustments=[partial(_by_infection, model, solution, labels)],
        aided=model.evidence.validated,
        risks=model.risks,
        log_weights=lambda: log_cells(margins, coefficients, model.copula, strength, table),
    )


def _label(model: JointRegression, infections: list[str]) -> list[tuple[str, str]]:
    """The (infection, term) of each parameter, in the solver's order."""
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
    """The levels that the marked rows make up. The infections' marks come one after another."""
    return [
        f"{margin.infection}:{level}"
        for margin, rows in zip(margins, np.split(marked, len(margins)), strict=True)
        for level in margin.formula.levels_among(table, model.evidence.rows.index, rows)
    ]


def _allowing_perfect_dependence(model: JointRegression, solution: Solution) -> Solution:
    """Mark a strength at its limit as firmly held there, by an infinite score.

    The likelihood is expected to be flat near perfect dependence, so that is no fault of the fit.
    """
    k = model.n_coefficients
    if not model.copula.n_parameters or solution.free[k] or solution.parameters[k] == 0:
        return solution
    score = np.where(np.arange(len(solution.parameters)) == k, np.inf, solution.point.score)
    return solution._replace(point=solution.point._replace(score=score))


def _by_infection(
    model: JointRegression, solution: Solution, labels: list[tuple[str, str]], working: Estimates
) -> tuple[Estimates, list[str]]:
    """Label the estimates by infection and term, and convert the strength to delta.

    Coefficients come first, then delta, then the sensitivities and the specificities.
    """
    k = model.n_coefficients  # the position of delta
    strength = model.strength(solution.parameters)
    values, jacobian = working.values.copy(), working.jacobian.copy()
    notes = []
    if model.copula.n_parameters:
        values[k], jacobian[k, k], _ = model.copula.delta(strength)
        if edge := working.boundary.get(k):
            if edge.drops[-1] < NO_DROP and solution.status == "converged":
                raise DataError(
                    "This design cannot identify the copula's delta: all values fit equally well. "
                    'Use copula="independence".'
                )
            notes.append(_warn_boundary(values[k], independent=strength == 0))
    accuracy = [(p.assay, -p.truth, p.infection) for p in model.evidence.parameters]
    first = len(labels) - len(accuracy)
    order = [*range(first), *sorted(range(first, len(labels)), key=lambda j: accuracy[j - first])]
    estimates = JointEstimates(
        names=pd.MultiIndex.from_tuples([labels[j] for j in order], names=["infection", "term"]),
        values=values[order],
        jacobian=jacobian[order],
        working_covariance=working.working_covariance,
        proportion=working.proportion,
        boundary={order.index(j): edge for j, edge in working.boundary.items()},
        terms=working.terms,
        copula=model.copula,
        strength=strength,
    )
    return estimates, notes


def _term_columns(margins: Sequence[Margin]) -> dict[str, list[int]]:
    """For Wald tests: "ct:site" is a term of one infection, and "site" that term of all."""
    terms: dict[str, list[int]] = {}
    for margin in margins:
        for term, columns in margin.formula.term_columns().items():
            for name in term, f"{margin.infection}:{term}":
                terms.setdefault(name, []).extend(margin.span.start + j for j in columns)
    return terms


def _warn_boundary(value: float, independent: bool) -> str:
    meaning = (
        "independence. If infections may avoid each other, the 'frank' and 'gaussian' copulas "
        "allow that for two"
        if independent
        else "the strongest dependence allowed"
    )
    return warn(
        f"The estimate of copula:delta is on the boundary, at {value:.4g}, which is {meaning}. It "
        "has no standard error, its interval is one-sided, and the other standard errors treat it "
        "as known."
    )
