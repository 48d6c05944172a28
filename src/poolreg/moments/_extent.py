"""The central range of covariates, and their range but for far outliers."""

from dataclasses import dataclass

import numpy as np

from poolreg._typing import Floats


@dataclass(frozen=True)
class Extent:
    """Where everyone's continuous covariates lie."""

    ascending: Floats  # (covariate, individual), each row sorted by itself

    def central(self, tail: float) -> Floats:
        """A lower and an upper quantile of each; the whole range if ties make them equal."""
        x = self.ascending
        position = np.array([tail, 1 - tail]) * (x.shape[1] - 1)
        below = position.astype(int)
        limits = x[:, below] + (position - below) * (x[:, below + 1] - x[:, below])
        return np.where(limits[:, :1] < limits[:, 1:], limits, x[:, [0, -1]])

    def bulk(self) -> Floats:
        """The least and the greatest value of each, but for outliers that would decide a fit."""
        limits = self.central(0.1)
        for row, x in zip(limits, self.ascending, strict=True):
            margin = 20 * (row[1] - row[0])
            first, end = np.searchsorted(x, [row[0] - margin, row[1] + margin])
            row[:] = x[first], x[end - 1]
        return limits
