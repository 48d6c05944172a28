"""A mixed model's parameters as they are reported, and limits for its standard deviations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from poolreg._typing import Floats
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._clustered import ClusteredEstimates
from poolreg.fitting._convergence import AtFault
from poolreg.fitting._solver import Point, maximise
from poolreg.fitting.random._marginal import WILD, ZERO, Marginal
from poolreg.results._surface import Surface
from poolreg.terms._formula import Formula


def _differences(function: Callable[[Floats], Floats], at: Floats, steps: Floats) -> Floats:
    """(value, argument)"""
    slopes = [function(at + step) - function(at - step) for step in np.diag(steps)]
    return np.asarray(np.transpose(slopes) / (2 * steps))


def mixed_estimates(
    found: Marginal, formula: Formula, eta: Floats, at_fault: AtFault
) -> tuple[ClusteredEstimates, list[str]]:
    """Coefficients, accuracy, then the random terms; and any warnings. `eta` is by position."""
    joint, solution = found.joint, found.maximum.solution
    regression, first, own = joint.regression, joint.spread.start, joint.spread
    jacobian = scipy.linalg.block_diag(
        regression.design.scaling.jacobian(), np.eye(own.stop - first)
    )
    names = regression.design.names + [name for term in joint.terms for name in term.reported]
    working, notes = regression.estimates(
        solution, names, jacobian, formula.term_columns(), lambda: regression.log_weights(eta),
        found.integral, found.covariance, at_fault=at_fault,
    )  # fmt: skip
    values, jacobian, boundary = (
        working.values.copy(),
        working.jacobian.copy(),
        dict(working.boundary),
    )
    for term, span in zip(joint.terms, joint.spans, strict=True):
        at, count = solution.parameters[span], len(term.names)
        reported, jacobian[span, span] = (
            term.report(at),
            _differences(term.report, at, np.full(len(at), 1e-6)),
        )
        none = reported[:count] < ZERO * np.linalg.norm(term.basis, axis=1)
        undefined = (none[:, None] | none)[np.triu_indices(count, 1)]
        edge = np.r_[none, undefined | (np.abs(reported[count:]) > 1 - 1e-6)]
        reported[count:] = np.where(edge[count:], reported[count:].round(), reported[count:])
        values[span] = np.where(np.r_[none, undefined], 0, reported)
        boundary |= {
            span.start + k: (np.arange(2.0), np.zeros(2)) for k in np.flatnonzero(edge).tolist()
        }
    order = np.r_[joint.fixed, first : own.stop]
    estimates = ClusteredEstimates.of(
        working,
        found.df,
        names=working.names[order],
        values=values[order],
        jacobian=jacobian[order],
        proportion=working.proportion[order],
        boundary={int(np.argmax(order == k)): profile for k, profile in boundary.items()},
        spread=np.arange(len(order)) >= len(joint.fixed),
    )
    return estimates, notes


@dataclass(frozen=True, kw_only=True)
class MixedSurface(Surface):
    """Standard deviations and correlations are no linear function of the solver's parameters."""

    found: Marginal

    @cached_property
    def _to_working(self) -> Floats:
        fixed = self.found.joint.fixed
        return self._inverse(self.estimates.jacobian[: len(fixed), fixed])

    @one_blas_thread()
    def __call__(self, params: ArrayLike) -> Point:
        joint, values = self.found.joint, self._read(params)
        count, size = len(joint.fixed), len(values)
        self._refuse(~np.isfinite(values), values)
        working, turn = self.maximum.solution.parameters.copy(), np.zeros((size, size))
        working[joint.fixed] += self._to_working @ (values - self.estimates.values)[:count]
        turn[joint.fixed, :count] = self._to_working
        places = [np.arange(s.start, s.stop) - joint.spread.start + count for s in joint.spans]
        steps = []
        for term, span, own in zip(joint.terms, joint.spans, places, strict=True):
            is_sd = np.arange(len(own)) < len(term.names)
            working[span] = term.parameters(values[own])
            bad = np.where(is_sd, values[own] < 0, np.isnan(working[span]).any())
            self._refuse(np.isin(np.arange(size), own[bad]), values)
            steps.append(1e-4 * np.r_[np.linalg.norm(term.basis, axis=1), np.ones((~is_sd).sum())])
            linear = 1 / term.basis if len(own) == 1 else None
            turn[span, own] = (
                _differences(term.parameters, values[own], steps[-1]) if linear is None else linear
            )
        point = self._evaluate(working, values)
        information = turn.T @ point.information @ turn
        for term, span, own, step in zip(joint.terms, joint.spans, places, steps, strict=True):
            if len(own) > 1:
                slope = _slope_along(term.parameters, point.score[span], step)
                information[np.ix_(own, own)] -= _differences(slope, values[own], step)
        return Point(point.value, point.score @ turn, information)


