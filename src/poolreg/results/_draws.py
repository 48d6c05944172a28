"""Intervals and predictions from draws of a posterior."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import check_choice
from poolreg._typing import Floats
from poolreg.data._table import Frame, Table
from poolreg.fitting.sampling._nuts import libraries
from poolreg.results._random_effects import CLUSTERS
from poolreg.results._replicates import Replicates
from poolreg.results._summary import Summary

HELD = 2**21  # draws times rows, at a time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Replicates):
    """What ``fit.sample()`` returns. Estimates are posterior medians, with equal-tailed limits."""

    _values: Floats  # (chain, draw, quantity): `params`, and then each smooth's scale
    _diagnostics: pd.DataFrame  # a row for each quantity
    _statistics: Any  # the sampler's
    _risks: Callable[[Table, str], Floats]  # by (draw, row), given `clusters`
    _facts: Mapping[str, str]
    _notes: tuple[str, ...]
    _clusters: str = "average"

    @property
    def _frame(self) -> pd.DataFrame:
        values = self._values.reshape(-1, self._values.shape[2])
        return pd.DataFrame(values, columns=self._diagnostics.index, copy=True)

    @property
    def samples(self) -> pd.DataFrame:
        """The parameters of each draw, a row each, chain after chain."""
        return self._frame[self.fit.params.index]  # type: ignore[attr-defined]

    def predict_interval(
        self,
        newdata: Frame | None = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        clusters: str = "average",
    ) -> pd.DataFrame:
        """The posterior median of each prevalence, and its limits.

        A `simultaneous` band holds 1 - alpha of the drawn curves at all rows at once. `clusters` is
        as for a fit with random effects, but averages by default, as a bootstrap does.
        """
        check_choice("clusters", clusters, CLUSTERS)
        rows, draws = self.fit._rows(newdata, clusters), replace(self, _clusters=clusters)
        return rows.placed(draws._predict_interval(rows.table, alpha, simultaneous))

    def _predict_interval(
        self, table: Table, alpha: float, simultaneous: bool = False
    ) -> pd.DataFrame:
        count = len(table) * self._values[:, :, 0].size // HELD + 1
        if simultaneous or count == 1:
            return super()._predict_interval(table, alpha, simultaneous)
        band, parts = super()._predict_interval, np.array_split(np.arange(len(table)), count)
        return pd.concat([band(table.take(rows), alpha) for rows in parts], ignore_index=True)

    def _curves(self, table: Table) -> tuple[Floats, Floats]:
        curves = self._risks(table, self._clusters)
        return np.median(curves, axis=0), curves

    def summary(self, alpha: float = 0.05) -> Summary:
        """Each parameter's posterior, with the sampler's diagnostics."""
        frame = self._frame
        table = pd.DataFrame({"median": frame.median(), "std err": frame.std()})
        parts = [table, self._limits(frame, alpha), self._diagnostics]
        return Summary(
            "Posterior draws", self._facts, {"Parameters": pd.concat(parts, axis=1)}, self._notes
        )

    def to_arviz(self) -> Any:
        """An InferenceData, with a variable for each row of the summary.

        ArviZ keeps the names chain and draw for itself, so those get an underscore at the end.
        netCDF allows no "/" in a name, so that becomes " over ".
        """
        names = _names_for_arviz(list(self._diagnostics.index))
        posterior = dict(zip(names, self._values.transpose(2, 0, 1).copy(), strict=True))
        exported = libraries()[1].from_dict(posterior=posterior)
        exported.add_groups(sample_stats=self._statistics.copy(deep=True))
        return exported

    def __repr__(self) -> str:
        prior = self._facts["prior"].partition(":")[0]  # its name, without the details
        return f"<Draws: {self._facts['draws']}; prior {prior}; see .summary()>"


def _names_for_arviz(names: list[str]) -> list[str]:
    renamed: list[str] = []
    for name in names:
        allowed = re.sub(r"\s*/\s*", " over ", name)
        while allowed in ("chain", "draw", *renamed) or (allowed != name and allowed in names):
            allowed += "_"
        renamed.append(allowed)
    return renamed
