"""Pictures of a fit: curves, coefficients and surfaces."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, quote, suggest
from poolreg._plotting import (
    COLOURS,
    Panel,
    draw_curve,
    draw_whiskers,
    literal,
    panels,
    short_dates,
)
from poolreg._typing import Floats
from poolreg.data._dates import is_date, read_dates
from poolreg.data._pooled import records_of
from poolreg.data._table import Columns, Table, as_list
from poolreg.results._maps import draw_map, near_only

if TYPE_CHECKING:
    from poolreg.results._fit import Fit

KINDS = ("curves", "coefficients", "surface")
OUTLIERS = 0.002  # the share of a variable's values that is left off at each end of an axis
CURVE_POINTS, MAP_POINTS = 200, 50  # along each axis
FEW_VALUES = 4  # a number with no more is drawn as a factor
MOST_TICKS, MOST_LABELS = 400, 30  # that stay legible, in a rug and along an axis
UNBOUNDED = (
    0.999  # an upper limit above this is that of a level without positives, and says nothing
)


class Source(Protocol):
    """Where a plot's limits come from: a fit, or its bootstrap or draws."""

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame: ...


def plot(
    fit: Fit,
    source: Source,
    ax: Any,
    variables: Columns | None,
    kind: str | None,
    alpha: float,
) -> Any:
    names = list(fit._variables) if variables is None else as_list(variables)
    for name in names:
        if name not in fit._variables:
            raise DataError(
                f"The fit has no variable {quote(name)}. {suggest(name, fit._variables)}"
            )
    if kind is not None:
        check_choice("kind", kind, KINDS)
    of_terms = [panel for panel in fit._panels() if kind in (None, panel.kind)]
    if kind == "coefficients" or not (names or of_terms):
        return _coefficients(fit, source, ax, alpha)
    frame = covariate_frame(fit)
    if kind == "surface":
        chosen = [
            panel for panel in of_terms if variables is None or set(panel.columns) == set(names)
        ]
        if not chosen:
            return _surface(fit, frame, names, variables is not None, ax)
    elif variables is None:
        drawn = {name for panel in of_terms for name in panel.columns}
        chosen = of_terms + [
            variable_panel(fit, frame, name) for name in names if name not in drawn
        ]
        chosen.sort(
            key=lambda panel: names.index(panel.columns[0]) if panel.columns else len(names)
        )
    else:
        chosen = []
        for name in names:
            of_name = [panel for panel in of_terms if panel.columns == (name,)]
            chosen += of_name or [variable_panel(fit, frame, name)]
    if variables is None and hasattr(ax, "plot"):  # one panel: the first curve
        chosen = ([panel for panel in chosen if panel.continuous] or chosen)[:1]
    return draw(chosen, source, ax, alpha)


def draw(chosen: Sequence[Panel], source: Source, ax: Any, alpha: float) -> Any:
    axes = panels(ax, len(chosen))
    for panel, each in zip(chosen, axes, strict=True):
        panel.draw(source, each, alpha)
    return axes[0] if len(axes) == 1 else np.array(axes)


def covariate_frame(fit: Fit) -> pd.DataFrame:
    table = records_of(fit.data).table
    columns = {name: table.column(name) for name in fit._variables}
    return pd.DataFrame({n: read_dates(c)[0] if is_date(c) else c for n, c in columns.items()})


def typical(frame: pd.DataFrame, varied: dict[str, Any]) -> Table:
    """Rows in which other variables stay at a middle or most common value that did occur."""
    columns = {}
    for name in frame.columns.difference(list(varied)):
        seen = frame[name].dropna()
        numeric = seen.dtype.kind in "iufmM"
        columns[name] = seen.quantile(0.5, "lower") if numeric else seen.value_counts().index[0]
    return Table(pd.DataFrame(varied).assign(**columns))


def along(values: pd.Series[Any], n: int) -> np.ndarray:
    """Evenly spaced numbers or dates. Far outliers are left off."""
    low, high = values.dropna().quantile([OUTLIERS, 1 - OUTLIERS], "nearest")
    dated = values.dtype.kind == "M"
    return pd.date_range(low, high, periods=n).to_numpy() if dated else np.linspace(low, high, n)


def _is_continuous(fit: Fit, frame: pd.DataFrame, name: str) -> bool:
    if frame[name].dtype.kind in "iufM" and frame[name].nunique() > FEW_VALUES:
        with suppress(DataError):  # numbers inside C() have no values between them
            between_values = along(frame[name], 1010)[321:322]  # at no simple fraction of the range
            fit._predict(typical(frame, {name: between_values}))
            return True
    return False


