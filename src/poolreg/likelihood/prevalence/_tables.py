"""What the tables of prevalence, of differences and of the vector index share."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote
from poolreg.data._infections import one_infection
from poolreg.data._keys import labelled
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.fitting._prepare import check_likelihood_data


def check_per(per: float) -> None:
    if isinstance(per, bool) or not (isinstance(per, Real) and 0 < per < np.inf):
        raise DataError(
            f"per must be a positive number, such as 1000 for a rate per 1,000, not {quote(per)}."
        )


def make_table(
    keys: pd.DataFrame,
    columns: Mapping[str, Any],
    notes: Mapping[str, Any],
    warnings: Sequence[str],
) -> pd.DataFrame:
    """A table of results. Its attrs are the `notes`, with `warnings` added to any among them."""
    table = labelled(keys, columns)
    issued = [*warnings, *notes.get("warnings", [])]
    table.attrs = {name: value for name, value in {**notes, "warnings": issued}.items() if value}
    return table


def for_each_infection(
    data: PooledData, estimator: str, analyse: Callable[[PooledData], pd.DataFrame]
) -> pd.DataFrame:
    """The table, or those of several infections one below the other, labelled."""
    infections = records_of(data).infections
    if len(infections) == 1 or not len(evidence_of(data).tests):
        check_likelihood_data(data, estimator, several=True)
        return analyse(data)
    tables, notes = [], []
    for k, name in enumerate(infections):
        alone, n_unused = one_infection(data, k)
        try:
            if alone.n_tests:
                check_likelihood_data(alone, estimator)
            table = analyse(alone)
        except DataError as error:
            raise DataError(f"For {quote(name)}: {error}") from None
        if "infection" in table:
            raise DataError("Rename the column 'infection': the result has one of that name.")
        table.insert(0, "infection", name)
        tables.append(table)
        if n_unused:
            notes.append(
                f"For {quote(name)}, {n_unused:,} retests within pools negative for it were not "
                "used, as they followed from other results."
            )
    result = pd.concat(tables, ignore_index=True)

    def distinct(name: str) -> list[Any]:
        return list(dict.fromkeys(t.attrs[name] for t in tables if name in t.attrs))

    attrs: dict[Any, Any] = {
        name: ", ".join(dict.fromkeys(", ".join(distinct(name)).split(", ")))
        for name in ("method", "interval")
    }
    attrs["note"] = " ".join([*distinct("note"), *notes])
    attrs["warnings"] = list(dict.fromkeys(w for t in tables for w in t.attrs.get("warnings", [])))
    result.attrs = {name: value for name, value in attrs.items() if value}
    return result
