"""Newton's method with safeguards, which maximises every regression's likelihood.

Each round proposes Newton's step in the parameters that no bound holds, decides whether the search
is over, and otherwise shortens the step until the objective rises. See Nocedal and Wright,
"Numerical Optimization", on line searches, modified curvature and active sets.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, TypedDict

import numpy as np
from scipy.linalg import lapack

from poolreg._typing import Bools, Floats, Ints

# When the search is over. A step's length is the largest change in any parameter, and its gain is
# the rise in the objective that the score predicts.
ROUNDING = 1e-13  # the relative error of a log-likelihood that is summed over many tests
NO_GAIN = 1e-11  # far below any gain that could change a printed result
MAX_IDLE = 3  # steps in a row without gain, after which no more are tried
SHORT_STEP = 1e-4  # idle steps below this are rounding; longer ones run along a ridge
# Beside a pole, such as that of log(1 - accuracy), steps are tiny though much is left to gain.
TINY_STEP, LARGE_GAIN = 1e-5, 0.5
# Where no shortened step rises, rounding is to blame if the full one had this little to offer.
STALLED_GAIN, STALLED_STEP = 1e-7, 1e-3
MAX_OUT_OF_REACH = 60  # trials; more mean that the search creeps along the edge of its domain

# How a step is shortened.
FIRST_RADIUS = 4.0  # the longest first step: on the logit scale, about a fifty-fold change in odds
LEAST_RADIUS = 0.5
SHORTEN, MAX_SHORTENINGS = 0.4, 40  # together they reach a step that is lost in rounding
SUFFICIENT_RISE = 1e-4  # the share of its predicted gain that a step must deliver: Armijo's rule
OVERSHOOT = 10  # times steeper downhill at a step's end than it was uphill at its start

# Curvatures, of the information once it is scaled to a unit diagonal.
FLAT = 1e-14  # the least that is divided by, so a flat direction gets a huge but finite variance
SADDLE = -1e-6  # below this, the objective plainly curves upwards
CHOLESKY_FROM = 13  # parameters, from which a Cholesky factor is much cheaper than eigenvalues
LEAST_PIVOT = 1e-4  # of that factor; with a smaller one, the inverse would lose half its digits
# A parameter with no information must not be scaled up from rounding error, or from zero. The floor
# is a share of the largest diagonal, unless that is the huge one of a stiff penalty.
NO_INFORMATION, MUCH_INFORMATION, NOT_ZERO = 1e-18, 1e8, 1e-200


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
        return Point(
            self.value + times * other.value,
            self.score + times * other.score,
            self.information + times * other.information,
        )

    @property
    def usable(self) -> bool:
        return bool(np.isfinite(self.value) and all(np.isfinite(part).all() for part in self[1:]))

    @property
    def rounding(self) -> float:
        """How far the value may be off."""
        return ROUNDING * (1 + abs(self.value))


Objective: TypeAlias = Callable[[Floats], Point]
# "drifting": steps stay long while the value no longer rises, as on a ridge or towards infinity.
Status: TypeAlias = Literal["converged", "drifting", "failed"]


class Solution(NamedTuple):
    parameters: Floats
    point: Point
    status: Status
    free: Bools  # not held, and not at a bound that it pushes against
    step: Floats  # the last one proposed, whether or not it was taken
    evaluations: int

    def only(self, kept: Bools | Ints) -> "Solution":
        """As if the other parameters were constants."""
        value, score, information = self.point
        point = Point(value, score[kept], information[np.ix_(kept, kept)])
        return self._replace(
            parameters=self.parameters[kept],
            point=point,
            free=self.free[kept],
            step=self.step[kept],
        )


class Effort(TypedDict, total=False):
    """Those arguments of `maximise` that say how hard it tries."""

    tolerance: float
    max_steps: int
    trust_last_step: bool


def maximise(
    objective: Objective,
    start: Floats,
    lower: Floats | float = -np.inf,
    upper: Floats | float = np.inf,
    *,
    held: Bools | None = None,
    tolerance: float = 1e-9,
    max_steps: int = 200,
    trust_last_step: bool = False,
) -> Solution:
    """Climb from `start` until no parameter would move by over `tolerance`, or nothing is gained.

    Parameters should be scaled so that a change of 1 is moderate. Those marked as `held` keep their
    values in `start`. The objective need not be concave.

    The last, small step is tried like the others. If the objective is known to have a value
    everywhere, `trust_last_step` saves that evaluation, and extrapolates the point instead.
    """
    if held is not None:
        lower, upper = np.where(held, start, lower), np.where(held, start, upper)
    search = _Search(objective, start, lower, upper)
    status = search.climb(tolerance, max_steps) if search.point.usable else "failed"
    if status == "converged" and _length(search.step) <= tolerance:
        status = search.take_last_step(trust_last_step)
    return Solution(
        search.parameters, search.point, status, search.free, search.step, search.evaluations
    )


class _Search:
    """Where a climb stands."""

    def __init__(
        self, objective: Objective, start: Floats, lower: Floats | float, upper: Floats | float
    ) -> None:
        self._objective, self._lower, self._upper = objective, lower, upper
        self._radius = FIRST_RADIUS  # the longest step to try
        self._out_of_reach = 0  # trials that had no value
        self.evaluations = 0
        self.parameters: Floats = np.clip(np.asarray(start, float), lower, upper)
        self.point = self._evaluate(self.parameters)
        self.free = np.ones(len(self.parameters), bool)
        self.step = np.zeros(len(self.parameters))

    def _evaluate(self, parameters: Floats) -> Point:
        self.evaluations += 1
        return self._objective(parameters)

    def climb(self, tolerance: float, max_steps: int) -> Status:
        """It ends in one of these ways, unless there is a way out of a saddle.

        - converged: the step is within the tolerance; or it is short, and gains nothing.
        - drifting: the step stays long, and gains nothing.
        - failed: a step that should gain does not, or the steps or trials run out.
        """
        idle = 0  # steps in a row that had nothing to gain
        for _ in range(max_steps):
            self.step, self.free, out_of_saddle = _newton_step(
                self.point, self.parameters <= self._lower, self.parameters >= self._upper
            )
            length, gain = _length(self.step), self.point.score @ self.step
            idle = idle + 1 if gain < max(NO_GAIN, self.point.rounding / 100) else 0
            small = length <= tolerance or (idle > MAX_IDLE and length < SHORT_STEP)
            beside_a_pole = length <= TINY_STEP and gain >= LARGE_GAIN
            settled = small and not beside_a_pole

            if settled or idle > MAX_IDLE:
                if out_of_saddle is None:
                    return "converged" if settled else "drifting"
                self.step, idle = out_of_saddle, 0
                # The score is zero at a saddle, so only a rise beyond rounding is progress.
                if not self._advance(least_rise=self.point.rounding):
                    return "converged" if settled else "drifting"
            elif self._out_of_reach > MAX_OUT_OF_REACH:
                return "failed"
            elif not self._advance(least_rise=-self.point.rounding):
                if gain >= STALLED_GAIN:
                    return "failed"
                return "converged" if length < STALLED_STEP else "drifting"
        return "failed"

    def _advance(self, least_rise: float) -> bool:
        """Moves along the step, shortened until the value rises as it should, plus `least_rise`.

        Returns whether any share of the step did rise.
        """
        length = _length(self.step)
        share = first_share = min(1.0, self._radius / length)
        for _ in range(MAX_SHORTENINGS):
            trial = _stop_at_bounds(self.parameters, share * self.step, self._lower, self._upper)
            point = self._evaluate(trial)
            if _is_progress(self.point, point, trial - self.parameters, least_rise):
                break
            share *= SHORTEN
            self._out_of_reach += not point.usable
        else:
            return False
        if share < first_share:  # it had to be shortened, so the next one starts shorter
            self._radius = max(2 * share * length, LEAST_RADIUS)
        elif share < 1:  # only the radius held it back
            self._radius *= 2
        self.parameters, self.point = trial, point
        return True

    def take_last_step(self, trusted: bool) -> Status:
        """Newton's method doubles its correct digits at each step, so even this one counts."""
        trial = np.clip(self.parameters + self.step, self._lower, self._upper)
        value, score, information = self.point
        if trusted or np.array_equal(trial, self.parameters):
            value += float(score @ self.step) / 2
            point = Point(value, score - information @ self.step, information)
        else:
            point = self._evaluate(trial)
            if not point.usable:  # the climb ended on the edge of the objective's domain
                return "failed"
            if point.value < value - self.point.rounding:
                return "converged"
        self.parameters, self.point = trial, point
        return "converged"


