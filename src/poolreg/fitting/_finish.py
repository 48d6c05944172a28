"""The last step of every likelihood regression: from a maximum to estimates and warnings.

A check that belongs here is written once, and no estimator can forget it. Only `prevalence` without
clusters has no regression to finish, and calls the checks of accuracy itself.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg

from poolreg._errors import warn
from poolreg._typing import Bools, Floats
from poolreg.data._approximation import check_error
from poolreg.data._evidence import Evidence
from poolreg.fitting._accuracy import (
    check_false_positives,
    check_studies,
    check_unaided,
    flat_accuracy,
)
from poolreg.fitting._boundary import allow_for_bounds, boundary_profiles
from poolreg.fitting._convergence import AtFault, Climb, Verdict, diagnose, remedy_under
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._prepare import Prepared
from poolreg.fitting._profile import Maximum
from poolreg.fitting._saturation import check_saturation
from poolreg.fitting._solver import Solution, invert

# Changes the estimates, and returns them with any warnings that it issued.
Adjustment = Callable[[Estimates], tuple[Estimates, list[str]]]


@dataclass(frozen=True, kw_only=True)
class Solved:
    """What a solver hands over. The last working parameters are any estimated accuracy."""

    evidence: Evidence
    maximum: Maximum  # of the objective with any prior and penalties
    covariance: Floats | None = None  # if it is not the inverse of that objective's information

    verdict: Verdict = field(default_factory=Verdict)  # so far, with the warnings already issued
    climb: Climb | None  # to be judged, unless the solver has already found it at fault
    check_maximum: Callable[[], Verdict] | None = None  # the model's own checks of a converged fit
    at_fault: AtFault  # names the levels that a warning should blame

    names: list[str]  # of the parameters that are reported, without the accuracy
    jacobian: Floats  # those, as a function of the working parameters before the accuracy
    terms: Mapping[str, Sequence[int]]  # the places among them of each term's columns
    adjustments: Sequence[Adjustment] = ()  # such as a model's own scales, or sandwich errors

    aided: Bools  # by accuracy: whether a validation study or a prior bears on it
    risks: Callable[[Floats], Floats]  # by position, at any parameters
    log_weights: Callable[[], Floats]  # of each unit's statuses, as fitted
    # The limits will be those of strata, which are not Wald's; see `check_studies` too.
    of_strata: bool = False

    @classmethod
    def of(cls, prepared: Prepared, solution: Solution) -> "Solved":
        """For a plain regression. Any other model replaces the fields in which it differs."""
        regression, parameters = prepared.regression, solution.parameters
        design, evidence, sandwich = regression.design, regression.evidence, prepared.sandwich
        climb = Climb(
            solution,
            design.names + evidence.parameter_labels,
            regression.metric(),
            lambda: regression.risks(parameters),
            design.scaling.mixing,
            remedy_under(regression.prior),
        )
        return cls(
            evidence=evidence,
            maximum=Maximum(regression, solution, regression.lower, regression.upper),
            verdict=Verdict(notes=tuple(prepared.encoded.notes)),
            climb=climb,
            at_fault=prepared.levels_among,
            names=design.names,
            jacobian=design.scaling.jacobian(),
            terms=prepared.formula.term_columns(),
            adjustments=[sandwich.at(parameters)] if sandwich else [],
            aided=regression.aided,
            risks=regression.risks,
            log_weights=lambda: regression.log_weights(regression.predictor(parameters)),
        )


class Finished(NamedTuple):
    converged: bool
    notes: tuple[str, ...]
    estimates: Estimates
    model_covariance: Floats  # of the working parameters, before any adjustment


def finish(solved: Solved) -> Finished:
    """Judges convergence, makes the covariance, and runs every check."""
    verdict = solved.verdict
    if solved.climb:
        verdict &= diagnose(solved.climb, solved.evidence, solved.at_fault)
    if verdict.converged and solved.check_maximum:
        verdict &= solved.check_maximum()

    solution, covariance = solved.maximum.solution, solved.covariance
    if covariance is None:
        covariance = invert(solution.point.information, solution.free)
    unadjusted = estimates = _estimates(solved, covariance)
    of_adjustments: list[str] = []
    for adjust in solved.adjustments:
        estimates, issued = adjust(estimates)
        of_adjustments += issued

    of_accuracy = _check_accuracy(solved, unadjusted)
    if verdict.converged and not solved.of_strata:
        of_accuracy += _check_saturation(solved, unadjusted)
    notes = *verdict.notes, *of_adjustments, *of_accuracy, *check_error(solved.evidence)
    return Finished(verdict.converged, notes, estimates, covariance)


def _estimates(solved: Solved, covariance: Floats) -> Estimates:
    """The reported parameters and then the accuracy, with profiles for any that are at a bound."""
    solution, accuracy = solved.maximum.solution, solved.evidence.parameters
    names = pd.Index(solved.names + [parameter.name for parameter in accuracy], dtype=object)
    jacobian = solved.jacobian
    if accuracy:
        jacobian = scipy.linalg.block_diag(jacobian, np.eye(len(accuracy)))
    needs_profiles = solved.aided.any() or not solved.of_strata
    profiles = boundary_profiles(solved.maximum, solved.aided) if needs_profiles else {}
    unreported = (
        jacobian.shape[1] - jacobian.shape[0]
    )  # such as smooths', which precede the accuracy
    boundary = {k - unreported: edge for k, edge in profiles.items()}
    values = jacobian @ solution.parameters
    values[list(boundary)] = values[list(boundary)].round()  # an accuracy stops just short of 1
    covariance = allow_for_bounds(covariance, solution, profiles, solved.aided)
    is_accuracy = np.arange(len(names)) >= len(solved.names)
    return Estimates(names, values, jacobian, covariance, is_accuracy, boundary, solved.terms)


def _check_saturation(solved: Solved, estimates: Estimates) -> list[str]:
    parameters = solved.maximum.solution.parameters
    first = len(parameters) - len(solved.evidence.parameters)
    covariance = estimates.working_covariance[first:, first:]
    return check_saturation(
        solved.evidence,
        parameters[first:],
        covariance,
        lambda: solved.risks(parameters),
        solved.at_fault,
    )


def _check_accuracy(solved: Solved, estimates: Estimates) -> list[str]:
    """The warnings issued about any sensitivity or specificity that was estimated."""
    evidence, aided, first = solved.evidence, solved.aided, len(solved.names)
    accuracy, notes = estimates.values[first:], []
    for k, label in enumerate(evidence.parameter_labels):
        if first + k in estimates.boundary and not (aided[k] or solved.of_strata):
            message = (
                f"The estimate of {label} is on the boundary, at {accuracy[k]:g}. It has no "
                "standard error, its interval is one-sided, and the other standard errors treat it "
                "as known."
            )
            notes.append(warn(message))
    notes += check_studies(evidence, accuracy, solved.of_strata)
    if not solved.of_strata:
        solution, covariance = solved.maximum.solution, estimates.working_covariance
        notes += check_false_positives(
            evidence, solution, covariance, solved.risks, solved.at_fault
        )
    if not aided.all():
        log_weights, flat = solved.log_weights(), flat_accuracy(solved.maximum, len(accuracy))
        notes += check_unaided(evidence, log_weights, accuracy, flat & ~aided)
    return notes
