"""What the fit would be at other penalties, if the log-likelihood were quadratic."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from poolreg._typing import Floats
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._model import PenalisedModel

# Shares of a matrix's diagonal that are added to it, so that rounding cannot make it indefinite:
# in the test of concavity, and before a generalised eigendecomposition.
CONCAVE_SLACK, EIGEN_SLACK = 1e-9, 1e-7
INTERCEPT_SHARE = 1e-3  # of the intercept's entry, which gives a scale to a column of zeros
ALL_BUT_ZERO = 1e-30  # keeps positive what is divided by, or has its root taken


def concave_part(information: Floats) -> Floats:
    """Drop negative curvature.

    Pools make the observed information noisy in the directions that they say little about. Where
    it is negative it could all but cancel the penalty, and a Laplace approximation would explode.
    """
    slack = _slack(information, CONCAVE_SLACK)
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
        """The approximation about the model's last fit, which had those penalties."""
        parameters = solution.parameters
        diagonal = np.exp(logs) @ model.roughness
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
        self._at, self._j, self._grid = at, j, grid
        columns = at.roughness[j] > 0
        weights = at.roughness[j, columns]
        penalties = np.exp(grid)[:, None]

        # Coordinates in which this penalty is the identity, and the term's covariance is diagonal.
        across = at.covariance[:, columns] * np.sqrt(weights)
        variances, rotation = np.linalg.eigh(across[columns] * np.sqrt(weights)[:, None])
        self._variances = variances.clip(0, np.exp(-at.logs[j]))
        self._directions = across @ rotation
        self._signal = (at.mode[columns] * np.sqrt(weights)) @ rotation

        # The restricted log-likelihood at each point of the grid, up to a constant.
        stretch, self._change = self._stretch(penalties)
        others = np.exp(np.delete(at.logs, j)) @ np.delete(at.roughness, j, 0)[:, columns] / weights
        terms = self._change * self._signal**2 - np.log(stretch) + np.log(others + penalties)
        self.log_evidence: Floats = terms.sum(axis=1) / 2

        # Jeffreys's prior, from this penalty's shares of the prior and the posterior precision.
        prior_share = penalties / (others + penalties)
        posterior_share = penalties * self._variances / stretch
        squares = (
            prior_share**2
            - 2 * prior_share * (posterior_share @ rotation.T**2)
            + posterior_share**2
        )
        self._jeffreys = np.sqrt(squares.sum(axis=1).clip(ALL_BUT_ZERO))

    def _stretch(self, penalties: Floats) -> tuple[Floats, Floats]:
        """How each coordinate responds to other values of the penalty.

        Returns the ratio of its new precision to its current one, and the factor by which its
        direction enters the change in the mode and the covariance.
        """
        current = np.exp(self._at.logs[self._j])
        stretch = 1 - current * self._variances + penalties * self._variances
        return stretch, (current - penalties) / stretch

    def best(self) -> Quadratic:
        """The approximation at the highest restricted likelihood, as a parabola locates it."""
        at, grid = self._at, self._grid
        k = int(self.log_evidence.argmax())
        logs = at.logs.copy()
        logs[self._j] = grid[k]
        if 0 < k < len(grid) - 1:
            rise, drop = np.abs(np.diff(self.log_evidence[k - 1 : k + 2]))
            logs[self._j] += (grid[1] - grid[0]) * (rise - drop) / (rise + drop) / 2
        moved = self._directions * self._stretch(np.exp(logs[self._j]))[1]
        covariance = at.covariance + moved @ self._directions.T
        return Quadratic(at.roughness, logs, at.mode + moved @ self._signal, covariance)

    def averaged(self) -> tuple[float, Floats, Floats]:
        """Average over this penalty, under Jeffreys's prior.

        Returns the median log penalty, and the mean and covariance of the move of the mode. Unlike
        a correction from derivatives, this allows for curvature even when the estimate happens to
        be a straight line.
        """
        weight = np.exp(self.log_evidence - self.log_evidence.max()) * self._jeffreys
        weight /= weight.sum()
        median = float(np.interp(0.5, np.cumsum(weight) - weight / 2, self._grid))
        moves = self._change * self._signal
        spread = ((moves - weight @ moves) * np.sqrt(weight)[:, None]) @ self._directions.T
        return median, self._directions @ (weight @ moves), spread.T @ spread


def _at_least(matrix: Floats, floor: Floats) -> Floats:
    """`matrix`, raised in any direction where it is below `floor`. Both are semidefinite."""
    total = matrix + floor
    total += np.diag(_slack(total, EIGEN_SLACK))
    gaps, vectors = linalg.eigh(floor - matrix, total, check_finite=False)
    vectors = total @ vectors[:, gaps > 0]
    return np.asarray(matrix + (vectors * gaps[gaps > 0]) @ vectors.T)


def _slack(matrix: Floats, share: float) -> Floats:
    """What to add to a matrix's diagonal to allow for rounding.

    Penalised columns may repeat each other, or be all but zero, as is a wave that passes through
    every month. The intercept's entry gives their scale.
    """
    diagonal = np.abs(np.diagonal(matrix))
    return np.asarray(share * (diagonal + INTERCEPT_SHARE * diagonal[0]) + ALL_BUT_ZERO)