def _length(step: Floats) -> float:
    return float(np.abs(step).max(initial=0))


def _is_progress(before: Point, after: Point, step: Floats, least_rise: float) -> bool:
    """Whether a step rose enough, and did not end on a cliff.

    A step can rise overall and yet push an estimated accuracy almost to 1, where the term
    log(1 - accuracy) plunges. Newton's method would need many steps to come back from there, since
    each one only doubles the distance from 1.
    """
    gain = max(float(before.score @ step), 0)
    if not (after.usable and after.value >= before.value + SUFFICIENT_RISE * gain + least_rise):
        return False
    return bool(after.score @ step > -OVERSHOOT * gain - 1)  # with 1, tiny steps always pass


def _stop_at_bounds(
    parameters: Floats, step: Floats, lower: Floats | float, upper: Floats | float
) -> Floats:
    """Take the step, or as much of it as reaches the first bound."""
    target = parameters + step
    clipped: Floats = np.clip(target, lower, upper)
    crossing = clipped != target
    if not crossing.any():
        return target
    share = np.where(crossing, (clipped - parameters) / np.where(crossing, step, 1), 1)
    return np.where(share == share.min(), clipped, parameters + share.min() * step)


def _newton_step(
    point: Point, at_lower: Bools, at_upper: Bools
) -> tuple[Floats, Bools, Floats | None]:
    """Newton's step, the parameters that are free to take it, and any way out of a saddle.

    Where the objective curves upwards the step uses the curvature's absolute value, so that it
    still leads uphill.
    """
    pushes_outwards = (at_lower & (point.score < 0)) | (at_upper & (point.score > 0))
    free = ~(pushes_outwards | (at_lower & at_upper))
    while True:
        curvatures, directions = _diagonalise(point.information, free)
        distances = point.score[free] @ directions / np.maximum(np.abs(curvatures), FLAT)
        step = np.zeros(len(free))
        step[free] = directions @ distances
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
    if not len(curvatures) or curvatures[0] > SADDLE:
        return step, free, None
    out_of_saddle = np.zeros(len(free))
    out_of_saddle[free] = directions[:, 0] / _length(directions[:, 0])
    if ((at_lower & (out_of_saddle < 0)) | (at_upper & (out_of_saddle > 0))).any():
        out_of_saddle = -out_of_saddle  # it rises either way
    return step, free, out_of_saddle


