"""A report's charts, as inline SVG: estimates and limits along one axis."""

from collections.abc import Iterator
from html import escape

import numpy as np
import pandas as pd

from poolreg._typing import Floats

# The picture's size and the edges of its plotting area, in pixels from the top left.
WIDTH, HEIGHT = 760, 178
LEFT, RIGHT, TOP, BOTTOM = 48, 752, 12, 140
CHARACTER_WIDTH, LABEL_GAP = 6.5, 10  # pixels, by which labels are kept from overlapping
ROOM_FOR_UNIT = 110  # a year must be this many pixels wide to be labelled with the unit too
RADIUS_RANGE = (1.2, 3.5)  # pixels; a point is visible however crowded, and never large

# Wide limits from a few specimens must not flatten all the rest. So the scale ends at no more than
# a multiple of the upper limit that covers most of the weight.
USUAL_SHARE, HEADROOM = 0.95, 1.5
ROUND_STEPS = (1, 2, 2.5, 5, 10)  # between grid lines, times a power of ten
N_STEPS = 5
N_STEPS_WITH_SLACK = 5.001  # so that rounding error does not force the next larger step


def scale_for(rows: pd.DataFrame, weights: Floats) -> Floats:
    """Round values from 0, for the grid lines of the charts of these rows."""
    upper = rows["upper"].to_numpy(float)
    seen = rows["estimate"].notna().to_numpy() & (weights > 0)
    if not seen.any() or not upper[seen].any():
        return np.array([0.0, 1.0])
    order = np.argsort(upper[seen])
    share = np.cumsum(weights[seen][order]) / weights[seen].sum()
    usual = upper[seen][order][np.searchsorted(share, USUAL_SHARE)]
    top = min(upper[seen].max(), HEADROOM * usual or np.inf)
    steps = np.array(ROUND_STEPS) * 10 ** np.floor(np.log10(top / N_STEPS))
    step = steps[np.argmax(steps * N_STEPS_WITH_SLACK >= top)]
    return np.asarray(step * np.arange(np.ceil(top / step) + 1))


def chart(
    rows: pd.DataFrame, place: Floats, ticks: pd.DataFrame, scale: Floats, title: str, unit: str
) -> str:
    """One figure, with each row's estimate and limits at its `place` along the axis.

    `ticks` has the place, label and year of each step along that axis.
    """
    step_width = (RIGHT - LEFT) / (ticks["place"].max() + 1)
    parts = [
        *_grid_lines(scale),
        *_axis_labels(ticks, step_width, unit),
        *_estimates(rows, place, step_width, scale),
    ]
    opening = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(title)}">'
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>{opening}{''.join(parts)}</svg></figure>"
    )


def _x_of(place: Floats, step_width: float) -> Floats:
    return np.asarray(LEFT + (place + 0.5) * step_width)


def _y_of(values: Floats, scale: Floats) -> Floats:
    """A value beyond the scale is drawn at its top."""
    return np.asarray(BOTTOM - (BOTTOM - TOP) * np.minimum(values / scale[-1], 1))


def _grid_lines(scale: Floats) -> Iterator[str]:
    for value, y in zip(scale, _y_of(scale, scale), strict=True):
        yield f'<path class="{"grid" if value else "axis"}" d="M{LEFT} {y:.1f}H{RIGHT}"/>'
        yield _text(LEFT - 6, y + 4, f"{value:,.6g}", "end")


def _axis_labels(ticks: pd.DataFrame, step_width: float, unit: str) -> Iterator[str]:
    """As many of the steps' labels as fit, and below them the years, with a line between two."""
    label_width = CHARACTER_WIDTH * ticks["label"].str.len().max() + LABEL_GAP
    steps = ticks.assign(x=_x_of(ticks["place"].to_numpy(float), step_width))
    last_labelled = -np.inf
    for x, label in zip(steps["x"], steps["label"], strict=True):
        if x - last_labelled >= label_width or not unit:
            yield f'<path class="axis" d="M{x:.1f} {BOTTOM}v4"/>'
            yield _text(x, BOTTOM + 16, label)
            last_labelled = x
    for year, x_in_year in steps.groupby("year", sort=False)["x"]:
        start, end = x_in_year.min(), x_in_year.max()
        label = f"{unit}, {year!s}" if year and end - start > ROOM_FOR_UNIT else str(year) or unit
        yield _text((start + end) / 2, BOTTOM + 33, label)
        if start > steps["x"].min():
            yield f'<path class="grid" d="M{start - step_width:.1f} {TOP}V{BOTTOM}"/>'


def _estimates(
    rows: pd.DataFrame, place: Floats, step_width: float, scale: Floats
) -> Iterator[str]:
    """A point and a line for each row. Off the scale, they become a ring and an arrow."""
    values = rows[["estimate", "lower", "upper"]].to_numpy(float)
    shown = ~np.isnan(place + values[:, 0])
    radius = np.clip(step_width / 3, *RADIUS_RANGE)
    xs, ys = _x_of(place[shown], step_width), _y_of(values[shown], scale)
    beyond = values[shown] > scale[-1]
    for x, (y, low, high), (estimate_beyond, _, upper_beyond) in zip(xs, ys, beyond, strict=True):
        arrow = "m-2.5 4l2.5-4l2.5 4" if upper_beyond else ""
        yield f'<path class="limits" d="M{x:.1f} {low:.1f}V{high:.1f}{arrow}"/>'
        hollow = ' class="beyond"' if estimate_beyond else ""
        yield f'<circle{hollow} cx="{x:.1f}" cy="{y:.1f}" r="{radius:.1f}"/>'


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
