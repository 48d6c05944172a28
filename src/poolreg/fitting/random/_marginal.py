"""Maximises a likelihood with random effects, and says whether to trust the answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from poolreg._errors import quote, warn
from poolreg._typing import Bools, Floats
from poolreg.fitting._convergence import diagnose, remedy_under
from poolreg.fitting._profile import Maximum
from poolreg.fitting._solver import Solution, invert, maximise
from poolreg.fitting.random._averages import average_risk
from poolreg.fitting.random._clusters import survey_clusters
from poolreg.fitting.random._joint import Joint
from poolreg.fitting.random._laplace import Laplace
from poolreg.fitting.random._quadrature import Quadrature
from poolreg.terms._columns import Columns

ZERO = 1e-3  # on the link's scale; a spread below this is none
ROUGH = 0.5  # standard errors by which an exact integral would move the estimate
WILD = 10.0  # a spread above this has run off
MOST_FOR_QUADRATURE = 1e6  # clusters times parameters; each node holds a score for all of them
STEEP = 3.0  # a spread at which a few clusters hold nearly all the infections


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
    regression = joint.regression
    counts, df, notes = survey_clusters(
        joint.terms, joint.codes, columns, joint.table, regression.evidence, informative
    )
    simple = [term.is_intercept for term in joint.terms] == [True] and all(joint.holds_blocks)
    small = joint.size * len(joint.lower) < MOST_FOR_QUADRATURE
    integral, solution, more = _climb((Quadrature if simple and small else Laplace)(joint))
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
        if np.abs(parameters[s]).max() > (WILD if solution.status == "converged" else STEEP)
    ]
    if wild:
        message = (
            f"The standard deviation of {quote(wild[0])} runs off, so the spread between its "
            "clusters is not determined: they are nearly all or nothing, or too small to tell "
            "their spread from the intercept. The estimates mean nothing. Use larger clusters, or "
            "pr.glm with cluster= and no random effect."
        )
        converged, last = False, [warn(message)]
    else:
        converged, last = diagnose(
            solution.only(kept),
            [*columns.names, *regression.evidence.parameter_labels],
            regression.metric(),
            lambda: _risks_over_clusters(joint, parameters),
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
                "differ: their spread is not determined, and the limits are not to be trusted. "
                "Clusters need several pools each."
            )
            last.append(warn(message))
    if converged and isinstance(integral, Laplace):
        last += _check_laplace(joint, solution, covariance)
    maximum = Maximum(integral, solution, joint.lower, joint.upper)
    return Marginal(
        joint, integral, maximum, covariance, df, counts, converged, notes + more + last
    )


def _climb(integral: Laplace | Quadrature) -> tuple[Laplace | Quadrature, Solution, list[str]]:
    """From the fit without random effects. Returns the integral that was used, too."""
    joint = integral.joint
    regression = joint.regression

    def with_spread(fixed: Floats, sd: float) -> Floats:
        roots = [sd * np.eye(len(t.names))[np.tril_indices(len(t.names))] for t in joint.terms]
        return np.insert(fixed, joint.spread.start, np.concatenate(roots))

    # Accuracy waits for the random effects, or it would stand in for them.
    constant, held = regression.start(), np.isfinite(regression.upper)
    limits = (np.where(held, constant, bound) for bound in (regression.lower, regression.upper))
    plain = maximise(regression, constant, *limits, tolerance=0.05, max_steps=12).parameters
    solution, notes = integral.solve(with_spread(plain, 0.5), joint.lower, joint.upper)
    evidence = regression.evidence
    never_false = (evidence.accuracy(evidence.start)[:, :, 0] == 1).all()
    if solution.status == "converged" or never_false:
        return integral, solution, notes
    # Overall, false positives may explain the results, and yet not those of a few clusters. The
    # fit without effects then runs off to a risk of 0, from which no climb finds those clusters.
    again = type(integral)(joint)
    other, more = again.solve(with_spread(constant, STEEP), joint.lower, joint.upper)
    if other.point.usable and other.point.value > solution.point.value + 1e-3:
        return again, other, more
    return integral, solution, notes


def _risks_over_clusters(joint: Joint, parameters: Floats) -> Floats:
    """Roughly, by position. Where clusters differ much, a typical one's risk is far below this."""
    eta, spread = joint.regression.predictor(parameters), parameters[joint.spread]
    return np.asarray(average_risk(joint.regression.link, eta, spread @ spread + 0 * eta)[0])


def _check_laplace(joint: Joint, solution: Solution, covariance: Floats) -> list[str]:
    """Each intercept in turn is integrated both ways, with the other effects at their modes."""
    parameters = solution.parameters
    mode = joint.mode(parameters, np.zeros(joint.size))
    for k, (term, span) in enumerate(zip(joint.terms, joint.spans, strict=True)):
        sd = float(np.linalg.norm(parameters[span]))
        if not mode or sd < 0.5:
            continue
        rough = sd > 2
        small = joint.size * len(joint.lower) < MOST_FOR_QUADRATURE
        if term.is_intercept and joint.holds_blocks[k] and small and solution.free[span].all():
            alone = joint.alone(k, mode[0].root @ mode[0].u)
            own = np.insert(joint.fixed, joint.spread.start, span.start)
            gap = (
                Quadrature(alone, 15).exact(parameters[own]).score
                - Laplace(alone)(parameters[own]).score
            )
            rough = gap @ covariance[np.ix_(own, own)] @ gap > ROUGH**2
        if rough:
            message = (
                f"The clusters of {quote(term.label)} vary widely, but each has few pools, so "
                "Laplace's approximation is poor: it may inflate their standard deviation and the "
                "average risk. One random intercept, with each pool inside a cluster, is "
                "integrated exactly; compare with such a fit."
            )
            return [warn(message)]
    return []
