"""Matplotlib, which is optional, and the look that all figures share."""

from typing import Any

COLOURS = ("#1f6f8b", "#d1603d", "#5b8c5a", "#7b5ea7", "#b08900", "#777777")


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


def literal(text: object) -> str:
    """A user's text, which matplotlib would read as mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def short_dates(axis: Any, values: Any) -> None:
    if values.dtype.kind == "M":
        from matplotlib import dates

        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
