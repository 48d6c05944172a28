"""What the fit would be at other penalties, if the log-likelihood were quadratic."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from poolreg._typing import Floats
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._model import PenalisedModel


def concave_part(information: Floats) -> Floats:
    """Drop negative curvature.

    Pools make the observed information noisy in the directions that they say little about. Where
    it is negative it could all but cancel the penalty, and a Laplace approximation would explode.
    """
    slack = _slack(information, 1e-9)
    if not linalg.lapack.dpotrf((information + np.diag(slack)).T, overwrite_a=True)[1]:
        return information
    # The intercept is set aside, so that the result does not depend on where columns are centred.
    lead = information[0] / np.sqrt(information[0, 0] if information[0, 0] > 0 else np.inf)
    concave: Floats = np.outer(lead, lead)
    rest = (information - concave)[1:, 1:]
    scale = np.sqrt(np.abs(np.diagonal(rest)) + slack[1:])
    values, vectors = np.linalg.eigh(rest / np.outer(scale, scale))
    vectors *= scale[:, None]
    concave[1:, 1:] += (vectors * np.maximum(values, 0)) @ vectors.T
    return concave


class Quadratic(NamedTuple):
    """The normal approximation to the posterior, at some log penalties."""

    roughness: Floats
    logs: Floats
    mode: Floats
    covariance: Floats

    @classmethod
    def of(cls, model: PenalisedModel, logs: Floats, solution: Solution) -> "Quadratic":
        """About the model's last fit, which had those penalties."""
        parameters, diagonal = solution.parameters, np.exp(logs) @ model.roughness
        information = concave_part(model.last_evaluated()[1].information)
        # A direction with a score but, by chance, no curvature would promise an endless gain from a
        # small penalty. Squared scores cannot vanish like that.
        information = _at_least(information, model.squared_scores(parameters) / 2)
        information = information + np.diag(diagonal)
        covariance = invert(information, solution.free)
        return cls(model.roughness, logs, parameters, covariance)


class Slice:
    """One penalty takes each value on a grid, and the others are held.

    That changes the precision by a multiple of one matrix, so in the right coordinates everything
    is a sum over the term's columns (Woodbury's identity).
    """

    def __init__(self, at: Quadratic, j: int, grid: Floats) -> None:
        self._at, self._j, self._grid, own = at, j, grid, at.roughness[j] > 0
        weights, penalties = at.roughness[j, own], np.exp(grid)[:, None]
        across = at.covariance[:, own] * np.sqrt(weights)
        variances, turn = np.linalg.eigh(across[own] * np.sqrt(weights)[:, None])
        self._variances = variances.clip(0, np.exp(-at.logs[j]))
        self._directions, self._signal = across @ turn, (at.mode[own] * np.sqrt(weights)) @ turn
        stretch, self._change = self._stretch(penalties)
        others = np.exp(np.delete(at.logs, j)) @ np.delete(at.roughness, j, 0)[:, own] / weights
        terms = self._change * self._signal**2 - np.log(stretch) + np.log(others + penalties)
        self.log_evidence: Floats = terms.sum(axis=1) / 2
        share, left = penalties / (others + penalties), penalties * self._variances / stretch
        squares = share**2 - 2 * share * (left @ turn.T**2) + left**2
        self._jeffreys = np.sqrt(squares.sum(axis=1).clip(1e-30))

    def _stretch(self, penalties: Floats) -> tuple[Floats, Floats]:
        """By coordinate: the ratio of its precision to that now, and the factor in what moves."""
        now = np.exp(self._at.logs[self._j])
        stretch = 1 - now * self._variances + penalties * self._variances
        return stretch, (now - penalties) / stretch

    def best(self) -> Quadratic:
        """At the highest restricted likelihood, by a parabola through three points."""
        at, grid, k = self._at, self._grid, int(self.log_evidence.argmax())
        logs = at.logs.copy()
        logs[self._j] = grid[k]
        if 0 < k < len(grid) - 1:
            rise, fall = np.abs(np.diff(self.log_evidence[k - 1 : k + 2]))
            logs[self._j] += (grid[1] - grid[0]) * (rise - fall) / (rise + fall) / 2
        moved = self._directions * self._stretch(np.exp(logs[self._j]))[1]
        covariance = at.covariance + moved @ self._directions.T
        return Quadratic(at.roughness, logs, at.mode + moved @ self._signal, covariance)

    def averaged(self) -> tuple[float, Floats, Floats]:
        """Under Jeffreys's prior: the median log penalty, and the mean and covariance of the move
        of the mode. Unlike a correction from derivatives, this allows for curvature even when the
        estimate happens to be a straight line."""
        weight = np.exp(self.log_evidence - self.log_evidence.max()) * self._jeffreys
        weight /= weight.sum()
        median = float(np.interp(0.5, np.cumsum(weight) - weight / 2, self._grid))
        moves = self._change * self._signal
        spread = ((moves - weight @ moves) * np.sqrt(weight)[:, None]) @ self._directions.T
        return median, self._directions @ (weight @ moves), spread.T @ spread


def _at_least(matrix: Floats, floor: Floats) -> Floats:
    """`matrix`, raised in any direction where it is below `floor`. Both are semidefinite."""
    total = matrix + floor
    total += np.diag(_slack(total, 1e-7))
    gaps, vectors = linalg.eigh(floor - matrix, total, check_finite=False)
    vectors = total @ vectors[:, gaps > 0]
    return np.asarray(matrix + (vectors * gaps[gaps > 0]) @ vectors.T)


def _slack(matrix: Floats, share: float) -> Floats:
    """For rounding, on the diagonal. Penalised columns may repeat each other, or be all but zero,
    as is a wave that passes through every month. The intercept's entry gives their scale."""
    diagonal = np.abs(np.diagonal(matrix))
    return np.asarray(share * (diagonal + 1e-3 * diagonal[0]) + 1e-30)
