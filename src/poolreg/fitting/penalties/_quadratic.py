"""What the fit would be at other penalties, if the log-likelihood were quadratic."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from poolreg._typing import Bools, Floats
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._model import PenalisedModel


def concave_part(information: Floats) -> Floats:
    """Drop negative curvature.

    Pools make the observed information noisy in the directions that they say little about. Where
    it is negative it could all but cancel the penalty, and a Laplace approximation would explode.
    """
    if not linalg.lapack.dpotrf(information)[1]:
        return information
    # The intercept is set aside, so that the result does not depend on where columns are centred.
    lead = information[0] / np.sqrt(information[0, 0] if information[0, 0] > 0 else np.inf)
    concave: Floats = np.outer(lead, lead)
    rest = (information - concave)[1:, 1:]
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(rest)), 1e-300))
    values, vectors = np.linalg.eigh(rest / np.outer(scale, scale))
    vectors *= scale[:, None]
    concave[1:, 1:] += (vectors * np.maximum(values, 0)) @ vectors.T
    return concave


class Quadratic(NamedTuple):
    """The unpenalised log-likelihood about some parameters."""

    parameters: Floats
    score: Floats
    information: Floats  # concave
    squared_scores: Floats  # X' diag(score²) X, a second estimate of the information
    free: Bools

    @classmethod
    def of(cls, model: PenalisedModel, solution: Solution) -> "Quadratic":
        by_position = model.working_values(solution.parameters)[0]
        squares = model.weighted_gram(by_position**2 / model.frequency)
        _, score, information = model.likelihood(solution.parameters)
        return cls(solution.parameters, score, concave_part(information), squares, solution.free)


class Prior(NamedTuple):
    """A term -step @ precision @ step / 2 + pull @ step, in a step from the parameters."""

    precision: Floats
    pull: Floats


class Slice:
    """One smooth's penalty varies, and the others are held at `penalties`."""

    def __init__(self, at: Quadratic, roughness: Floats, penalties: Floats, j: int) -> None:
        own = roughness[j] > 0
        others = penalties @ roughness * ~own
        matrix, score = at.information + np.diag(others), at.score - others * at.parameters
        # Integrate the other parameters out, and diagonalise what is left against the penalty.
        inverse = invert(matrix, ~own & at.free)
        selection, scale = np.eye(len(own))[:, own], roughness[j, own] ** -0.5
        curves = selection - inverse @ matrix[:, own]
        reduced = matrix[own] @ curves
        # A direction with a score but, by chance, no curvature would promise an endless gain.
        # Squared scores cannot vanish like that.
        lift = _shortfall(reduced, curves.T @ at.squared_scores @ curves / 2)
        values, turn = np.linalg.eigh((reduced + lift) * np.outer(scale, scale))
        self.information: Floats = values.clip(1e-100)
        self._lift = selection @ lift @ selection.T
        directions = curves @ (scale[:, None] * turn)
        self._coordinates = selection @ (turn / scale[:, None])
        self._current = at.parameters @ self._coordinates
        slope = score @ directions
        self._signal = slope + self.information * self._current
        # What the objective gains when this smooth is made straight.
        self._straight = (score @ inverse @ score - (slope + self._signal) @ self._current) / 2

    def log_evidence(self, logs: Floats) -> Floats:
        """The restricted likelihood at each of these log penalties."""
        precision = self.information + np.exp(logs)[:, None]
        terms = self._signal**2 / precision + logs[:, None] - np.log(precision)
        return np.asarray(self._straight + terms.sum(axis=1) / 2)

    def averaged(self, logs: Floats) -> tuple[float, Prior]:
        """Over an even grid of log penalties, under Jeffreys's prior.

        Returns the log evidence, and the normal prior that would give the average of the
        posterior means and of the posterior variances. Unlike a correction from derivatives, this
        allows for curvature even when the estimate happens to be a straight line.
        """
        variance = 1 / (self.information + np.exp(logs)[:, None])
        jeffreys = np.linalg.norm(self.information * variance, axis=1)
        evidence = self.log_evidence(logs)
        weight = np.exp(evidence - evidence.max()) * jeffreys / jeffreys.sum()
        penalty = weight.sum() / (weight @ variance) - self.information
        scaled = self._coordinates * penalty
        prior = Prior(scaled @ self._coordinates.T + self._lift, -scaled @ self._current)
        return float(evidence.max() + np.log(weight.sum())), prior


def _shortfall(matrix: Floats, floor: Floats) -> Floats:
    """What `matrix` lacks of being at least `floor` in every direction. Both are semidefinite."""
    values, vectors = np.linalg.eigh(matrix + floor)
    root = np.sqrt(values.clip(1e-12 * np.abs(values).max() + 1e-100))
    gaps, turn = np.linalg.eigh((vectors / root).T @ (floor - matrix) @ (vectors / root))
    turn = (vectors * root) @ turn
    return np.asarray((turn * gaps.clip(0, 1)) @ turn.T)
