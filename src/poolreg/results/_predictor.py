"""What plots and resampling need of a fit: its data, and predictions for any rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._pooled import PooledData, records_of
from poolreg.data._table import Columns, Frame, Table

CLUSTERS = ("known", "average", "typical")
Rows = TypeVar("Rows", Floats, pd.DataFrame)


class Limits(Protocol):
    """A fit, or its bootstrap."""

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame: ...


class Panel(NamedTuple):
    """One part of a fit's picture."""

    columns: tuple[str, ...]  # that it shows
    kind: str
    continuous: bool
    draw: Callable[[Limits, Any, float], None]  # on some axes, for an alpha


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Predictor(ABC):
    data: PooledData  #: The data that was fitted.
    _refit: Callable[[PooledData], "Predictor"]  # the same model on other data; it must pickle
    _variables: tuple[str, ...]  # the columns that a prediction reads
    _notes: tuple[str, ...] = ()
    _cluster: tuple[str, ...] = ()  # the columns that its sandwich errors go by

    _quantity: ClassVar[str] = "prevalence"  # what is predicted
    _range: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def _for_prediction(self) -> Self:
        """Without the data, or anything else of its size."""
        return replace(self, data=None)  # type: ignore[arg-type]

    def _panels(self) -> list[Panel]:
        """For terms that a plain curve in one variable would not show."""
        return []

    def _resampled_clusters(self, cluster: Columns | None) -> Columns | None:
        """What a bootstrap resamples, given its argument."""
        return (self._cluster or None) if cluster is None else cluster

    def _bootstrap_warnings(self, cluster: Columns | None) -> list[str]:
        """Issues any about what resamples of this fit, or of its clusters, cannot show."""
        return []

    def _interval_frame(self, estimate: Floats, lower: Floats, upper: Floats) -> pd.DataFrame:
        """For predictions of one infection, or of several in columns."""
        if estimate.ndim == 1:
            return interval_frame(estimate, lower, upper)
        parts = map(interval_frame, estimate.T, lower.T, upper.T)
        return pd.concat(dict(zip(records_of(self.data).infections, parts, strict=True)), axis=1)

    @abstractmethod
    def _predict(self, table: Table) -> Floats: ...

    @abstractmethod
    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame: ...

    def _table(self, newdata: Frame | None) -> Table:
        return records_of(self.data).table if newdata is None else Table.wrap(newdata, "newdata")

    def _rows_for(self, newdata: Frame | None, clusters: str) -> tuple[Table, Any]:
        """`_rows`, for one of CLUSTERS."""
        return self._rows(newdata)

    def _rows(
        self, newdata: Frame | None, known: Callable[[Table], Bools] | None = None
    ) -> tuple[Table, Callable[[Rows], Rows]]:
        """The rows to predict, and what puts their predictions in the places of the user's rows."""
        records = records_of(self.data)
        if newdata is not None or records.with_empty is None:
            table = self._table(newdata)
            return table, partial(_indexed, table.index)
        # An empty trap may lack covariates, or have levels of its own. Its prediction is then NaN.
        table, places = records.with_empty, records.places
        usable = known(table) if known else np.ones(len(table), bool)
        for name in self._variables:
            codes = table.levels(name)[0]
            usable &= (
                np.isin(codes, codes[places])
                if table.column(name).dtype.kind == "O"
                else codes >= 0
            )
        with suppress(DataError):
            self._predict(table.take(np.flatnonzero(usable)))
            places = np.flatnonzero(usable)
        return table.take(places), partial(_spread, places, table.index)


def _indexed(index: "pd.Index[Any]", values: Rows) -> Rows:
    if isinstance(values, pd.DataFrame):
        return values.set_axis(index)
    return values


def _spread(places: Ints, index: "pd.Index[Any]", values: Rows) -> Rows:
    """With NaN in the other rows."""
    if isinstance(values, pd.DataFrame):
        return values.set_axis(places).reindex(range(len(index))).set_axis(index)
    spread = np.full((len(index), *values.shape[1:]), np.nan)
    spread[places] = values
    return spread


def interval_frame(estimate: Floats, lower: Floats, upper: Floats) -> pd.DataFrame:
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper})
