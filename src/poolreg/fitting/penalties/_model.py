"""The likelihood of a regression, less any multiples of its design's penalties."""

from copy import copy
from functools import partial

import numpy as np

from poolreg._typing import Floats
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Objective, Point, Solution, maximise
from poolreg.terms._links import is_built_in

# A precision, on the mean square of the unpenalised part of the predictor. It is just enough to
# keep that part finite during a search.
TETHER = 1e-6
MAX_STEPS = 60  # a search makes many fits, so one that does not settle is given up early
LEAST_WEIGHT = 1e-12  # working responses are divided by their weights


class PenalisedModel:
    def __init__(self, regression: Regression, clustered: bool = False) -> None:
        self.regression = regression
        self.lower, self.upper = regression.lower, regression.upper
        self._n_accuracy = len(regression.evidence.parameters)
        # (penalty, parameter): the diagonal of each
        self.roughness = np.pad(regression.design.roughness, [(0, 0), (0, self._n_accuracy)])
        self.offset = regression.design.offset
        units = regression.evidence.units
        self.frequency = regression.evidence.tests.repeats[units]
        self._last: tuple[Floats, Floats | None, Point] | None = None
        self._squares: list[Floats] = []  # a cache, shared with the copies from `for_search`
        self._thinning = 1
        self._tether = np.zeros((len(self.lower),) * 2)
        # A large model's likelihood is all but quadratic, and a sample of its blocks gives a good
        # start.
        self.large = bool(regression.thinnings()) and not clustered

    def for_search(self, thinning: int = 1) -> "PenalisedModel":
        """A copy for a search among penalties, on one block in every `thinning`.

        It is tethered, so that even a level with no positive has a maximum. Without that, the
        search would follow the level towards infinity.
        """
        model = copy(self)
        design = self.regression.design
        unpenalised = ~design.roughness.any(axis=0)
        tether = TETHER * design.gram * np.outer(unpenalised, unpenalised) / len(self.frequency)
        model._tether = np.pad(tether, (0, self._n_accuracy))
        model._thinning = thinning
        model._last = None
        return model

    def start(self) -> Floats:
        return self.regression.start()

    def predictor(self, parameters: Floats) -> Floats:
        """The linear predictor at each position."""
        return self.regression.predictor(parameters, self.offset)

    def likelihood(self, parameters: Floats) -> Point:
        """The last value is remembered, since a change of penalty leaves it as it was."""
        last = self._last
        if last and last[1] is self.offset and np.array_equal(last[0], parameters):
            return last[2]
        point = self.regression.evaluate(parameters, offset=self.offset, thinning=self._thinning)[0]
        tether_gradient = self._tether @ parameters
        point = Point(
            self._thinning * point.value - float(tether_gradient @ parameters) / 2,
            self._thinning * point.score - tether_gradient,
            self._thinning * point.information + self._tether,
        )
        self._last = parameters, self.offset, point
        return point

    def last_evaluated(self) -> tuple[Floats, Point]:
        """The last parameters, and their likelihood. After `solve`, they are near the maximum."""
        assert self._last
        return self._last[0], self._last[2]

    def objective(self, penalties: Floats) -> Objective:
        return self.objective_with(penalties @ self.roughness)

    def objective_with(self, diagonal: Floats) -> Objective:
        """The objective, given the diagonal of the sum of all the penalties."""
        return partial(self._penalised, diagonal)

    def _penalised(self, diagonal: Floats, parameters: Floats) -> Point:
        value, score, information = self.likelihood(parameters)
        penalty_gradient = diagonal * parameters
        return Point(
            value - float(penalty_gradient @ parameters) / 2,
            score - penalty_gradient,
            information + np.diag(diagonal),
        )

    def solve(self, penalties: Floats, start: Floats, tolerance: float = 1e-8) -> Solution:
        return maximise(
            self.objective(penalties), start, self.lower, self.upper, tolerance=tolerance,
            max_steps=MAX_STEPS, trust_last_step=is_built_in(self.regression.link),
        )  # fmt: skip

    def working_values(self, parameters: Floats) -> tuple[Floats, Floats]:
        """EM's score and weight for each position's linear predictor."""
        values = self.regression.evaluate(parameters, offset=self.offset, by_position=True)[1]
        return values[1], np.maximum(np.abs(values[2]), LEAST_WEIGHT)

    def weighted_gram(self, weight: Floats) -> Floats:
        """X'WX in the parameters; zero for the accuracy."""
        return np.pad(self.regression.design.matrix.products(weight)[1], (0, self._n_accuracy))

    def squared_scores(self, parameters: Floats) -> Floats:
        """A second estimate of the information, which leaves out what pool-mates share.

        It serves only as a floor, so a large model keeps the first that it finds.
        """
        if not (self.large and self._squares):
            scores = self.working_values(parameters)[0]
            self._squares[:] = [self.weighted_gram(scores**2 / self.frequency)]
        return self._squares[0]
