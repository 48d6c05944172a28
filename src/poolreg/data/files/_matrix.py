"""A design matrix and its results from two files, each with or without labels."""

from pathlib import Path

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg.data._table import RESULT_WORDS, as_word
from poolreg.data.files._read import read_cells
from poolreg.data.files._values import tidy

_NO_RESULT = ("na", "n/a", "#n/a", "nan", "null")
# Short lines are padded to the longest. Beyond doubling the cells, the padding may add only this
# many, so that one huge line cannot fill the memory.
_MAX_PADDING = 1e6


def read_design(path: Path) -> pd.DataFrame:
    """A frame of tests by specimens. If the file has no labels, they count from 0."""
    return _labelled(path, _read_grid(path))


def read_results(path: Path, design: pd.DataFrame) -> pd.DataFrame:
    """Plates by tests. The file's tests may run down or across."""
    grid = _read_grid(path)
    n_tests = len(design)
    # Plates numbered 0 and 1, or just 1, look like results. The shape tells them apart.
    has_labels = grid.shape[1] == n_tests + 1 and len(grid) not in (n_tests, n_tests + 1)
    table = _labelled(path, grid, has_labels)
    if len(table) == n_tests and table.shape[1] != n_tests:
        table = table.T
    if table.shape[1] != n_tests:
        advice = "Give one result for each row of the design, with NA if the test failed."
        if design.shape[1] in table.shape:
            advice = "The design looks transposed: save it with a row for each test."
        raise DataError(
            f"The design has {n_tests:,} rows (tests) and {design.shape[1]:,} columns "
            f"(specimens), and {path} has {len(table):,} row(s) of {table.shape[1]:,} result(s). "
            f"{advice}"
        )
    if len(table) == 1 and as_word(table.index[0]) in ("result", "results"):  # not a plate's name
        return table.reset_index(drop=True)
    return table


def _read_grid(path: Path) -> pd.DataFrame:
    rows = [[tidy(cell) for cell in row] for row in read_cells(path)[0].rows]
    if all(len(row) <= 1 for row in rows):  # numbers with spaces between, as papers give them
        spaced = [" ".join(row).split() for row in rows]
        rows = spaced if all(set(row) <= {"0", "1"} for row in spaced) else rows
    rows = [row for row in rows if any(row)]
    if not rows:
        raise DataError(f"{path} is empty.")
    if len(rows) * max(map(len, rows)) > 2 * sum(map(len, rows)) + _MAX_PADDING:
        raise DataError(f"The lines of {path} differ widely in length.")
    grid = pd.DataFrame(rows, dtype=object).fillna("")
    return grid.iloc[:, : np.flatnonzero((grid != "").any())[-1] + 1]


def _are_labels(cells: "pd.Series[str]") -> bool:
    """Whether the cells are labels: either most are not results, or they count up from 0 or 1.

    A majority is needed so that one mistyped result does not make a heading.
    """
    numbered = len(cells) > 2 and set(cells) in (
        {str(k + first) for k in range(len(cells))} for first in (0, 1)
    )
    is_result = cells.map(as_word).isin([*RESULT_WORDS, *_NO_RESULT])
    return bool(numbered or 2 * is_result.sum() < len(cells))


def _labelled(path: Path, grid: pd.DataFrame, has_labels: bool = False) -> pd.DataFrame:
    """The grid with any header as its columns, and any first column of labels as its index."""
    top = grid.iloc[0]
    blank_corner = not top[0] and _are_labels(grid[0].iloc[1:])
    has_header = blank_corner or _are_labels(top) or (len(top) > 1 and _are_labels(top.iloc[1:]))
    body = grid.iloc[int(has_header) :]
    has_labels = grid.shape[1] > 1 and (
        has_labels or _are_labels(body[0]) or (has_header and not top[0])
    )
    table = body.iloc[:, int(has_labels) :]
    if table.empty:
        raise DataError(f"{path} has no rows below its header.")
    return pd.DataFrame(
        table.mask(table.map(as_word).isin(_NO_RESULT), "").to_numpy(),
        body[0].to_numpy() if has_labels else None,
        top.to_numpy()[int(has_labels) :] if has_header else None,
    )
