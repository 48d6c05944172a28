"""Maximises the likelihood with the random effects integrated out.

One random intercept, with each pool inside a cluster, is integrated by quadrature, up to
MOST_FOR_QUADRATURE. Anything else takes Laplace's approximation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from poolreg._errors import quote, warn
from poolreg._typing import Bools, Floats
from poolreg.fitting._convergence import Verdict
from poolreg.fitting._finish import Solved
from poolreg.fitting._prepare import Prepared
from poolreg.fitting._profile import Maximum
from poolreg.fitting._solver import SHORT_STEP, STALLED_GAIN, Effort, Solution, invert, maximise
from poolreg.fitting.random._averages import average_risk
from poolreg.fitting.random._clusters import survey_clusters
from poolreg.fitting.random._effects import Effects
from poolreg.fitting.random._joint import Joint
from poolreg.fitting.random._laplace import Laplace
from poolreg.fitting.random._quadrature import Quadrature

Integral = Laplace | Quadrature
MOST_FOR_QUADRATURE = 1e6  # clusters times parameters; each node holds a score for all of them

# Standard deviations, on the link's scale.
ZERO = 1e-3  # below this, the clusters do not differ
EXACTLY_ZERO = 1e-4  # a smaller parameter is the solver's approach to zero, and is set to it
MODERATE = 0.5  # a usual one, to start from; below it Laplace's approximation is always good
WIDE = 2.0  # above this, that approximation is taken to be poor if it cannot be checked
STEEP = 3.0  # a few clusters then hold nearly all the infections
WILD = 10.0  # above this, an estimate has run off

ROUGH_START: Effort = {"tolerance": 0.05, "max_steps": 12}  # for the fit without random effects
REAL_GAIN = 1e-3  # of one climb's log-likelihood over another's, beyond the integral's error
LEAST_INFORMATION = 1e-4  # added for a spread, whose own is zero where its variance is
CHECKING_NODES = 15  # of the quadrature that Laplace's approximation is compared with
NOTABLE_SHIFT = 0.5  # standard errors by which that comparison would move an estimate


@dataclass(frozen=True)
class Marginal:
    """The fitted model. Its parameters are those of `joint`."""

    joint: Joint
    integral: Integral
    maximum: Maximum
    covariance: Floats
    df: Floats  # of each coefficient's t distribution
    counts: list[int]  # of clusters, by term

    @property
    def parameters(self) -> Floats:
        return self.maximum.solution.parameters

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.joint, self.parameters)

    def predictor(self) -> Floats:
        """By position, with each cluster's most likely effects."""
        fixed = self.joint.regression.predictor(self.parameters)
        return fixed + self.joint.predictor(self.effects.values)


def solve_marginal(
    prepared: Prepared, informative: Bools | slice = slice(None), largest_sd: float = np.inf
) -> tuple[Marginal, Solved]:
    """Only the `informative` positions count as being in a cluster."""
    encoded, regression = prepared.encoded, prepared.regression
    joint = Joint(
        regression, encoded.random_terms, encoded.cluster_codes, encoded.table, largest_sd
    )
    counts, df, of_clusters = survey_clusters(
        joint.terms, joint.codes, encoded.columns, joint.table, regression.evidence, informative
    )
    integral, solution, of_integral = _climb(joint)
    solution = _settled(solution, joint)
    maximum = Maximum(integral, solution, joint.lower, joint.upper)
    marginal = Marginal(joint, integral, maximum, _covariance(solution, joint), df, counts)

    plain = Solved.of(prepared, solution.only(joint.fixed))
    assert plain.climb
    spreads = [name for term in joint.terms for name in term.reported]
    run_off = _check_run_off(joint, solution)
    climb = plain.climb._replace(risks=lambda: _risks_over_clusters(joint, solution.parameters))
    return marginal, replace(
        plain,
        maximum=maximum,
        covariance=marginal.covariance,
        verdict=plain.verdict & Verdict(notes=(*of_clusters, *of_integral)) & run_off,
        climb=climb if run_off.converged else None,
        check_maximum=lambda: Verdict(
            notes=(*_check_determined(marginal), *_check_laplace(marginal))
        ),
        names=plain.names + spreads,
        jacobian=scipy.linalg.block_diag(plain.jacobian, np.eye(len(spreads))),
        log_weights=lambda: regression.log_weights(marginal.predictor()),
    )


def _suits_quadrature(joint: Joint, k: int) -> bool:
    """Whether term k could be integrated so, in a model of this one's size."""
    small = joint.size * len(joint.lower) < MOST_FOR_QUADRATURE
    return small and joint.terms[k].is_intercept and joint.holds_blocks[k]


