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
    """The table with its columns of dates read, and the order of day and month.

    Those are the columns in --dates or in a date function, and any others that the options name and
    that plainly hold dates. A date that labels a stratum or a trap-night loses its time of day.
    """
    settings = vars(options)
    shown = [*settings.get("by", ()), settings.get("group")]
    labels = [*shown, *(settings.get("trap_night") or ())]
    entries = [*labels, *where, *re.findall(r"\w+\([^()]*\)", settings.get("formula", ""))]
    orders: dict[str, bool | None] = dict.fromkeys(n for n in options.dates if n in table.frame)
    for call in filter(None, (date_call(entry, table) for entry in entries)):
        if call.function in DATE_FUNCTIONS and call.column in table.frame:
            orders[call.column] = call.dayfirst
    dates = {}
    first_order = dayfirst
    for name, stated_order in orders.items():
        column = table.column(name)
        try:
            dates[name], order = read_dates(
                column, dayfirst if stated_order is None else stated_order, table
            )
        except DataError as error:  # since it was given the table, it names the row at fault
            raise row_error(str(error)) from None
        first_order = order if first_order is None else first_order
    for name in [name for name in table.frame.columns if name in entries and name not in dates]:
        if holds_dates(table.column(name)):
            try:
                dates[name], order = read_dates(table.column(name), dayfirst, table)
                first_order = order if first_order is None else first_order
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
    return table, first_order