def _diagonalise(information: Floats, free: Bools) -> tuple[Floats, Floats]:
    """Curvatures and their directions, among the free parameters.

    The inverse of the information is directions @ diag(1 / curvatures) @ directions.T. It is scaled
    to a unit diagonal first, so that the curvatures do not depend on the parameters' units. They
    are its eigenvalues, lowest first, or all 1 where a Cholesky factor shows it to be positive
    definite.
    """
    diagonal = np.abs(np.diagonal(information)[free])
    floor = NO_INFORMATION * min(diagonal.max(initial=0), MUCH_INFORMATION) + NOT_ZERO
    scale = 1 / np.sqrt(np.maximum(diagonal, floor))

    def scaled() -> Floats:
        matrix = (information if free.all() else information[np.ix_(free, free)]) * scale
        matrix *= scale[:, None]
        return matrix

    if len(scale) >= CHOLESKY_FROM:
        factor, failed = lapack.dpotrf(scaled().T, overwrite_a=True)
        if not failed and np.diagonal(factor).min() > LEAST_PIVOT:
            directions = lapack.dtrtri(factor, overwrite_c=True)[0]
            directions *= scale[:, None]
            return np.ones(len(scale)), directions
    curvatures, directions = np.linalg.eigh(scaled())
    return curvatures, scale[:, None] * directions


def invert(information: Floats, free: Bools) -> Floats:
    """The covariance of the free parameters; a flat direction gets a huge variance."""
    curvatures, directions = _diagonalise(information, free)
    directions /= np.sqrt(np.maximum(np.abs(curvatures), FLAT))
    if free.all():
        return directions @ directions.T
    covariance = np.zeros_like(information)
    covariance[np.ix_(free, free)] = directions @ directions.T
    return covariance
