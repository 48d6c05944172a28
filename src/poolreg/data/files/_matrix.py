"""A design matrix and its results from two files, each with or without labels."""

from pathlib import Path

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg.data._table import RESULT_WORDS, as_word
from poolreg.data.files._read import read_cells
from poolreg.data.files._values import tidy

_NO_RESULT = ("na", "n/a", "#n/a", "nan", "null")


def read_design(path: Path) -> pd.DataFrame:
    """Tests by specimens. Without labels, they have pandas' own."""
    return _labelled(path, _read_grid(path))


def read_results(path: Path, design: pd.DataFrame) -> pd.DataFrame:
    """Plates by tests. The file's tests may run down or across."""
    grid, n = _read_grid(path), len(design)
    # Plates numbered 0 and 1, or just 1, look like results. The shape tells them apart.
    table = _labelled(path, grid, labels=grid.shape[1] == n + 1 and len(grid) not in (n, n + 1))
    if len(table) == n and table.shape[1] != n:
        table = table.T
    if table.shape[1] != n:
        advice = "Give one result for each row of the design, with NA if the test failed."
        if design.shape[1] in table.shape:
            advice = "The design looks transposed: save it with a row for each test."
        raise DataError(
            f"The design has {n:,} rows (tests) and {design.shape[1]:,} columns (specimens), and "
            f"{path} has {len(table):,} row(s) of {table.shape[1]:,} result(s). {advice}"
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
    if len(rows) * max(map(len, rows)) > 2 * sum(map(len, rows)) + 1e6:
        raise DataError(f"The lines of {path} differ widely in length.")
    grid = pd.DataFrame(rows, dtype=object).fillna("")
    return grid.iloc[:, : np.flatnonzero((grid != "").any())[-1] + 1]


def _are_labels(cells: "pd.Series[str]") -> bool:
    """Most are no result, or they count. One mistyped result does not make a heading."""
    counts = len(cells) > 2 and set(cells) in (
        {str(k + first) for k in range(len(cells))} for first in (0, 1)
    )
    words = cells.map(as_word).isin([*RESULT_WORDS, *_NO_RESULT])
    return bool(counts or 2 * words.sum() < len(cells))


def _labelled(path: Path, grid: pd.DataFrame, labels: bool = False) -> pd.DataFrame:
    top = grid.iloc[0]
    corner = not top[0] and _are_labels(grid[0].iloc[1:])
    header = corner or _are_labels(top) or (len(top) > 1 and _are_labels(top.iloc[1:]))
    body = grid.iloc[int(header) :]
    labels = grid.shape[1] > 1 and (labels or _are_labels(body[0]) or (header and not top[0]))
    table = body.iloc[:, int(labels) :]
    if table.empty:
        raise DataError(f"{path} has no rows below its header.")
    return pd.DataFrame(
        table.mask(table.map(as_word).isin(_NO_RESULT), "").to_numpy(),
        body[0].to_numpy() if labels else None,
        top.to_numpy()[int(labels) :] if header else None,
    )
