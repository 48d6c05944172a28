"""The columns of dates that the options name."""

import argparse
import re

from poolreg._errors import DataError, quote, row_error, warn
from poolreg.cli._files import say
from poolreg.cli._where import Where
from poolreg.data._dates import (
    DATE_FUNCTIONS,
    by_day,
    date_call,
    holds_dates,
    like_serials,
    read_dates,
)
from poolreg.data._table import Table


def with_dates(
    table: Table, options: argparse.Namespace, where: Where, dayfirst: bool | None
) -> tuple[Table, bool | None]:
    """Read as dates those of --dates and of date functions, and labels that plainly are dates.

    Also gives the order of day and month. A date that is a label counts by its day.
    """
    given = vars(options)
    shown = [*given.get("by", ()), given.get("group")]
    labels = [*shown, *(given.get("trap_night") or ())]
    entries = [*labels, *where, *re.findall(r"\w+\([^()]*\)", given.get("formula", ""))]
    orders: dict[str, bool | None] = dict.fromkeys(n for n in options.dates if n in table.frame)
    for call in filter(None, (date_call(entry, table) for entry in entries)):
        if call.function in DATE_FUNCTIONS and call.column in table.frame:
            orders[call.column] = call.dayfirst
    dates, found = {}, dayfirst
    for name, own in orders.items():
        column = table.column(name)
        try:
            dates[name], order = read_dates(column, dayfirst if own is None else own, table)
        except DataError as error:  # since it was given the table, it names the row at fault
            raise row_error(str(error)) from None
        found = order if found is None else found
    for name in [name for name in table.frame.columns if name in entries and name not in dates]:
        if holds_dates(table.column(name)):
            try:
                dates[name], order = read_dates(table.column(name), dayfirst, table)
                found = order if found is None else found
            except DataError as error:
                if name in shown:
                    warn(f"{error} Until then its values are labels, and not in order of time.")
        elif name in shown and like_serials(table.column(name)):
            say("note", f"If the numbers in {quote(name)} are Excel's dates, name it in --dates.")
    table = Table(table.frame.assign(**dates), table.source_rows)
    for name in dict.fromkeys(filter(None, labels)):
        if (daily := by_day(table, [name])) is not table:
            say("note", f"Times of day in {quote(name)} were ignored.")
            table = daily
    return table, found
