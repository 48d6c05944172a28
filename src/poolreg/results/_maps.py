"""A surface drawn as a map, with its sampling points and a blank where there are none."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial

from poolreg._plotting import literal, short_dates
from poolreg._typing import Floats

TOO_FAR = 0.08  # of a map's size


def near_only(
    values: Floats, grid: Sequence[np.ndarray], points: pd.DataFrame, equal: bool
) -> Floats:
    """With NaN far from all the points. With `equal`, the two axes are on one scale."""
    places = np.column_stack([each.ravel().astype(float) for each in grid])
    seen = np.column_stack([each.astype(float) for each in _distinct(points, grid, 50_000)])
    size = np.ptp(places, axis=0)
    size = size.max() if equal else size
    tree = spatial.KDTree(seen / size)
    # Where sites are few and evenly spread, the gaps between them are part of the map.
    usual = float(np.median(np.asarray(tree.query(tree.data, 2)[0])[:, 1]))
    far = np.asarray(tree.query(places / size)[0]) > max(TOO_FAR, 0.75 * usual)
    return np.where(far.reshape(values.shape), np.nan, values)


def draw_map(
    ax: Any,
    grid: Sequence[np.ndarray],
    values: Floats,
    points: pd.DataFrame,
    label: str,
    levels: int | Floats = 12,
) -> None:
    filled = ax.contourf(*grid, np.ma.masked_invalid(values), levels=levels, cmap="YlGnBu")
    ax.figure.colorbar(filled, ax=ax, label=literal(label))
    across, up = _distinct(points, grid, 1000)
    size = 4 if len(up) < 300 else 2
    ax.plot(across, up, ".", color="black", alpha=0.5, markersize=size, markeredgewidth=0)
    ax.set(xlabel=literal(points.columns[0]), ylabel=literal(points.columns[1]))
    ax.set(xlim=grid[0][0, [0, -1]], ylim=grid[1][[0, -1], 0])
    if across.dtype.kind != "M":
        ax.locator_params("x", nbins=4)  # longitudes are long
    short_dates(ax.xaxis, across)
    short_dates(ax.yaxis, up)


def _distinct(points: pd.DataFrame, grid: Sequence[np.ndarray], most: int) -> list[np.ndarray]:
    """Each coordinate, as the kind of thing that the grid holds."""
    seen = points.drop_duplicates()
    seen = seen.iloc[:: len(seen) // most + 1]
    return [seen.iloc[:, k].to_numpy(each.dtype) for k, each in enumerate(grid)]
