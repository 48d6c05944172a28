"""A report's charts, as inline SVG: estimates and limits along one axis."""

from html import escape

import numpy as np
import pandas as pd

from poolreg._typing import Floats

WIDTH, HEIGHT = 760, 178
LEFT, RIGHT, TOP, BOTTOM = 48, 752, 12, 140


def scale_for(rows: pd.DataFrame, weights: Floats) -> Floats:
    """Round values from 0. Wide limits from a few specimens do not flatten all the rest."""
    upper, seen = rows["upper"].to_numpy(float), rows["estimate"].notna().to_numpy() & (weights > 0)
    if not seen.any() or not upper[seen].any():
        return np.array([0.0, 1.0])
    order = np.argsort(upper[seen])
    share = np.cumsum(weights[seen][order]) / weights[seen].sum()
    usual = upper[seen][order][np.searchsorted(share, 0.95)]
    top = min(upper[seen].max(), 1.5 * usual or np.inf)
    steps = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(top / 5))
    step = steps[np.argmax(steps * 5.001 >= top)]
    return np.asarray(step * np.arange(np.ceil(top / step) + 1))


def chart(
    rows: pd.DataFrame, place: Floats, ticks: pd.DataFrame, scale: Floats, title: str, unit: str
) -> str:
    """`ticks` has the place, label and year of each step along the axis."""
    pitch = (RIGHT - LEFT) / (ticks["place"].max() + 1)

    def across(at: Floats) -> Floats:
        return np.asarray(LEFT + (at + 0.5) * pitch)

    def up(values: Floats) -> Floats:
        return np.asarray(BOTTOM - (BOTTOM - TOP) * np.minimum(values / scale[-1], 1))

    parts = []
    for value, y in zip(scale, up(scale), strict=True):
        parts.append(f'<path class="{"grid" if value else "axis"}" d="M{LEFT} {y:.1f}H{RIGHT}"/>')
        parts.append(_text(LEFT - 6, y + 4, f"{value:,.6g}", "end"))
    room, last = 6.5 * ticks["label"].str.len().max() + 10, -np.inf
    steps = ticks.assign(x=across(ticks["place"].to_numpy(float)))
    for x, label in zip(steps["x"], steps["label"], strict=True):
        if x - last >= room or not unit:
            parts.append(f'<path class="axis" d="M{x:.1f} {BOTTOM}v4"/>')
            parts.append(_text(last := x, BOTTOM + 16, label))
    for year, own in steps.groupby("year", sort=False)["x"]:
        label = f"{unit}, {year!s}" if year and np.ptp(own) > 110 else str(year) or unit
        parts.append(_text((own.min() + own.max()) / 2, BOTTOM + 33, label))
        if own.min() > steps["x"].min():
            parts.append(f'<path class="grid" d="M{own.min() - pitch:.1f} {TOP}V{BOTTOM}"/>')

    values = rows[["estimate", "lower", "upper"]].to_numpy(float)
    shown = ~np.isnan(place + values[:, 0])
    radius, beyond = np.clip(pitch / 3, 1.2, 3.5), values[shown] > scale[-1]
    for x, (y, low, high), out in zip(across(place[shown]), up(values[shown]), beyond, strict=True):
        arrow = "m-2.5 4l2.5-4l2.5 4" if out[2] else ""
        parts.append(f'<path class="limits" d="M{x:.1f} {low:.1f}V{high:.1f}{arrow}"/>')
        hollow = ' class="beyond"' if out[0] else ""
        parts.append(f'<circle{hollow} cx="{x:.1f}" cy="{y:.1f}" r="{radius:.1f}"/>')
    opening = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(title)}">'
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>{opening}{''.join(parts)}</svg></figure>"
    )


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
