"""Which result belongs to which row of a design, where either has labels for its tests."""

import re
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Ints
from poolreg.data._table import as_word

Labels: TypeAlias = "pd.Index[Any] | None"

_REMEDY = (
    "Give the design and the results the same labels, or remove those of the results to go by "
    "position."
)


def labels_of(values: Any) -> Labels:
    """A frame's columns, or a Series' index."""
    if isinstance(values, pd.Series):
        return values.index
    return (
        pd.Index(values.columns)
        if isinstance(getattr(values, "columns", 0), list | pd.Index)
        else None
    )


def are_given(labels: Labels) -> bool:
    """Whether the user chose the labels: not if they are None, or pandas' own 0, 1, 2, ..."""
    return labels is not None and not (
        _row_numbers(labels) and labels.equals(pd.RangeIndex(len(labels)))
    )


def match_tests(design: Labels, results: Labels, n: int) -> Ints:
    """For each of the design's n rows, the place of its result."""
    if results is None or (design is not None and design.equals(results)):
        return np.arange(n)
    if not are_given(results):
        if design is not None and design.dtype.kind in "iu":
            _refuse_shuffled(list(design))
        return np.arange(n)
    keys = [*map(_key, results)]
    if design is None or not are_given(design):
        return _by_number(results, keys)
    design_keys, result_keys = pd.Index([*map(_key, design)]), pd.Index(keys)
    if unmatched := [
        *design[~design_keys.isin(result_keys)][:3],
        *results[~result_keys.isin(design_keys)][:3],
    ]:
        raise DataError(
            f"The design and the results label their tests differently: only one has "
            f"{listing(unmatched, 6)}. {_REMEDY}"
        )
    if result_keys.has_duplicates:
        raise DataError(
            f"Several tests have the label {quote(results[result_keys.duplicated()][0])}, so the "
            f"results cannot be put in the design's order. {_REMEDY}"
        )
    return np.asarray(result_keys.get_indexer(design_keys))


def _row_numbers(labels: "pd.Index[Any]") -> bool:
    """Whether the labels could be pandas' own row numbers, perhaps shuffled."""
    return labels.dtype.kind in "iu" and labels.name is None


def _key(label: object) -> str:
    """A label in a form that is the same for 7, 7.0 and "07", and for any capitals."""
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", as_word(label))


def _counts(numbers: list[int]) -> bool:
    """Whether the numbers, once sorted, count up from 0 or from 1 without a gap."""
    return sorted(numbers) in ([*range(len(numbers))], [*range(1, len(numbers) + 1)])


def _refuse_shuffled(numbers: list[int]) -> None:
    if _counts(numbers) and numbers != sorted(numbers):
        raise DataError(
            f"The design's rows are numbered {listing(numbers)}, and the results have pandas' own "
            f"0, 1, 2, so they may be in either order. {_REMEDY}"
        )


def _by_number(results: "pd.Index[Any]", keys: list[str]) -> Ints:
    """The order of the results for a design without labels.

    Labels such as 7 or "P7" on the results still say which row is meant.
    """
    parts = [part for key in keys if (part := re.fullmatch(r"(\D*)(\d{1,18})", key))]
    numbers = [int(part[2]) for part in parts]
    numbered = len(parts) == len(keys) and len({part[1] for part in parts}) == 1
    if not numbered or all(a < b for a, b in pairwise(numbers)):
        return np.arange(len(keys))
    # Sorting a frame by its pool column leaves its row numbers shuffled, and its results in order.
    if not _counts(numbers) or (_row_numbers(results) and 0 in numbers):
        raise DataError(
            f"The results are labelled {listing(list(results))}, which is out of order, and the "
            f"design has no labels to match them to. {_REMEDY}"
        )
    return np.argsort(numbers)
