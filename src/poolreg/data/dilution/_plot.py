"""A dilution assay's accuracy against pool size."""

from typing import Any

import pandas as pd

from poolreg._plotting import COLOURS, panels


def plot_accuracy(table: pd.DataFrame, ax: Any) -> Any:
    (ax,) = panels(ax)
    ax.plot(table.index, table["specificity"], "--", color=COLOURS[-1], label="specificity")
    for count, colour in zip((1, 2, 3), COLOURS, strict=False):
        label = f"sensitivity, {count} positive{'s' * (count > 1)}"
        ax.plot(table.index, table[f"sensitivity_{count}"], ".-", color=colour, label=label)
    ax.set(xlabel="pool size", ylabel="probability of a right result", ylim=(-0.02, 1.02))
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax
