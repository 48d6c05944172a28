"""The price in sensitivity of saving tests."""

from typing import Any

import pandas as pd

from poolreg._errors import DataError
from poolreg._plotting import COLOURS, panels


def plot(candidates: pd.DataFrame, ax: Any = None) -> Any:
    """Draw tests against sensitivity, with a colour for each kind of protocol.

    Parameters
    ----------
    candidates : DataFrame
        From `best`, or some of its rows.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> pr.planning.plot(pr.planning.best(0.02, assay=pr.Assay(0.95, 0.99))).get_ylabel()
    'Tests per person'
    """
    needed = {"protocol", "stages", "sensitivity", "tests_per_person"}
    if not needed <= set(getattr(candidates, "columns", ())):
        raise DataError("candidates must be a table from pr.planning.best.")
    (ax,) = panels(ax)
    names = candidates.protocol.map(lambda protocol: type(protocol).__name__)
    kinds = names.where(names != "Hierarchical", candidates.stages.astype(str) + " stages")
    for colour, (kind, rows) in zip(COLOURS, candidates.groupby(kinds), strict=False):
        ax.scatter(rows.sensitivity, rows.tests_per_person, s=12, color=colour, label=kind)
    ax.set(xlabel="Sensitivity", ylabel="Tests per person")
    ax.legend(frameon=False)
    return ax
