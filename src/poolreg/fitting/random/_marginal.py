"""Maximises a likelihood with random effects, and says whether to trust the answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from poolreg._errors import quote, warn
from poolreg._typing import Bools, Floats
from poolreg.fitting._convergence import diagnose, remedy_under
from poolreg.fitting._profile import Maximum
from poolreg.fitting._solver import Solution, invert, maximise
from poolreg.fitting.random._clusters import survey_clusters
from poolreg.fitting.random._joint import Joint
from poolreg.fitting.random._laplace import Laplace
from poolreg.fitting.random._quadrature import Quadrature
from poolreg.terms._columns import Columns

ZERO = 1e-3  # on the link's scale; a spread below this is none
ROUGH = 0.5  # standard errors by which an exact integral would move the estimate
WILD = 10.0  # a spread above this has run off


class Marginal(NamedTuple):
    joint: Joint
    integral: Laplace | Quadrature
    maximum: Maximum
    covariance: Floats
    df: Floats  # of each coefficient's t distribution
    counts: list[int]  # of clusters, by term
    converged: bool
    notes: list[str]


def maximise_marginal(
    joint: Joint,
    columns: Columns,
    at_fault: Callable[[Bools], list[str]] | None = None,
    informative: Bools | slice = slice(None),
) -> Marginal:
    """`at_fault` is as in `diagnose`. Only `informative` positions count as in a cluster."""
    regression, codes = joint.regression, [own[informative] for own in joint.codes]
    counts, df, notes = survey_clusters(
        joint.terms, codes, columns, regression.evidence, informative
    )
    simple = [term.is_intercept for term in joint.terms] == [True] and all(joint.holds_blocks)
    integral = (Quadrature if simple and joint.size * len(joint.lower) < 1e6 else Laplace)(joint)
    # Accuracy waits for the random effects, or it would stand in for them.
    start, held = regression.start(), np.isfinite(regression.upper)
    limits = (np.where(held, start, bound) for bound in (regression.lower, regression.upper))
    start = maximise(regression, start, *limits, tolerance=0.05, max_steps=12).parameters
    roots = [0.5 * np.eye(len(t.names))[np.tril_indices(len(t.names))] for t in joint.terms]
    start = np.insert(start, joint.spread.start, np.concatenate(roots))
    solution, more = integral.solve(start, joint.lower, joint.upper)
    parameters, own = solution.parameters.copy(), joint.spread
    parameters[own] *= np.abs(parameters[own]) > ZERO / 10
    solution = solution._replace(parameters=parameters)
    # With a variance of zero, a term's other parameters may turn freely and change nothing.
    point, kept = solution.point, joint.fixed
    if (
        point.usable
        and point.score @ solution.step < 1e-7
        and np.abs(solution.step[kept]).max(initial=0) < 1e-4
    ):
        solution = solution._replace(status="converged")
    information = point.information.copy()
    information[own, own] += 1e-4 * np.eye(own.stop - own.start)
    wild = [
        t.label
        for t, s in zip(joint.terms, joint.spans, strict=True)
        if np.abs(parameters[s]).max() > WILD
    ]
    if wild:
        message = (
            f"The standard deviation of {quote(wild[0])} runs off: its clusters are nearly all or "
            "nothing, or too small to tell their spread from the intercept. The estimates mean "
            "nothing. Use larger clusters, or pr.glm with cluster= and no random effect."
        )
        converged, last = False, [warn(message)]
    else:
        converged, last = diagnose(
            solution.only(kept),
            [*columns.names, *regression.evidence.parameter_labels],
            regression.metric(),
            lambda: regression.risks(parameters),
            regression.design.scaling.mixing,
            remedy_under(regression.prior),
            evidence=regression.evidence,
            at_fault=at_fault,
        )
    covariance = invert(information, solution.free) if point.usable else information * np.nan
    for term, span in zip(joint.terms, joint.spans, strict=True):
        if converged and term.n_parameters == 1 and covariance[span, span].item() > WILD**2:
            message = (
                f"The data say next to nothing of how much the clusters of {quote(term.label)} "
                "differ, so the limits are not to be trusted. Clusters need several pools each."
            )
            last.append(warn(message))
    if converged and isinstance(integral, Laplace):
        last += _check_laplace(joint, solution, covariance)
    maximum = Maximum(integral, solution, joint.lower, joint.upper)
    return Marginal(
        joint, integral, maximum, covariance, df, counts, converged, notes + more + last
    )


def _check_laplace(joint: Joint, solution: Solution, covariance: Floats) -> list[str]:
    """Each intercept in turn is integrated both ways, with the other effects at their modes."""
    parameters = solution.parameters
    mode = joint.mode(parameters, np.zeros(joint.size))
    for k, (term, span) in enumerate(zip(joint.terms, joint.spans, strict=True)):
        sd = float(np.linalg.norm(parameters[span]))
        if not mode or sd < 0.5:
            continue
        rough = sd > 2
        if term.is_intercept and joint.holds_blocks[k] and joint.size * len(joint.lower) < 1e6:
            alone = joint.alone(k, mode[0].root @ mode[0].u)
            own = np.insert(joint.fixed, joint.spread.start, span.start)
            gap = (
                Quadrature(alone, 15).exact(parameters[own]).score
                - Laplace(alone)(parameters[own]).score
            )
            rough = gap @ covariance[np.ix_(own, own)] @ gap > ROUGH**2
        if rough:
            message = (
                f"The clusters of {quote(term.label)} differ much and each shows little, so "
                "Laplace's approximation is poor: it may inflate their standard deviation and the "
                "average risk. One random intercept, with each pool inside a cluster, is "
                "integrated exactly; compare with such a fit."
            )
            return [warn(message)]
    return []