def _climb(joint: Joint) -> tuple[Integral, Solution, list[str]]:
    """From the fit without random effects. Returns the integral, its maximum and any warnings."""
    regression, evidence = joint.regression, joint.regression.evidence
    method = Quadrature if len(joint.terms) == 1 and _suits_quadrature(joint, 0) else Laplace

    def climb_from(fixed: Floats, sd: float) -> tuple[Integral, Solution, list[str]]:
        roots = [sd * np.eye(len(t.names))[np.tril_indices(len(t.names))] for t in joint.terms]
        start, integral = np.insert(fixed, joint.spread.start, np.concatenate(roots)), method(joint)
        return integral, *integral.solve(start, joint.lower, joint.upper)

    # Accuracy waits for the random effects, or it would stand in for them.
    constant = regression.start()
    is_accuracy = np.arange(len(constant)) >= regression.n_coefficients
    plain = maximise(regression, constant, held=is_accuracy, **ROUGH_START)
    first = climb_from(plain.parameters, MODERATE)
    no_false_positives = (evidence.accuracy(evidence.start)[:, :, 0] == 1).all()
    if first[1].status == "converged" or no_false_positives:
        return first
    # Overall, false positives may explain the results, and yet not those of a few clusters. The
    # fit without effects then runs off to a risk of 0, from which no climb finds those clusters.
    second = climb_from(constant, STEEP)
    higher = second[1].point.usable and second[1].point.value > first[1].point.value + REAL_GAIN
    return second if higher else first


def _settled(solution: Solution, joint: Joint) -> Solution:
    """With a spread that is next to zero set to it.

    A term's other parameters may then turn freely and change nothing. So the fit has converged if
    nothing is left to gain, and the coefficients have stopped.
    """
    parameters, point = solution.parameters.copy(), solution.point
    parameters[joint.spread] *= np.abs(parameters[joint.spread]) > EXACTLY_ZERO
    no_gain = point.usable and point.score @ solution.step < STALLED_GAIN
    stopped = no_gain and np.abs(solution.step[joint.fixed]).max(initial=0) < SHORT_STEP
    return solution._replace(
        parameters=parameters, status="converged" if stopped else solution.status
    )


def _covariance(solution: Solution, joint: Joint) -> Floats:
    information, spread = solution.point.information.copy(), joint.spread
    information[spread, spread] += LEAST_INFORMATION * np.eye(spread.stop - spread.start)
    return invert(information, solution.free) if solution.point.usable else information * np.nan


def _risks_over_clusters(joint: Joint, parameters: Floats) -> Floats:
    """Roughly, by position. Where clusters vary widely, a typical one's risk is far below this."""
    eta, spread = joint.regression.predictor(parameters), parameters[joint.spread]
    variance = np.full(len(eta), spread @ spread)
    return np.asarray(average_risk(joint.regression.link, eta, variance)[0])


def _check_run_off(joint: Joint, solution: Solution) -> Verdict:
    too_large = WILD if solution.status == "converged" else STEEP
    for term, span in zip(joint.terms, joint.spans, strict=True):
        if np.abs(solution.parameters[span]).max() > too_large:
            return Verdict.failure(
                f"The standard deviation of {quote(term.label)} runs off, so the spread between "
                "its clusters is not determined: they are nearly all or nothing, or too small to "
                "tell their spread from the intercept. The estimates mean nothing. Use larger "
                "clusters, or pr.glm with cluster= and no random effect."
            )
    return Verdict()


def _check_determined(marginal: Marginal) -> list[str]:
    """Warns of each standard deviation whose own standard error is WILD."""
    return [
        warn(
            f"The data say next to nothing of how much the clusters of {quote(term.label)} differ: "
            "their spread is not determined, and the limits are not to be trusted. Clusters need "
            "several pools each."
        )
        for term, span in zip(marginal.joint.terms, marginal.joint.spans, strict=True)
        if term.n_parameters == 1 and marginal.covariance[span, span].item() > WILD**2
    ]


def _check_laplace(marginal: Marginal) -> list[str]:
    if isinstance(marginal.integral, Laplace):
        for k, term in enumerate(marginal.joint.terms):
            if _laplace_is_poor(marginal, k):
                message = (
                    f"The clusters of {quote(term.label)} vary widely, but each has few pools, so "
                    "Laplace's approximation is poor: it may inflate their standard deviation and "
                    "the average risk. One random intercept, with each pool inside a cluster, is "
                    "integrated exactly; compare with such a fit."
                )
                return [warn(message)]
    return []


def _laplace_is_poor(marginal: Marginal, k: int) -> bool:
    """Term k is integrated both ways if it can be, with the other effects at their modes."""
    joint, span = marginal.joint, marginal.joint.spans[k]
    sd = float(np.linalg.norm(marginal.parameters[span]))
    if sd < MODERATE:
        return False
    if not (_suits_quadrature(joint, k) and marginal.maximum.solution.free[span].all()):
        return sd > WIDE
    alone = joint.alone(k, marginal.effects.values)
    kept = np.insert(joint.fixed, joint.spread.start, span.start)
    at = marginal.parameters[kept]
    gap = (
        Quadrature(alone, CHECKING_NODES).with_full_information(at).score - Laplace(alone)(at).score
    )
    return bool(gap @ marginal.covariance[np.ix_(kept, kept)] @ gap > NOTABLE_SHIFT**2)
