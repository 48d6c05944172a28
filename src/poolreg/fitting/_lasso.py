"""The adaptive lasso on a quadratic loss: exact paths, and the penalties that a criterion prefers.

Each coefficient is measured as a share of its unpenalised estimate. The adaptive penalty is then a
plain one, and units drop out. The shares minimise

    (1 - share)' curvature (1 - share) / 2 + sum of penalty * |share|.

References
----------
Wang and Leng, "Unified lasso estimation by least squares approximation".
Efron, Hastie, Johnstone and Tibshirani, "Least angle regression".
Hui, Warton and Foster, "Tuning parameter selection for the adaptive lasso using ERIC".
"""

from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats, Ints

CRITERIA = ("bic", "aic", "eric")
# A penalty stays this far, relatively, from one at which a term enters or leaves, so that rounding
# cannot decide which terms are in.
MARGIN = 1e-6
SETTLED = MARGIN / 100  # a relative change in the penalties that ends the first rounds
LEAST_GAIN = 1e-4  # in the criterion, for the last rounds to go on
MAX_ROUNDS = 30  # of each kind, in case they cycle
MAX_PIECES_PER_TERM = 100  # a path with more is going round in circles, on rounding error


class Piece(NamedTuple):
    """A stretch of a path, on which the shares are level + t * slope."""

    first: float
    last: float
    level: Floats
    slope: Floats
    signs: Floats


class Candidate(NamedTuple):
    penalties: Floats  # by group
    shares: Floats
    value: float  # of the criterion


class Lasso:
    """Each coefficient is in a `group`, and each group has its own penalty."""

    def __init__(self, curvature: Floats, group: Ints, n_groups: int, criterion: str, n: int):
        self.curvature, self.group, self.n_groups = curvature, group, n_groups
        self.criterion, self.n = criterion, n
        self._target = curvature.sum(axis=1)
        # No gradient can reach this, so such a penalty holds its coefficient at zero.
        self._prohibitive = 2 * np.sqrt(np.diagonal(curvature) * curvature.sum()) + 1

    def best(self) -> Candidate:
        """Minimise the criterion exactly in one penalty after another.

        A good penalty is only just large enough to exclude a term, so that moving another can let
        that term back in and spoil the comparison. The first rounds therefore keep the other
        groups' exclusions in force, and the last ones, which cannot raise the criterion, do not.
        """
        current = Candidate(np.zeros(self.n_groups), np.ones(len(self.group)), np.inf)
        if self.n_groups == 1:
            return self._round(current, holding=False)
        for _ in range(MAX_ROUNDS):
            before, current = current, self._round(current, holding=True)
            if np.allclose(current.penalties, before.penalties, rtol=SETTLED, atol=0):
                break
        current = self._round(current, holding=False)
        for _ in range(MAX_ROUNDS):
            candidate = self._round(current, holding=False)
            if candidate.value > current.value - LEAST_GAIN:
                break
            current = candidate
        return current

    def _round(self, current: Candidate, *, holding: bool) -> Candidate:
        for k in range(self.n_groups):
            held = (current.shares == 0) & (self.group != k) & holding
            current = min(self.path(current.penalties, k, held), key=attrgetter("value"))
        return current

    def path(self, penalties: Floats, k: int, held: Bools | None = None) -> list[Candidate]:
        """As the penalty of group k rises from zero: the best point for each set of terms."""
        moving = self.group == k
        base = np.where(moving, 0, penalties[self.group])
        if held is not None:
            base = np.where(held, self._prohibitive, base)
        signs = np.sign(np.diagonal(self.curvature))  # an estimate of exactly zero stays out
        for piece in self._walk(signs, np.zeros(len(base)), base):
            signs = piece.signs
            if piece.last >= 1:
                break
        candidates = []
        for piece in self._walk(signs, base, moving.astype(float)):
            penalty = self._best_on(piece, moving)
            shares = piece.level + penalty * piece.slope
            chosen = np.where(np.arange(self.n_groups) == k, penalty, penalties)
            candidates.append(Candidate(chosen, shares, self._criterion_at(chosen, shares)))
        alike = groupby(candidates, lambda candidate: (candidate.shares[moving] != 0).tolist())
        return [min(run, key=attrgetter("value")) for _, run in alike]

    def _walk(self, signs: Floats, base: Floats, rate: Floats) -> Iterator[Piece]:
        """Follow the solution for penalties base + t * rate, from its `signs` at t = 0."""
        t = 0.0
        for _ in range(MAX_PIECES_PER_TERM * (len(signs) + 1)):
            active = signs != 0
            line = np.zeros((len(signs), 2))
            sides = np.stack([self._target - signs * base, -signs * rate], axis=1)
            line[active] = np.linalg.solve(self.curvature[np.ix_(active, active)], sides[active])
            level, slope = line.T
            # Minus the gradient of the loss is score + t * score_slope.
            score = self._target - self.curvature @ level
            score_slope = -self.curvature @ slope
            # What must stay positive, as gap + t * change: an active share keeps its sign, and the
            # score of any other stays below its penalty in both directions.
            gap = np.stack([signs * level, base - score, base + score], axis=1)
            change = np.stack([signs * slope, rate - score_slope, rate + score_slope], axis=1)
            change[active, 1:] = 0
            times = np.divide(-gap, change, np.full(gap.shape, np.inf), where=change < 0)
            last = max(times.min(initial=np.inf), t)
            if last > t:
                yield Piece(t, last, level, slope, signs)
            if last == np.inf:
                return
            term, event = divmod(int(times.argmin()), 3)
            new_sign = (0, 1, -1)[event]  # the term leaves, or enters with either sign
            signs = np.where(np.arange(len(signs)) == term, new_sign, signs)
            t = last
        raise DataError("The terms are too nearly collinear to select among. Remove some.")

    def _best_on(self, piece: Piece, moving: Bools) -> float:
        """The penalty at which the criterion is least. The loss along a piece is quadratic."""
        gradient_slope = self.curvature @ piece.slope
        loss_curvature = piece.slope @ gradient_slope
        loss_slope = (piece.level - 1) @ gradient_slope
        margin = min(MARGIN * piece.first, (piece.last - piece.first) / 2)
        if piece.last == np.inf or loss_curvature <= 0:
            return piece.first + margin
        # Only under "eric" does the cost of a term depend on the penalty.
        n_terms = np.count_nonzero(piece.signs[moving]) if self.criterion == "eric" else 0
        least = float(
            (np.sqrt(loss_slope**2 + 2 * loss_curvature * n_terms) - loss_slope)
            / (2 * loss_curvature)
        )
        return max(min(least, piece.last * (1 - MARGIN)), piece.first + margin)

    def _criterion_at(self, penalties: Floats, shares: Floats) -> float:
        n_terms = np.bincount(self.group[shares != 0], minlength=self.n_groups)
        if self.criterion == "eric":  # a group that has yet to be tuned has no penalty
            costs = np.log(self.n / np.where(penalties > 0, penalties, 1))
        else:
            costs = np.full(self.n_groups, np.log(self.n) if self.criterion == "bic" else 2.0)
        return float((1 - shares) @ self.curvature @ (1 - shares) + n_terms @ costs)
