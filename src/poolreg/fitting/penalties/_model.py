"""The likelihood of a regression, less any multiples of its design's penalties."""

from copy import copy
from functools import partial

import numpy as np

from poolreg._typing import Floats
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Objective, Point, Solution, maximise
from poolreg.terms._links import is_built_in

TETHER = 1e-6  # a precision, on the mean square of the unpenalised part of the predictor


class PenalisedModel:
    def __init__(self, regression: Regression, clustered: bool = False) -> None:
        self.regression, self.lower, self.upper = regression, regression.lower, regression.upper
        self._n_accuracy = len(regression.evidence.parameters)
        # (penalty, parameter): the diagonal of each
        self.roughness = np.pad(regression.design.roughness, [(0, 0), (0, self._n_accuracy)])
        self.offset = regression.design.offset
        units = regression.evidence.units
        self.frequency = regression.evidence.tests.repeats[units]
        self._last: tuple[Floats, Floats | None, Point] | None = None
        self._squares: list[Floats] = []  # shared with those `for_search`
        self._thinning, self._tether = 1, np.zeros((len(self.lower),) * 2)
        # The likelihood is then all but quadratic, and a sample of the blocks gives a good start.
        self.large = bool(regression.thinnings()) and not clustered

    def for_search(self, thinning: int = 1) -> "PenalisedModel":
        """The model on one block in so many, held so that even a level with no positive has a
        maximum. Without that, a search among penalties would follow it towards infinity."""
        model, design = copy(self), self.regression.design
        plain = ~design.roughness.any(axis=0)
        tether = TETHER * design.gram * np.outer(plain, plain) / len(self.frequency)
        model._tether, model._thinning = np.pad(tether, (0, self._n_accuracy)), thinning
        model._last = None
        return model

    def start(self) -> Floats:
        return self.regression.start()

    def predictor(self, parameters: Floats) -> Floats:
        """At each position."""
        return self.regression.predictor(parameters, self.offset)

    def likelihood(self, parameters: Floats) -> Point:
        """The last value is remembered, since a change of penalty leaves it as it was."""
        last = self._last
        if last and last[1] is self.offset and np.array_equal(last[0], parameters):
            return last[2]
        point = self.regression.evaluate(parameters, offset=self.offset, thinning=self._thinning)[0]
        times, pull = self._thinning, self._tether @ parameters
        point = Point(
            times * point.value - float(pull @ parameters) / 2,
            times * point.score - pull,
            times * point.information + self._tether,
        )
        self._last = parameters, self.offset, point
        return point

    def last_evaluated(self) -> tuple[Floats, Point]:
        """After `solve`, that is within its tolerance of the maximum."""
        assert self._last
        return self._last[0], self._last[2]

    def objective(self, penalties: Floats) -> Objective:
        return self.objective_with(penalties @ self.roughness)

    def objective_with(self, diagonal: Floats) -> Objective:
        """Given all the penalties together, by parameter."""
        return partial(self._penalised, diagonal)

    def _penalised(self, diagonal: Floats, parameters: Floats) -> Point:
        value, score, information = self.likelihood(parameters)
        pull = diagonal * parameters
        return Point(
            value - float(pull @ parameters) / 2, score - pull, information + np.diag(diagonal)
        )

    def solve(self, penalties: Floats, start: Floats, tolerance: float = 1e-8) -> Solution:
        return maximise(
            self.objective(penalties), start, self.lower, self.upper, tolerance=tolerance,
            max_steps=60, trust_last_step=is_built_in(self.regression.link),
        )  # fmt: skip

    def working_values(self, parameters: Floats) -> tuple[Floats, Floats]:
        """EM's score and weight for each position's linear predictor."""
        values = self.regression.evaluate(parameters, offset=self.offset, by_position=True)[1]
        return values[1], np.maximum(np.abs(values[2]), 1e-12)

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
