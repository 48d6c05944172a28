"""A picture of each smooth, with the other terms at typical values."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from poolreg._plotting import COLOURS, Panel, draw_curve, literal
from poolreg._typing import Bools, Floats
from poolreg.data._dates import DATE_FUNCTIONS, days
from poolreg.data._pooled import records_of
from poolreg.results._fit import Fit
from poolreg.results._maps import draw_map
from poolreg.results._plots import (
    CURVE_POINTS,
    UNBOUNDED,
    Source,
    along,
    covariate_frame,
    draw_rug,
    effect,
    map_layers,
    typical,
)
from poolreg.terms._formula import Formula, given
from poolreg.terms._names import names_in
from poolreg.terms._syntax import Code
from poolreg.terms._values import Numbers
from poolreg.terms.smooth._term import SmoothTerm

MAX_MAPS = 12  # of one term
MOST_IN_LEGEND = 21  # three columns of curves
SHOWN_QUANTILES = [0.1, 0.5, 0.9]  # of a number that multiplies a smooth


class TermPanels:
    """An expression that its column cannot stand for, such as year(date), is set by `given`."""

    def __init__(self, fit: Fit, formula: Formula) -> None:
        self._fit, self._formula, self._frame = fit, formula, covariate_frame(fit)
        self._values = formula.values(records_of(fit.data).table)
        self._names: dict[Code, str] = {}  # of the column that sets each
        smooth = {code for call in formula.smooths for code in call.codes}
        curves = {call.covariates[0] for call in formula.smooths if len(call.covariates) == 1}
        for code, value in self._values.items():
            columns = formula.expressions[code].columns
            dated = any(called and name in DATE_FUNCTIONS for name, called in names_in(code))
            if columns == (code.label.strip("`"),) or (
                code in curves and len(columns) == 1 and not dated
            ):
                self._names[code] = columns[0]
            elif (dated or code in smooth) and not (
                isinstance(value, Numbers) and value.columns[1:]
            ):
                self._names[code] = given(code)
                column = value.columns[0] if isinstance(value, Numbers) else pd.Categorical(value)
                self._frame[given(code)] = column

    def all(self) -> list[Panel]:
        panels = []
        for code in dict.fromkeys(code for term in self._formula.written for code in term.factors):
            if self._names.get(code) == given(code):
                factor = self._formula.factors.get(code)
                seen = np.unique(self._frame[given(code)])
                levels = list(factor.levels[seen]) if factor else None
                draw = partial(effect, self._fit, self._frame, given(code), code.label, levels)
                panels.append(Panel(self._columns([code]), "curves", not factor, draw))
        for term in self._formula.curves:
            columns = self._columns(term.call.covariates)
            if len(term.call.covariates) == 1:
                panels.append(Panel(columns, "curves", True, partial(self._curves, term)))
            else:
                count = min(len(self._groups(term)), MAX_MAPS)
                maps = (partial(self._map, term, k) for k in range(count))
                panels += [Panel(columns, "surface", True, draw) for draw in maps]
        return panels

    def _columns(self, codes: Iterable[Code]) -> tuple[str, ...]:
        expressions = self._formula.expressions
        return tuple(dict.fromkeys(name for code in codes for name in expressions[code].columns))

    def _groups(self, term: SmoothTerm) -> list[tuple[str, Bools, dict[str, Any]]]:
        """For each level, or for a few values of a number: a label, its rows and what sets it."""
        by, frame = term.call.by, self._frame
        everyone = np.ones(len(frame), bool)
        if by is None:
            return [("", everyone, {})]
        if term.levels is None:
            values = frame[self._names[by]]
            few = values.nunique() <= len(SHOWN_QUANTILES)
            shown = np.unique(values if few else values.quantile(SHOWN_QUANTILES, "nearest"))
            labels = [f"{v:.3g}" if shown.dtype.kind == "f" else str(v) for v in shown]
            return [(a, everyone, {self._names[by]: v}) for a, v in zip(labels, shown, strict=True)]
        groups, codes = [], np.asarray(self._values[by])
        for k, level in enumerate(term.levels):
            # Whatever is the same throughout a level, such as its own term, goes with it.
            rows = frame[codes == k]
            setting = {name: rows[name].iloc[0] for name in frame if rows[name].nunique() == 1}
            groups.append((str(level), codes == k, {str(n): v for n, v in setting.items()}))
        return groups

    def _curves(self, term: SmoothTerm, source: Source, ax: Any, alpha: float) -> None:
        """Many curves go without their bands, and a band may run off the top."""
        code, groups = term.call.covariates[0], self._groups(term)
        name, top, few = self._names[code], [], len(groups) <= len(COLOURS)
        colours = COLOURS if few else _spectrum(len(groups))
        for (label, rows, setting), colour in zip(groups, colours, strict=False):
            x, varied = self._along(term, self._frame[name][rows])
            limits = source._predict_interval(typical(self._frame, setting | varied), alpha)
            estimate, _, upper = limits.to_numpy().T
            draw_curve(ax, x, limits, colour, literal(label), band=few and upper.min() < UNBOUNDED)
            top.append((estimate.max(), upper.max() if few else estimate.max()))
        whole, (curves, bands) = self._along(term, self._frame[name])[0], np.max(top, axis=0)
        draw_rug(ax, whole, self._frame[name].to_numpy(whole.dtype))
        ax.set(xlabel=literal(code.label if name == given(code) else name), ylabel="prevalence")
        ax.set_ylim(0, 1.05 * min(bands, 4 * curves))
        if term.call.by and len(groups) <= MOST_IN_LEGEND:
            title = literal(term.call.by.label)
            ax.legend(title=title, frameon=False, fontsize="small", ncols=len(groups) // 8 + 1)

    def _along(
        self, term: SmoothTerm, values: "pd.Series[Any]"
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Points, and the columns that set them. A trend and its season are drawn apart."""
        (code,), (period,), x = term.call.covariates, term.call.periods, along(values, CURVE_POINTS)
        sharing = [
            c.periods[0] for c in self._formula.smooths if c.covariates[0].label == code.label
        ]
        if (
            len(sharing) < 2
            or not any(sharing)
            or str(values.name) not in (code.label.strip("`"), given(code))
        ):
            return x, {str(values.name): x}
        numbers = days(pd.Series(x)) if x.dtype.kind == "M" else x
        share = min(period / np.ptp(numbers), 1) if period else 1
        return x[0] + (x - x[0]) * share, {
            given(term.call): numbers[0] + (numbers - numbers[0]) * share
        }

    def _map(self, term: SmoothTerm, k: int, source: Source, ax: Any, alpha: float) -> None:
        """A term's maps share their axes and colours."""
        from matplotlib.ticker import MaxNLocator

        codes, equal = term.call.covariates, term.call.kind.is_map
        points, groups = self._frame[[self._names[code] for code in codes]], self._groups(term)
        grid = np.meshgrid(*(_padded(points[name], equal) for name in points))
        layers: list[Floats] = []
        for _, rows, setting in groups[:MAX_MAPS]:
            layers += map_layers(self._fit, self._frame, grid, points[rows], setting, equal)
        levels = np.asarray(MaxNLocator(12).tick_values(np.nanmin(layers), np.nanmax(layers)))
        named = points[groups[k][1]].set_axis([code.label for code in codes], axis=1)
        draw_map(ax, grid, layers[k], named, "prevalence", levels)
        if term.call.by:
            ax.set_title(literal(f"{term.call.by.label}: {groups[k][0]}"), size="medium")
        if equal:
            ax.set_aspect("equal")


def _padded(values: "pd.Series[Any]", margin: bool) -> np.ndarray:
    """A map reaches a little beyond its points."""
    grid = along(values, 80)
    return np.asarray(grid + margin * np.linspace(-0.05, 0.05, 80) * (grid[-1] - grid[0]))


def _spectrum(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.95, count))
