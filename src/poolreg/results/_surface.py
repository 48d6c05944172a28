"""A fit's log-likelihood as a function of its reported parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poolreg._errors import DataError, listing
from poolreg._typing import Floats
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._profile import Maximum
from poolreg.fitting._solver import Point

ROUNDING = 1e-6  # by which a value may pass a bound: an accuracy of 1 is held just short of it


@dataclass(frozen=True)
class Surface:
    maximum: Maximum  # its objective has no penalty
    estimates: Estimates
    held: Floats | None = None  # rows for what is fitted but not reported, and stays as fitted
    idle: Sequence[str] = ()  # the last of `params`, on which the likelihood does not depend

    @cached_property
    def _to_working(self) -> Floats:
        jacobian = self.estimates.jacobian
        square = jacobian if self.held is None else np.vstack([jacobian, self.held])
        return self._inverse(square)[:, : len(jacobian)]

    @staticmethod
    def _inverse(matrix: Floats) -> Floats:
        size = np.abs(matrix).max(axis=1, initial=np.finfo(float).tiny)
        return np.asarray(np.linalg.inv(matrix / size[:, None]) / size)

    def __call__(self, params: ArrayLike) -> Point:
        values = self._read_params(params)[: len(self.estimates.names)]
        with np.errstate(all="ignore"):
            steps, slope, second = self.estimates.straighten(values)
        self._refuse(~np.isfinite(steps), values)
        point = self._evaluate(self.maximum.solution.parameters + self._to_working @ steps, values)
        score, jacobian = point.score @ self._to_working, self._to_working * slope
        information = jacobian.T @ point.information @ jacobian - np.diag(score * second)
        more = 0, len(self.idle)
        return Point(point.value, np.pad(score * slope, more), np.pad(information, more))

    def _evaluate(self, working: Floats, values: Floats) -> Point:
        objective, _, lower, upper, _ = self.maximum
        beyond = (working < lower - ROUNDING) | (working > upper + ROUNDING)
        self._refuse(np.asarray(self.estimates.jacobian[:, beyond].any(axis=1)), values)
        point = objective(working.clip(lower, upper))
        return (
            point
            if point.usable
            else Point(-np.inf, point.score * np.nan, point.information * np.nan)
        )

    def _read_params(self, params: ArrayLike) -> Floats:
        names = self.estimates.names.append(pd.Index(list(self.idle), dtype=object))
        advice = f"Give a number for each of {listing(list(names))}, as in fit.params."
        if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
            if len(params) != len(names) or not names.isin(params.index).all():
                raise DataError(f"params is labelled {listing(list(params.index))}. {advice}")
            params = params[names]
        try:
            values = np.asarray(params, float)
        except (TypeError, ValueError):
            raise DataError(f"params must hold numbers. {advice}") from None
        if values.shape != (len(names),):
            raise DataError(f"params has shape {values.shape}. {advice}")
        return values

    def _refuse(self, bad: np.ndarray, values: Floats) -> None:
        if bad.any():
            raise DataError(
                f"{self.estimates.names[bad][0]} cannot be {values[bad][0]:g}. Give a value within "
                "its range."
            )
