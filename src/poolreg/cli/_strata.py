"""What the commands that give a row for each stratum share."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from poolreg.cli._files import as_records, plain_dates
from poolreg.cli._output import Answer
from poolreg.cli._records import SEVERAL

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_ALPHA = 0.05  # as in the library
ONE_PREVALENCE = (
    "Each estimate assumes one prevalence for all the specimens behind it. If sites, weeks or "
    "species differ much, it is below their mean and its limits are too narrow."
)


def add_alpha(add: Callable[..., object]) -> None:
    add("--alpha", type=float, default=DEFAULT_ALPHA, help="0.05 for 95%% intervals")


def add_strata(add: Callable[..., object], *, per: bool = True) -> None:
    add("--by", **SEVERAL, default=[], help='strata: columns, or such as "epiweek(Collected)"')
    add_alpha(add)
    if per:
        add("--per", type=float, default=1, help="1000 for rates per 1,000")


def labels_of(table: pd.DataFrame) -> list[str]:
    """The columns that say which row it is."""
    return list(table.columns[: list(table.columns).index("estimate")])


def number(value: float) -> str:
    return f"{value:,.10g}"


def answer_with(
    table: pd.DataFrame, title: str, facts: dict[str, str], settings: dict[str, Any], assumed: str
) -> Answer:
    """The answer for a table with a row for each stratum.

    `assumed` is a note on what the estimates take for granted, or empty.
    """
    from poolreg.results._plots import plot_strata
    from poolreg.results._summary import Summary

    methods = {name: table.attrs[name] for name in ("method", "interval")}
    note = " ".join(filter(None, [table.attrs.get("note"), assumed]))
    notes = [*filter(None, [note]), *table.attrs.get("warnings", [])]
    labels = labels_of(table)
    table = plain_dates(table)
    shown = table.set_index(labels) if labels else table.set_axis(["all"])
    if settings.get("per", 1) != 1:
        title += f", per {number(settings['per'])}"
    summary = Summary(title, facts | methods, {"": shown}, notes)
    content = methods | settings | {"strata": as_records(table)}
    return Answer(summary, table, content, lambda: plot_strata(table, labels, title), note)
