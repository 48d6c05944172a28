"""Profile limits for the standard deviations of random effects that were integrated over.

Where effects are correlated, a standard deviation is the length of several parameters, and so
cannot be held as `Profile` holds one. A spring pulls that length towards a target instead. Wherever
the fit then rests is exactly on the profile, so the spring need not be stiff, and its valley stays
easy to follow.
"""

from typing import NamedTuple

import numpy as np

from poolreg._typing import Floats
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._profile import LARGEST_DROP
from poolreg.fitting._solver import Effort, Point, maximise
from poolreg.fitting.random._marginal import WILD, ZERO, Marginal

STIFFNESS = 300  # of the spring, beside the profile's own curvature
PLAUSIBLE_ERRORS = 1e-4, 0.5  # for a standard deviation; at a variance of zero, Wald's is neither
REFITS: Effort = {"tolerance": 2e-3, "max_steps": 25, "trust_last_step": True}
Z_TOLERANCE, MAX_REFITS = (
    5e-3,
    20,
)  # the first is about a quarter of a percent of a limit's distance
FURTHEST_GUESS = 3  # times the last interval, that a secant may be extended
TINY = 1e-12  # stands for a length of zero, which has no direction


@one_blas_thread()
def spread_limits(marginal: Marginal, z: float) -> Floats:
    """By (standard deviation, side)."""
    joint, limits = marginal.joint, []
    for term, span in zip(joint.terms, joint.spans, strict=True):
        triangles = [term.triangle(unit) for unit in np.eye(term.n_parameters)]
        for weights in term.basis:
            scale = float(np.linalg.norm(weights))
            rows = np.zeros((len(weights), len(joint.lower)))
            rows[:, span] = np.transpose([weights @ triangle for triangle in triangles])
            profile = _LengthProfile(marginal, rows / scale)
            limits.append([scale * profile.limit(-z), scale * profile.limit(z)])
    return np.array(limits)


class _OnProfile(NamedTuple):
    length: float
    z: float  # of the likelihood ratio, without its sign
    parameters: Floats


class _LengthProfile:
    """The profile in the length of rows @ parameters."""

    def __init__(self, marginal: Marginal, rows: Floats) -> None:
        self._maximum, self._loadings = marginal.maximum, rows
        length = float(np.linalg.norm(rows @ marginal.parameters))
        self._estimate = _OnProfile(length, 0.0, marginal.parameters)
        variance = np.linalg.eigvalsh(rows @ marginal.covariance @ rows.T)[-1]
        self._error = float(np.sqrt(np.clip(variance, *np.square(PLAUSIBLE_ERRORS))))

    def _near(self, target: float, start: Floats) -> _OnProfile:
        objective, best, lower, upper, _ = self._maximum
        rows, stiffness = self._loadings, STIFFNESS / self._error**2

        def with_spring(parameters: Floats) -> Point:
            value, score, information = objective(parameters)
            vector = rows @ parameters
            length = max(float(np.linalg.norm(vector)), TINY)
            along, stretch = rows.T @ vector / length, length - target
            across = (rows.T @ rows - np.outer(along, along)) * stretch / length
            return Point(
                value - stiffness * stretch**2 / 2,
                score - stiffness * stretch * along,
                information + stiffness * (np.outer(along, along) + across),
            )

        vector = rows @ start
        heading = vector / np.linalg.norm(vector) if vector.any() else np.eye(len(vector))[0]
        start = start + np.linalg.pinv(rows) @ (max(target, ZERO) * heading - vector)
        rest = maximise(with_spring, start, lower, upper, **REFITS)
        length = float(np.linalg.norm(rows @ rest.parameters))
        drop = best.point.value - rest.point.value - stiffness * (length - target) ** 2 / 2
        return _OnProfile(
            length, float(np.sqrt(2 * np.clip(drop, 0, LARGEST_DROP))), rest.parameters
        )

    def limit(self, z: float) -> float:
        """The length at which the likelihood-ratio z reaches `z`, by the secant method."""
        if z < 0 and self._estimate.length < ZERO:
            return 0.0
        last = inside = self._estimate
        outside, target = None, max(inside.length + z * self._error, 0)
        for _ in range(MAX_REFITS):
            last, before = self._near(target, last.parameters), inside
            if last.z >= abs(z):
                outside = last
            elif 0 < target < 2 * WILD:
                inside = last
            else:  # the profile has not dropped enough by zero, or by a spread that is absurd
                return 0.0 if z < 0 else np.inf
            near, far = (inside, outside) if outside else (before, inside)
            share = (abs(z) - near.z) / max(far.z - near.z, TINY)
            guess = near.length + (far.length - near.length) * min(share, FURTHEST_GUESS)
            if abs(last.z - abs(z)) < Z_TOLERANCE:
                break
            target = max(guess + (target - last.length), 0)  # the spring will give way as before
        return max(guess, 0)
