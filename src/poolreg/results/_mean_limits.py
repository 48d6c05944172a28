"""Limits for mean risks, and for their differences and ratios.

A mean is taken to be normal on the logit scale, and a comparison's limits are its extremes over the
ellipse of two such means. They are then in range, lean the right way where positives are few, and
tend to the delta method's.
"""

from typing import NamedTuple

import numpy as np

from poolreg._typing import Bools, Floats
from poolreg.fitting._estimates import logit_limits

_ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)


class Spread(NamedTuple):
    """Mean risks and their variances."""

    mean: Floats
    variance: Floats
    at_edge: Bools  # the fit ran off towards 0 or 1

    def take(self, which: slice) -> "Spread":
        return Spread(self.mean[which], self.variance[which], self.at_edge[which])

    def at(self, deviates: Floats) -> Floats:
        """(mean, deviate): the risks that lie so many standard errors from each mean.

        At an edge the logit is infinite. Variance is there proportional to the mean, as for a
        binomial share, which gives an effective number of individuals and Wilson's limit.
        """
        mean, variance, at_edge = self.mean[:, None], self.variance[:, None], self.at_edge[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            risks = logit_limits(mean, deviates * np.sqrt(variance))
            if at_edge.any():
                count = np.nan_to_num(mean * (1 - mean) / variance)
                inward = (np.where(mean < 0.5, 1, -1) * deviates).clip(0) ** 2
                step = np.nan_to_num(inward / (count + inward))
                risks = np.where(at_edge, np.where(mean < 0.5, step, 1 - step), risks)
        return np.asarray(risks)


class Comparison(NamedTuple):
    """Some means, each against one reference."""

    others: Spread
    reference: Spread
    correlation: Floats

    def _ellipse(self, radius: Floats) -> tuple[Floats, Floats]:
        along, across = np.outer(radius, np.cos(_ANGLES)), np.outer(radius, np.sin(_ANGLES))
        shared = self.correlation[:, None]
        deviates = shared * along + np.sqrt(1 - shared**2) * across
        return self.others.at(deviates), self.reference.at(along)

    def limits(self, scale: str, radius: Floats) -> tuple[Floats, Floats]:
        ours, theirs = self._ellipse(radius)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = ours - theirs if scale == "difference" else ours / theirs
        return np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)

    def statistic(self) -> Floats:
        """The least radius at which the limits admit equal risks, on either scale."""
        low, high = np.outer([0, 64], np.ones(len(self.correlation)))
        for _ in range(30):
            middle = (low + high) / 2
            gap = np.subtract(*self._ellipse(middle))
            admits = (gap.min(axis=1) <= 0) & (gap.max(axis=1) >= 0)
            low, high = np.where(admits, low, middle), np.where(admits, middle, high)
        return np.asarray(low)
