"""The vector index for the commands, whose --where must not lose the nights of absent species."""

import argparse

import numpy as np
import pandas as pd

import poolreg as pr
from poolreg._errors import DataError, listing, quietly, quote, warn
from poolreg.cli._input import Input
from poolreg.cli._labels import with_dates
from poolreg.cli._where import matching
from poolreg.data._dates import by_day, source_of, with_by
from poolreg.data._keys import group_rows, names_in
from poolreg.data._pooled import records_of
from poolreg.data._table import Table
from poolreg.likelihood.prevalence._effort import check_one_date, count_effort, find_nights
from poolreg.likelihood.prevalence._effort_table import read_effort
from poolreg.likelihood.prevalence._vector_index import index_with


def index_of(inputs: Input, options: argparse.Namespace, by: list[str]) -> pd.DataFrame:
    records, species, by, note = records_of(inputs.data), options.species, names_in(by), ""
    for name in species, *options.catch:
        inputs.whole.column(name)
    outer = [name for name in by if name != species]
    if options.effort:
        counted = read_effort(records, outer, species, _read_effort(inputs, options), inputs.whole)
    elif inputs.where:
        nights, note, warnings = _nights_kept(inputs, options, outer)
        counted = read_effort(records, outer, species, nights, inputs.whole)
        counted.periods.warnings.extend(warnings)
    else:
        counted = count_effort(records, outer, species, options.trap_night)
    table = index_with(inputs.data, counted, by, species, options.alpha)
    table.attrs["note"] += note
    return table


def _nights_kept(
    inputs: Input, options: argparse.Namespace, outer: list[str]
) -> tuple[pd.DataFrame, str, list[str]]:
    """A row for each, a note and any warnings.

    Conditions select whole nights, but for those on the catch.
    """
    columns, species = names_in(options.trap_night), options.species
    where = {n: values for n, values in inputs.where.items() if n not in (species, *options.catch)}
    table = with_by(by_day(inputs.whole, columns), [*columns, *where])
    night, some = table.groups(columns).codes, table.levels(species)[0] >= 0
    met = {name: matching(table, {name: values}) for name, values in where.items()}
    gaps = {name: table.levels(name)[0] < 0 for name in where if name not in columns}
    kept, possible = np.ones((2, len(table)), bool)
    for name in where:
        kept, possible = kept & met[name], possible & (met[name] | gaps.get(name, False))
    for name, gap in gaps.items():
        unknown = possible & ~met[name] & ~some & (night >= 0) & ~np.isin(night, night[~gap])
        advice = (
            "So --where cannot tell whether that empty trap counts. Fill it in or, if it describes "
            "the catch, as sex does, name it in --catch."
        )
        table.refuse(name, unknown, advice)

    near = np.flatnonzero(kept | (np.isin(night, night[kept]) & (night >= 0)))
    rows, kept = inputs.whole.take(near), kept[near]
    with quietly():
        unit = find_nights(rows, outer, species, columns, some[near])[1]
        total = len(group_rows(table, names_in([*columns, *outer])).frame)
    for name in where:
        split = np.isin(unit, unit[kept]) & ~met[name][near]
        advice = (
            "So --where would keep only part of that trap-night. If the column's values are "
            "different nights, add it to --trap-night. If it describes the catch, as sex does, "
            "name it in --catch. Otherwise correct the row."
        )
        table.take(near).refuse(name, split, advice)
    first = np.flatnonzero(kept)[np.unique(unit[kept], return_index=True)[1]]
    sources = names_in([source_of(name, rows) for name in outer])
    nights = rows.frame[sources].take(first).assign(**{"<night>": unit[first]}, trap_nights=1)
    chosen = f"by {listing(list(where))}" if where else "as its conditions are on the catch"
    note = f" --where kept {len(nights):,} of {total:,} trap-nights, {chosen}."
    return nights, note, check_one_date(rows, [*columns, *outer], unit)


def _read_effort(inputs: Input, options: argparse.Namespace) -> pd.DataFrame:
    try:
        try:
            frame = pr.read_table(options.effort)
        except DataError:  # it may need the options that the records needed
            marks = {name: getattr(options, name) for name in ("encoding", "separator", "decimal")}
            frame = pr.read_table(options.effort, **marks)
        table = with_dates(Table.read(frame), options, inputs.where, inputs.dayfirst)[0]
    except DataError as error:
        raise DataError(f"{options.effort}: {error}") from None
    frame, where = table.frame, dict(inputs.where)
    kind = options.species if options.species in frame else "species"
    if (wanted := where.pop(options.species, None)) and {kind, "caught"} <= set(frame):
        frame = frame.assign(caught=frame["caught"].where(matching(table, {kind: wanted})))
    for name in [name for name in where if source_of(name, table) not in frame]:
        del where[name]
        if name in options.catch and "caught" not in frame:
            continue
        warn(
            f"{options.effort} has no column {quote(source_of(name, table))}, so --where left out "
            "none of its trap-nights. It must list only those of the rows that were kept."
        )
    return frame[matching(table, where)]
