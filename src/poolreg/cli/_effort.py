"""The vector index for the commands, whose --where must not lose the nights of absent species."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import poolreg as pr
from poolreg._errors import DataError, quote, warn
from poolreg.cli._input import Input, with_dates
from poolreg.cli._where import matching
from poolreg.data._clusters import within
from poolreg.data._dates import DateCall, with_by
from poolreg.data._keys import group_rows
from poolreg.data._table import Table


def index_of(found: Input, options: argparse.Namespace, by: list[str]) -> pd.DataFrame:
    counted: dict[str, Any]
    if options.effort:
        counted = {"effort": _read_effort(found, options)}
    elif found.where:
        counted = {"effort": _nights_kept(found, options, by)}
    else:
        counted = {"trap_night": options.trap_night}
    return pr.vector_index(
        found.data, species=options.species, by=by, alpha=options.alpha, **counted
    )


def _source(entry: str, table: Table) -> str:
    """The column that an entry is made from."""
    call = None if entry in table.frame else DateCall.parse(entry)
    return call.column if call else entry


def _nights_kept(found: Input, options: argparse.Namespace, by: list[str]) -> pd.DataFrame:
    """A row for each. A condition on part of a night's catch, such as its sex, keeps the night."""
    outer = [name for name in by if name != options.species]
    table = with_by(found.whole, [*options.trap_night, *outer])
    night = table.groups(options.trap_night).codes
    unit = group_rows(Table(table.frame.assign(**{"<night>": night})), [*outer, "<night>"]).of_row
    on_nights = {}
    for name, values in found.where.items():
        codes = with_by(table, [name]).levels(name)[0]
        one_a_night = within(unit[codes >= 0], codes[codes >= 0])
        if name != options.species and (one_a_night or _source(name, found.whole) != name):
            on_nights[name] = values
    kept = matching(table, on_nights)
    for name in options.trap_night:
        table.refuse(name, kept & (table.keys(name)[0] < 0), "Every row needs its trap-night.")
    rows = np.flatnonzero(kept)[np.unique(unit[kept], return_index=True)[1]]
    columns = list(dict.fromkeys(_source(name, found.whole) for name in outer))
    return table.frame[columns].take(rows).assign(**{"<night>": unit[rows]}, trap_nights=1)


def _read_effort(found: Input, options: argparse.Namespace) -> pd.DataFrame:
    try:
        try:
            frame = pr.read_table(options.effort)
        except DataError:  # it may need the options that the records needed
            marks = {name: getattr(options, name) for name in ("encoding", "separator", "decimal")}
            frame = pr.read_table(options.effort, **marks)
        table = with_dates(Table.read(frame), options, found.where, found.dayfirst)[0]
    except DataError as error:
        raise DataError(f"{options.effort}: {error}") from None
    frame, where = table.frame, dict(found.where)
    kind = options.species if options.species in frame else "species"
    if (wanted := where.pop(options.species, None)) and {kind, "caught"} <= set(frame):
        frame = frame.assign(caught=frame["caught"].where(matching(table, {kind: wanted})))
    for name in [name for name in where if _source(name, table) not in frame]:
        del where[name]
        warn(
            f"{options.effort} has no column {quote(_source(name, table))}, so --where left out "
            "none of its trap-nights. It must list only those of the rows that were kept."
        )
    return frame[matching(table, where)]