def _series(limits: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """One table of estimate, lower and upper for each infection."""
    if limits.columns.nlevels == 1:
        return [("", limits)]
    return [(literal(name), pd.DataFrame(limits[name])) for name in limits.columns.unique(0)]


def draw_band(ax: Any, x: Any, limits: pd.DataFrame, rug: Any) -> None:
    for (label, part), colour in zip(_series(limits), COLOURS, strict=False):
        draw_curve(ax, x, part, colour, label)
    draw_rug(ax, x, rug)


def draw_rug(ax: Any, x: Any, values: Any) -> None:
    ticks = np.sort(values[(values >= np.min(x)) & (values <= np.max(x))])
    ticks = ticks[:: len(ticks) // MOST_TICKS + 1]
    ax.vlines(
        ticks, 0, 0.025, "black", transform=ax.get_xaxis_transform(), alpha=0.25, linewidth=0.6
    )
    short_dates(ax.xaxis, ticks)


def variable_panel(fit: Fit, frame: pd.DataFrame, name: str) -> Panel:
    continuous = _is_continuous(fit, frame, name)
    levels = None if continuous else list(pd.factorize(frame[name], sort=True)[1])
    return Panel((name,), "curves", continuous, partial(effect, fit, frame, name, name, levels))


def effect(
    fit: Fit,
    frame: pd.DataFrame,
    name: str,
    label: str,
    levels: Sequence[object] | None,
    source: Source,
    ax: Any,
    alpha: float,
) -> None:
    """Of one column: a curve, or a point for each of its sorted values, labelled by `levels`."""
    if levels is None:
        grid = along(frame[name], CURVE_POINTS)
        limits = source._predict_interval(typical(frame, {name: grid}), alpha)
        draw_band(ax, grid, limits, frame[name].dropna().to_numpy(grid.dtype))
    else:
        values = pd.factorize(frame[name], sort=True)[1]
        limits = source._predict_interval(typical(frame, {name: values}), alpha)
        series = _series(limits)
        for k, ((infection, part), colour) in enumerate(zip(series, COLOURS, strict=False)):
            place = np.arange(len(levels)) + 0.15 * (k - (len(series) - 1) / 2)
            ends = part["lower"], part["upper"]
            draw_whiskers(ax, place, part["estimate"], ends, colour, label=infection)
        _label_levels(ax, levels)
        bounded = limits.to_numpy()[limits.to_numpy() < UNBOUNDED]
        if fit._range == (0, 1) and 0 < len(bounded) < limits.size and bounded.max() < 0.5:
            ax.set_ylim(top=1.2 * bounded.max())
    ax.set(xlabel=literal(label), ylabel=literal(fit._quantity))
    if fit._range[0] == 0:
        ax.set_ylim(bottom=0)
    if limits.columns.nlevels > 1:
        ax.legend(frameon=False)


def _label_levels(ax: Any, levels: Sequence[object]) -> None:
    every = len(levels) // MOST_LABELS + 1
    labels = [literal(level) for level in levels[::every]]
    slanted = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 30 else {}
    ax.set_xticks(range(0, len(levels), every), labels, **slanted)
    ax.set_xlim(-0.5, len(levels) - 0.5)


def _coefficients(fit: Fit, source: Source, ax: Any, alpha: float) -> Any:
    params = getattr(fit, "params", None)
    if params is None:
        raise DataError('This fit has no coefficients. Use kind="curves".')
    limits = (
        source.conf_int(alpha) if hasattr(source, "conf_int") else pd.concat([params] * 2, axis=1)
    )
    labels = pd.Index([" ".join(n) if isinstance(n, tuple) else n for n in params.index])
    shown = ~labels.str.endswith("Intercept")  # they are on another scale than effects
    shown = shown if shown.any() else ~shown
    (ax,) = panels(ax)
    place = -np.arange(shown.sum())
    ax.axvline(0, color=COLOURS[-1], linewidth=0.8)
    draw_whiskers(ax, place, params.to_numpy()[shown], limits.to_numpy()[shown].T, sideways=True)
    ax.set_yticks(place, [literal(label) for label in labels[shown]])
    ax.set(xlabel=f"estimate, with {100 * (1 - alpha):g}% interval", ylim=(place[-1] - 0.6, 0.6))
    return ax


def map_layers(
    fit: Fit,
    frame: pd.DataFrame,
    grid: Sequence[np.ndarray],
    points: pd.DataFrame,
    setting: dict[str, Any] | None = None,
    equal_scales: bool = False,
) -> list[Floats]:
    """For each infection: predictions on a grid of two columns, blank far from the `points`."""
    varied = (setting or {}) | dict(zip(map(str, points), map(np.ravel, grid), strict=True))
    values = fit._predict(typical(frame, varied)).reshape(*grid[0].shape, -1)
    return [near_only(layer, grid, points, equal_scales) for layer in np.moveaxis(values, 2, 0)]


def _surface(fit: Fit, frame: pd.DataFrame, names: list[str], named: bool, ax: Any) -> Any:
    continuous = [name for name in names if _is_continuous(fit, frame, name)]
    if len(continuous) < 2 or (named and len(names) != 2):
        raise DataError('A surface needs two continuous variables, as in variables=["x", "y"].')
    points = frame[continuous[:2]].dropna()
    grid = np.meshgrid(*(along(points[name], MAP_POINTS) for name in points))
    layers, infections = map_layers(fit, frame, grid, points), records_of(fit.data).infections
    axes = panels(ax, 1 if hasattr(ax, "plot") else len(layers))
    for each, layer, infection in zip(axes, layers, infections, strict=False):
        label = f"{fit._quantity} of {infection}" if len(layers) > 1 else fit._quantity
        draw_map(each, grid, layer, points, label)
    return axes[0] if len(axes) == 1 else np.array(axes)


def plot_strata(table: pd.DataFrame, by: list[str], quantity: str) -> Any:
    """A table such as that of `prevalence`, a stratum at each step along the axis."""
    (ax,) = panels(None)
    place = np.arange(len(table))
    finite = table["upper"][np.isfinite(table["upper"])]  # a ratio may have no upper limit
    limits = table["lower"], table["upper"].clip(upper=2 * finite.max())
    draw_whiskers(ax, place, table["estimate"], limits, markersize=5 if len(table) < 40 else 2)
    labels = [", ".join(map(str, key)) for key in table[by].to_numpy(object)] if by else ["all"]
    _label_levels(ax, labels)
    ax.set(xlabel=literal(", ".join(by)), ylabel=quantity.lower())
    if (table["lower"] >= 0).all():
        ax.set_ylim(bottom=0)
    return ax
