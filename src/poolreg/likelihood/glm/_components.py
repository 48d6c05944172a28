"""A mixed model's parameters as they are reported: standard deviations and correlations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from poolreg._typing import Bools, Floats
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._clustered import ClusteredEstimates
from poolreg.fitting._estimates import Edge, Estimates
from poolreg.fitting._solver import Point
from poolreg.fitting.random._joint import Joint
from poolreg.fitting.random._marginal import ZERO, Marginal
from poolreg.results._surface import Surface
from poolreg.terms._random import RandomTerm

STEP, SECOND_STEP = (
    1e-6,
    1e-4,
)  # of finite differences; the larger is for those that are taken twice
PERFECT = 1 - 1e-6  # a correlation beyond this is on its boundary


def _differences(function: Callable[[Floats], Floats], at: Floats, steps: Floats) -> Floats:
    """The Jacobian, by (value, argument)."""
    slopes = [function(at + step) - function(at - step) for step in np.diag(steps)]
    return np.asarray(np.transpose(slopes) / (2 * steps))


def report_spreads(marginal: Marginal, working: Estimates) -> tuple[Estimates, list[str]]:
    """From the solver's parameters to coefficients, accuracy, and then the random terms."""
    joint = marginal.joint
    values, jacobian = working.values.copy(), working.jacobian.copy()
    boundary = dict(working.boundary)
    for term, span in zip(joint.terms, joint.spans, strict=True):
        at = marginal.parameters[span]
        jacobian[span, span] = _differences(term.report, at, np.full(len(at), STEP))
        values[span], at_bound = _report(term, at)
        boundary |= {span.start + k: Edge.unprofiled() for k in np.flatnonzero(at_bound).tolist()}
    order = np.r_[joint.fixed, joint.spread.start : joint.spread.stop]
    estimates = ClusteredEstimates.of(
        working,
        marginal.df,
        names=working.names[order],
        values=values[order],
        jacobian=jacobian[order],
        proportion=working.proportion[order],
        boundary={int(np.argmax(order == k)): edge for k, edge in boundary.items()},
        spread=np.arange(len(order)) >= len(joint.fixed),
    )
    return estimates, []


def _report(term: RandomTerm, parameters: Floats) -> tuple[Floats, Bools]:
    """Its standard deviations and correlations, and which of them are on a boundary."""
    sds, correlations = np.split(term.report(parameters), [len(term.names)])
    zero = sds < ZERO * np.linalg.norm(term.basis, axis=1)
    undefined = (zero[:, None] | zero)[np.triu_indices(len(sds), 1)]
    perfect = np.abs(correlations) > PERFECT
    values = np.r_[sds, np.where(perfect, correlations.round(), correlations)]
    return np.where(np.r_[zero, undefined], 0, values), np.r_[zero, undefined | perfect]


@dataclass(frozen=True, kw_only=True)
class MixedSurface(Surface):
    """Standard deviations and correlations are no linear function of the solver's parameters."""

    joint: Joint

    @cached_property
    def _to_working(self) -> Floats:
        fixed = self.joint.fixed
        return self._inverse(self.estimates.jacobian[: len(fixed), fixed])

    @one_blas_thread()
    def __call__(self, params: ArrayLike) -> Point:
        joint, values = self.joint, self._read_params(params)
        n_fixed, size = len(joint.fixed), len(values)
        self._refuse(~np.isfinite(values), values)
        working, jacobian = self.maximum.solution.parameters.copy(), np.zeros((size, size))
        working[joint.fixed] += self._to_working @ (values - self.estimates.values)[:n_fixed]
        jacobian[joint.fixed, :n_fixed] = self._to_working
        correlated = []
        for term, span in zip(joint.terms, joint.spans, strict=True):
            places = np.arange(span.start, span.stop) - joint.spread.start + n_fixed
            is_sd = np.arange(len(places)) < len(term.names)
            working[span] = term.parameters(values[places])
            impossible = np.where(is_sd, values[places] < 0, np.isnan(working[span]).any())
            self._refuse(np.isin(np.arange(size), places[impossible]), values)
            if len(places) == 1:
                jacobian[span, places] = 1 / term.basis
                continue
            steps = SECOND_STEP * np.r_[np.linalg.norm(term.basis, axis=1), np.ones((~is_sd).sum())]
            jacobian[span, places] = _differences(term.parameters, values[places], steps)
            correlated.append((term, span, places, steps))

        point = self._evaluate(working, values)
        information = jacobian.T @ point.information @ jacobian
        for term, span, places, steps in correlated:  # the chain rule's second term
            slope = _slope_along(term.parameters, point.score[span], steps)
            information[np.ix_(places, places)] -= _differences(slope, values[places], steps)
        return Point(point.value, point.score @ jacobian, information)


def _slope_along(
    function: Callable[[Floats], Floats], score: Floats, steps: Floats
) -> Callable[[Floats], Floats]:
    return lambda at: score @ _differences(function, at, steps)
