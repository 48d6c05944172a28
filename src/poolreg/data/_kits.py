"""Which assay each test used, where a column says so."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing
from poolreg._typing import Bools, Ints
from poolreg.data._assay import AnyAssay, check_assay
from poolreg.data._levels import blank, match_levels
from poolreg.data._table import Groups

Assays: TypeAlias = AnyAssay | Mapping[Any, AnyAssay]


def assays_by_test(
    tests: Groups, done: Bools, assay: Assays, column: str | None, noun: str
) -> tuple[dict[str, AnyAssay], int | Ints]:
    """The assays by label, and each test's place among them. Those not `done` may have none."""
    if (column is not None) != isinstance(assay, Mapping):
        raise DataError("assay_column and assay={label: Assay, ...} go together; give both.")
    if column is None or not isinstance(assay, Mapping):
        return {noun: check_assay(assay, "assay")}, 0
    table = tests.table
    by_row = match_levels(table.column(column), pd.Index(list(assay), dtype=object))
    advice = f"The assays given are {listing(list(assay), most=12) or 'none'}."
    table.refuse(column, (by_row < 0) & ~blank(table.column(column)), advice)
    assay_of_test = tests.shared(by_row, (by_row >= 0) & (tests.codes >= 0), column, noun)
    table.refuse(column, np.append(done & (assay_of_test < 0), False)[tests.codes], advice)
    return {
        str(key): check_assay(kit, f"assay[{key!r}]") for key, kit in assay.items()
    }, assay_of_test
