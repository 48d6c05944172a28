"""Pictures of a fit: curves, coefficients and surfaces."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, quote, suggest
from poolreg._plotting import COLOURS, literal, panels
from poolreg._typing import Floats
from poolreg.data._pooled import records_of
from poolreg.data._table import Columns, Table, as_list
from poolreg.results._predictor import Predictor

KINDS = ("curves", "coefficients", "surface")


class Limits(Protocol):
    """A fit, or its bootstrap."""

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame: ...


def plot(
    fit: Predictor,
    source: Limits,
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
    kind = kind or ("curves" if names else "coefficients")
    check_choice("kind", kind, KINDS)
    if kind == "coefficients" or not names:
        return _coefficients(fit, source, ax, alpha)
    table = records_of(fit.data).table
    frame = pd.DataFrame({name: table.column(name) for name in fit._variables})
    continuous = [name for name in names if _grid(fit, frame, name, 2) is not None]
    if kind == "surface":
        if len(continuous) < 2 or (variables is not None and len(names) != 2):
            raise DataError('A surface needs two continuous variables, as in variables=["x", "y"].')
        return _surface(fit, frame, continuous[:2], ax)
    if variables is None and hasattr(ax, "plot"):  # one panel: the first curve
        names = (continuous or names)[:1]
    axes = panels(ax, len(names))
    for name, each in zip(names, axes, strict=True):
        _effect(fit, source, frame, name, each, alpha)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _typical(frame: pd.DataFrame, varied: dict[str, Any]) -> Table:
    """Rows in which other variables stay at a middle or most common value that did occur."""
    columns = {}
    for name in frame.columns.difference(list(varied)):
        seen = frame[name].dropna()
        numeric = seen.dtype.kind in "iufmM"
        columns[name] = seen.quantile(0.5, "lower") if numeric else seen.value_counts().index[0]
    return Table(pd.DataFrame(varied).assign(**columns))


def _grid(fit: Predictor, frame: pd.DataFrame, name: str, n: int) -> Floats | None:
    """Points along a variable, or None if it has levels. Far outliers are left off."""
    values = frame[name].dropna()
    if values.dtype.kind not in "iuf" or values.nunique() <= 4:
        return None
    x = values.to_numpy(float)
    low, high = np.quantile(x, [0.002, 0.998], method="nearest")
    with suppress(DataError):  # numbers inside C() have no values between them
        fit._predict(_typical(frame, {name: [low + (high - low) / np.pi]}))
        return np.linspace(low, high, n)
    return None


def _series(limits: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """One table of estimate, lower and upper for each infection."""
    if limits.columns.nlevels == 1:
        return [("", limits)]
    return [(literal(name), pd.DataFrame(limits[name])) for name in limits.columns.unique(0)]


def draw_band(ax: Any, x: Any, limits: pd.DataFrame, rug: Any) -> None:
    for (label, part), colour in zip(_series(limits), COLOURS, strict=False):
        ax.fill_between(x, part["lower"], part["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(x, part["estimate"], color=colour, label=label)
    ticks = np.sort(rug[(rug >= np.min(x)) & (rug <= np.max(x))])
    ticks = ticks[:: len(ticks) // 400 + 1]
    ax.vlines(
        ticks, 0, 0.025, "black", transform=ax.get_xaxis_transform(), alpha=0.25, linewidth=0.6
    )


def _effect(
    fit: Predictor, source: Limits, frame: pd.DataFrame, name: str, ax: Any, alpha: float
) -> None:
    grid = _grid(fit, frame, name, 200)
    if grid is not None:
        limits = source._predict_interval(_typical(frame, {name: grid}), alpha)
        draw_band(ax, grid, limits, frame[name].dropna().to_numpy(float))
    else:
        levels = pd.factorize(frame[name], sort=True)[1]
        limits = source._predict_interval(_typical(frame, {name: levels}), alpha)
        series = _series(limits)
        for k, ((label, part), colour) in enumerate(zip(series, COLOURS, strict=False)):
            place = np.arange(len(levels)) + 0.15 * (k - (len(series) - 1) / 2)
            ax.vlines(place, part["lower"], part["upper"], colour)
            ax.plot(place, part["estimate"], "o", color=colour, label=label)
        _label_levels(ax, list(levels))
    ax.set(xlabel=literal(name), ylabel=literal(fit._quantity))
    if fit._range[0] == 0:
        ax.set_ylim(bottom=0)
    if limits.columns.nlevels > 1:
        ax.legend(frameon=False)


def _label_levels(ax: Any, levels: Sequence[object]) -> None:
    every = len(levels) // 30 + 1
    labels = [literal(level) for level in levels[::every]]
    slanted = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 30 else {}
    ax.set_xticks(range(0, len(levels), every), labels, **slanted)
    ax.set_xlim(-0.5, len(levels) - 0.5)


def _coefficients(fit: Predictor, source: Limits, ax: Any, alpha: float) -> Any:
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
    ax.hlines(place, *limits.to_numpy()[shown].T, COLOURS[0])
    ax.plot(params.to_numpy()[shown], place, "o", color=COLOURS[0])
    ax.set_yticks(place, [literal(label) for label in labels[shown]])
    ax.set(xlabel=f"estimate, with {100 * (1 - alpha):g}% interval", ylim=(place[-1] - 0.6, 0.6))
    return ax


def _surface(fit: Predictor, frame: pd.DataFrame, names: list[str], ax: Any) -> Any:
    across, up = np.meshgrid(*(np.asarray(_grid(fit, frame, name, 50)) for name in names))
    values = fit._predict(
        _typical(frame, dict(zip(names, [across.ravel(), up.ravel()], strict=True)))
    )
    layers = values.reshape(*across.shape, -1)
    axes = panels(ax, 1 if hasattr(ax, "plot") else layers.shape[2])
    seen = frame[names].iloc[:: len(frame) // 1000 + 1].to_numpy(float, na_value=np.nan)
    infections = records_of(fit.data).infections
    for k, each in enumerate(axes):
        filled = each.contourf(across, up, layers[:, :, k], levels=12, cmap="YlGnBu")
        label = fit._quantity + f" of {infections[k]}" * (layers.shape[2] > 1)
        each.figure.colorbar(filled, ax=each, label=literal(label))
        each.plot(*seen.T, ".", color="black", alpha=0.2, markersize=2)
        each.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
        each.set(xlim=across[0, [0, -1]], ylim=up[[0, -1], 0])
    return axes[0] if len(axes) == 1 else np.array(axes)


def plot_strata(table: pd.DataFrame, by: list[str], quantity: str) -> Any:
    """A table such as that of `prevalence`, a stratum at each step along the axis."""
    (ax,) = panels(None)
    place = np.arange(len(table))
    finite = table["upper"][np.isfinite(table["upper"])]  # a ratio may have no upper limit
    ax.vlines(place, table["lower"], table["upper"].clip(upper=2 * finite.max()), COLOURS[0])
    ax.plot(place, table["estimate"], "o", color=COLOURS[0], markersize=5 if len(table) < 40 else 2)
    labels = [", ".join(map(str, key)) for key in table[by].to_numpy(object)] if by else ["all"]
    _label_levels(ax, labels)
    ax.set(xlabel=literal(", ".join(by)), ylabel=quantity.lower())
    if (table["lower"] >= 0).all():
        ax.set_ylim(bottom=0)
    return ax