def _slope_along(
    function: Callable[[Floats], Floats], score: Floats, steps: Floats
) -> Callable[[Floats], Floats]:
    return lambda at: score @ _differences(function, at, steps)


@one_blas_thread()
def component_limits(found: Marginal, z: float) -> Floats:
    """Profile limits for each standard deviation, by (component, side)."""
    joint, limits = found.joint, []
    for term, span in zip(joint.terms, joint.spans, strict=True):
        for weights in term.basis:
            unit = float(np.linalg.norm(weights))
            rows = np.zeros((len(weights), len(joint.lower)))
            rows[:, span] = np.transpose(
                [weights @ term.triangle(e) for e in np.eye(term.n_parameters)]
            )
            profile = _LengthProfile(found, rows / unit)
            limits.append([unit * profile.limit(-z), unit * profile.limit(z)])
    return np.array(limits)


class _LengthProfile:
    """The profile in the length of rows @ parameters.

    A spring pulls the length towards a target. Wherever the fit then rests is exactly on the
    profile, so the spring need not be stiff, and its valley stays easy to follow.
    """

    def __init__(self, found: Marginal, rows: Floats) -> None:
        self._maximum, self._rows = found.maximum, rows
        self._length = float(np.linalg.norm(rows @ found.maximum.solution.parameters))
        variance = np.linalg.eigvalsh(rows @ found.covariance @ rows.T)[-1]
        self._error = float(np.sqrt(np.clip(variance, 1e-8, 0.25)))

    def _point(self, target: float, start: Floats) -> tuple[float, float, Floats]:
        """A length near the target, the likelihood-ratio z there, and the parameters."""
        objective, best, lower, upper, _ = self._maximum
        rows, stiffness = self._rows, 300 / self._error**2

        def pulled(parameters: Floats) -> Point:
            value, score, information = objective(parameters)
            vector = rows @ parameters
            length = max(float(np.linalg.norm(vector)), 1e-12)
            along, gap = rows.T @ vector / length, length - target
            across = (rows.T @ rows - np.outer(along, along)) * gap / length
            return Point(
                value - stiffness * gap**2 / 2,
                score - stiffness * gap * along,
                information + stiffness * (np.outer(along, along) + across),
            )

        vector = rows @ start
        heading = vector / np.linalg.norm(vector) if vector.any() else np.eye(len(vector))[0]
        start = start + np.linalg.pinv(rows) @ (max(target, 1e-3) * heading - vector)
        found = maximise(pulled, start, lower, upper, tolerance=2e-3, max_steps=25, everywhere=True)
        length = float(np.linalg.norm(rows @ found.parameters))
        fall = best.point.value - found.point.value - stiffness * (length - target) ** 2 / 2
        return length, float(np.sqrt(2 * np.clip(fall, 0, 1e6))), found.parameters

    def limit(self, z: float) -> float:
        if z < 0 and self._length < ZERO:
            return 0.0
        inner, start = (self._length, 0.0), self._maximum.solution.parameters
        outer, target = None, max(self._length + z * self._error, 0)
        for _ in range(20):
            length, root, start = self._point(target, start)
            slack = target - length
            if root < abs(z) and not 0 < target < 2 * WILD:
                return 0.0 if z < 0 else np.inf
            previous = inner
            inner, outer = ((length, root), outer) if root < abs(z) else (inner, (length, root))
            (a, low), (b, high) = (inner, outer) if outer else (previous, inner)
            guess = a + (b - a) * min((abs(z) - low) / max(high - low, 1e-9), 3)
            if abs(root - abs(z)) < 5e-3:
                break
            target = max(guess + slack, 0)
        return max(guess, 0)
