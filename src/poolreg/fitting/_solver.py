"""Safeguarded Newton ascent, for every likelihood estimator."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from poolreg._typing import Bools, Floats, Ints

# So many trials out of reach mean that the climb is creeping along the edge of what has a value.
MAX_BEYOND = 60


class Point(NamedTuple):
    """An objective at some parameters. A value that is not finite marks them as out of reach."""

    value: float
    score: Floats
    information: Floats

    @classmethod
    def out_of_reach(cls, size: int) -> "Point":
        return cls(-np.inf, np.zeros(size), np.zeros((size, size)))

    @classmethod
    def zero(cls, size: int) -> "Point":
        return cls(0.0, np.zeros(size), np.zeros((size, size)))

    def plus(self, other: "Point", times: float = 1) -> "Point":
        return Point(*(a + times * b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type,operator]

    @property
    def usable(self) -> bool:
        return bool(np.isfinite(self.value) and all(np.isfinite(part).all() for part in self[1:]))


Objective: TypeAlias = Callable[[Floats], Point]
# "drifting": steps stay long while the value no longer rises, as on a ridge or towards infinity.
Status: TypeAlias = Literal["converged", "drifting", "failed"]


class Solution(NamedTuple):
    parameters: Floats
    point: Point
    status: Status
    free: Bools  # not held at a bound
    step: Floats  # the last one proposed
    evaluations: int

    def only(self, kept: Bools | Ints) -> "Solution":
        """With the other parameters held."""
        value, score, information = self.point
        point = Point(value, score[kept], information[np.ix_(kept, kept)])
        return self._replace(
            parameters=self.parameters[kept],
            point=point,
            free=self.free[kept],
            step=self.step[kept],
        )


def maximise(
    objective: Objective,
    start: Floats,
    lower: Floats | float = -np.inf,
    upper: Floats | float = np.inf,
    *,
    tolerance: float = 1e-9,
    max_steps: int = 200,
    everywhere: bool = False,
) -> Solution:
    """Climb from `start` until no parameter would move by more than `tolerance`.

    Parameters should be scaled so that a change of 1 is moderate. The objective need not be
    concave: where it is not, the step uses the absolute curvature, and any step that does not
    ascend is shortened. The last, small step is tried like the others, unless the objective is
    known to have a value `everywhere`; the point is then extrapolated.
    """
    parameters = np.clip(np.asarray(start, float), lower, upper)
    point, evaluations = objective(parameters), 1
    free, step = np.ones(len(parameters), bool), np.zeros(len(parameters))
    status: Status = "failed"
    radius, idle, beyond = 4.0, 0, 0
    for _ in range(max_steps if point.usable else 0):
        step, free, escape = _bounded_step(point, parameters <= lower, parameters >= upper)
        length = np.abs(step).max(initial=0)
        noise = 1e-13 * (1 + abs(point.value))
        idle = idle + 1 if point.score @ step < max(1e-11, noise / 100) else 0
        settled = length <= tolerance or (idle > 3 and length < 1e-4)
        settled &= length > 1e-5 or point.score @ step < 0.5  # tiny steps away from a log's pole
        if escape is not None and (settled or idle > 3):  # a saddle: leave along its upward curve
            step, length, idle, noise = escape, 1.0, 0, -noise
        elif settled or idle > 3:
            status = "converged" if settled else "drifting"
            break
        elif beyond > MAX_BEYOND:
            break
        shrink = first_shrink = min(1.0, radius / length)
        for _ in range(40):
            trial = _move(parameters, shrink * step, lower, upper)
            candidate, evaluations = objective(trial), evaluations + 1
            promised = max(point.score @ (trial - parameters), 0)
            rises = candidate.usable and candidate.value >= point.value + 1e-4 * promised - noise
            # Others' gains can carry an accuracy up against log(1 - accuracy). Steps back from
            # there only double each time.
            if rises and candidate.score @ (trial - parameters) > -10 * promised - 1:
                break
            shrink, beyond = 0.4 * shrink, beyond + (not candidate.usable)
        else:
            if noise < 0 or point.score @ step < 1e-7:
                status = "converged" if settled or length < 1e-3 else "drifting"
            break
        if shrink < 1:
            radius = 2 * radius if shrink == first_shrink else max(2 * shrink * length, 0.5)
        parameters, point = trial, candidate
    if status == "converged" and np.abs(step).max(initial=0) <= tolerance:
        trial = np.clip(parameters + step, lower, upper)
        if everywhere or np.array_equal(trial, parameters):
            gain, score = float(point.score @ step) / 2, point.score - point.information @ step
            point = Point(point.value + gain, score, point.information)
            return Solution(trial, point, status, free, step, evaluations)
        candidate, evaluations = objective(trial), evaluations + 1
        if not candidate.usable:  # the climb ended on the edge of what has a value
            status = "failed"
        elif candidate.value >= point.value - 1e-13 * (1 + abs(point.value)):
            parameters, point = trial, candidate
    return Solution(parameters, point, status, free, step, evaluations)


def _move(parameters: Floats, step: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """Take the step, or as much of it as reaches the first bound."""
    target = parameters + step
    clipped: Floats = np.clip(target, lower, upper)
    crossing = clipped != target
    if not crossing.any():
        return target
    share = np.where(crossing, (clipped - parameters) / np.where(crossing, step, 1), 1)
    return np.where(share == share.min(), clipped, parameters + share.min() * step)


def _bounded_step(
    point: Point, at_lower: Bools, at_upper: Bools
) -> tuple[Floats, Bools, Floats | None]:
    """The Newton step in the parameters that no bound holds, and a way out of a saddle."""
    free = ~((at_lower & (at_upper | (point.score < 0))) | (at_upper & (point.score > 0)))
    while True:
        values, vectors = _spectrum(point.information, free)
        step = np.zeros(len(free))
        step[free] = vectors @ (point.score[free] @ vectors / np.maximum(np.abs(values), 1e-14))
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
    if not len(values) or values[0] > -1e-6:
        return step, free, None
    escape = np.zeros(len(free))
    escape[free] = vectors[:, 0] / np.abs(vectors[:, 0]).max()
    return step, free, escape


def _spectrum(information: Floats, free: Bools) -> tuple[Floats, Floats]:
    """Values and vectors with inverse = vectors diag(1 / values) vectors'; values are near 1."""
    diagonal = np.abs(np.diagonal(information)[free])
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-18 * min(diagonal.max(initial=0), 1e8) + 1e-200))

    def scaled() -> Floats:
        matrix = (information if free.all() else information[np.ix_(free, free)]) * scale
        matrix *= scale[:, None]
        return matrix

    if len(scale) > 12:  # where it exists, a Cholesky factor serves, at a fraction of the cost
        factor, failed = lapack.dpotrf(scaled().T, overwrite_a=True)
        if not failed and np.diagonal(factor).min() > 1e-4:
            vectors = lapack.dtrtri(factor, overwrite_c=True)[0]
            vectors *= scale[:, None]
            return np.ones(len(scale)), vectors
    values, vectors = np.linalg.eigh(scaled())
    return values, scale[:, None] * vectors


def invert(information: Floats, free: Bools) -> Floats:
    """The covariance of the free parameters; a flat direction gets a huge variance."""
    values, vectors = _spectrum(information, free)
    vectors /= np.sqrt(np.maximum(np.abs(values), 1e-14))
    if free.all():
        return vectors @ vectors.T
    covariance = np.zeros_like(information)
    covariance[np.ix_(free, free)] = vectors @ vectors.T
    return covariance
