"""Matplotlib, which is optional, and the look that all figures share."""

from collections.abc import Callable
from typing import Any, NamedTuple

COLOURS = ("#1f6f8b", "#d1603d", "#5b8c5a", "#7b5ea7", "#b08900", "#777777")


class Panel(NamedTuple):
    """One part of a fit's picture."""

    columns: tuple[str, ...]  # that it shows
    kind: str
    continuous: bool
    draw: Callable[[Any, Any, float], None]  # from a fit or its replicates, axes, and an alpha


def panels(ax: Any, count: int = 1) -> list[Any]:
    """The axes given, or those of a new figure."""
    if ax is not None:
        axes = list(getattr(ax, "flat", ax if isinstance(ax, list | tuple) else [ax]))
        if len(axes) < count:
            raise ValueError(
                f"This plot has {count} panels. Give as many axes, or choose one term."
            )
        return axes[:count]
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: install poolreg's 'plot' extra.") from None
    columns = min(count, 3)
    rows = -(-count // columns)
    size = (6.4, 4) if count == 1 else (4 * columns, 3.2 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def draw_whiskers(
    ax: Any,
    place: Any,
    estimate: Any,
    limits: Any,
    colour: str = COLOURS[0],
    *,
    sideways: bool = False,
    linewidth: float | None = None,
    **of_dots: Any,
) -> None:
    """A dot for each estimate, on a line between its two limits."""
    (ax.hlines if sideways else ax.vlines)(place, *limits, colour, linewidth=linewidth)
    ax.plot(*((estimate, place) if sideways else (place, estimate)), "o", color=colour, **of_dots)


def draw_curve(ax: Any, x: Any, limits: Any, colour: Any, label: str, band: bool = True) -> None:
    """From a table of estimate, lower and upper."""
    if band:
        ax.fill_between(x, limits["lower"], limits["upper"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, limits["estimate"], color=colour, label=label)


def literal(text: object) -> str:
    """A user's text, which matplotlib would read as mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def short_dates(axis: Any, values: Any) -> None:
    if values.dtype.kind == "M":
        from matplotlib import dates

        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
