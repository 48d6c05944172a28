"""The central range of covariates, and their range but for far outliers."""

from dataclasses import dataclass

import numpy as np

from poolreg._typing import Floats

# The share of individuals on each side of the central range. Curves are judged within that range,
# since the data is too thin in the tails.
TAIL = 0.1
FAR_OUTLIER = 20  # a value this many central ranges beyond the central range would decide a fit


@dataclass(frozen=True)
class Extent:
    """Where everyone's continuous covariates lie."""

    ascending: Floats  # (covariate, individual), each row sorted by itself

    def central(self, tail: float) -> Floats:
        """A row of lower and upper quantiles for each covariate, or its range if they are tied."""
        x = self.ascending
        position = np.array([tail, 1 - tail]) * (x.shape[1] - 1)
        below = position.astype(int)
        limits = x[:, below] + (position - below) * (x[:, below + 1] - x[:, below])
        return np.where(limits[:, :1] < limits[:, 1:], limits, x[:, [0, -1]])

    def bulk(self) -> Floats:
        """A row of the least and the greatest value for each covariate, without far outliers."""
        limits = self.central(TAIL)
        for row, x in zip(limits, self.ascending, strict=True):
            margin = FAR_OUTLIER * (row[1] - row[0])
            first, end = np.searchsorted(x, [row[0] - margin, row[1] + margin])
            row[:] = x[first], x[end - 1]
        return limits
