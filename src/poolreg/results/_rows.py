"""Which rows are predicted, and how their predictions get back into the user's order."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._records import Records
from poolreg.data._table import Table

ByRow = TypeVar("ByRow", Floats, pd.DataFrame)


@dataclass(frozen=True)
class Rows:
    table: Table  # those that can be predicted
    index: "pd.Index[Any]"  # of all the user's rows
    places: Ints | None = None  # of the first among the second, if some cannot

    def placed(self, values: ByRow) -> ByRow:
        """With the user's index, and with NaN in the other rows."""
        if isinstance(values, pd.DataFrame):
            if self.places is not None:
                values = values.set_axis(self.places).reindex(range(len(self.index)))
            return values.set_axis(self.index)
        if self.places is None:
            return values
        everywhere = np.full((len(self.index), *values.shape[1:]), np.nan)
        everywhere[self.places] = values
        return everywhere


def rows_with_empty(
    records: Records, variables: Sequence[str], usable: Bools, predict: Callable[[Table], object]
) -> Rows:
    """The fitted rows, and as many as can be predicted of those with no specimens.

    An empty trap may lack covariates, or have levels of its own. Its prediction is then NaN.
    """
    table, places = records.all_rows, records.places
    for name in variables:
        codes, is_text = table.levels(name)[0], table.column(name).dtype.kind == "O"
        usable = usable & (np.isin(codes, codes[places]) if is_text else codes >= 0)
    with suppress(DataError):
        predict(table.take(np.flatnonzero(usable)))
        places = np.flatnonzero(usable)
    return Rows(table.take(places), table.index, places)


def interval_frame(estimate: Floats, lower: Floats, upper: Floats) -> pd.DataFrame:
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper})
