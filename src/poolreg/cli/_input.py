"""From the laboratory's files to PooledData. This imports the library, so import it late."""

import argparse
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, warn
from poolreg.cli._assay import assay_of
from poolreg.cli._files import say
from poolreg.cli._records import MEANINGS, input_files
from poolreg.cli._where import Where, matching, parse_where
from poolreg.data._by_individual import read_individuals
from poolreg.data._by_test import read_pools
from poolreg.data._clusters import within
from poolreg.data._dates import DATE_FUNCTIONS, DateCall, read_dates
from poolreg.data._pooled import PooledData
from poolreg.data._recode import recode
from poolreg.data._table import Table
from poolreg.data.files._read import read_file


class Input(NamedTuple):
    data: PooledData
    whole: Table  # before --where
    where: Where
    facts: dict[str, str]  # of the data, and of any rows left out
    n_rows: list[int]  # by file
    dayfirst: bool | None  # as given, or as the dates showed


def read_input(options: argparse.Namespace) -> Input:
    if options.size and (options.retest or options.specimen):
        raise DataError("--retest and --specimen need a row per person: use --pool, not --size.")
    if options.n_pools and not options.size:
        raise DataError("--n-pools needs a row per pool: use --size.")
    assay, paths = assay_of(options), input_files(options)
    frames = [_read_one(path, options, len(paths) > 1) for path in paths]
    frame, n_rows = _join(frames, paths), [len(frame) for frame in frames]
    try:
        where = parse_where(options.where, frame)
        whole, dayfirst = with_dates(Table.read(frame), options, where, options.dayfirst)
        table, facts = _select(whole, where, options)
        if options.pool and len(paths) > 1:
            _check_pools(table, options.pool, np.repeat(np.arange(len(paths)), n_rows))
        if options.size:
            records = read_pools(table, options.size, options.result, options.n_pools, assay, None)
        else:
            records = read_individuals(
                table, options.pool, options.result, options.retest, options.specimen, None, assay,
                None,
            )  # fmt: skip
        data = PooledData(records)
    except DataError as error:
        if len(paths) == 1 or "counting from 0" not in str(error):
            raise
        starts = zip(paths[1:], np.cumsum(n_rows), strict=False)
        places = ", ".join(f"{path} starts at row {start}" for path, start in starts)
        raise DataError(f"{error} Rows run on through the files: {places}.") from None
    return Input(data, whole, where, data._facts() | facts, n_rows, dayfirst)


def _read_one(path: Path, options: argparse.Namespace, several: bool) -> pd.DataFrame:
    coding = {
        name: getattr(options, name) for name in (*MEANINGS, "positive_below", "positive_above")
    }
    recoded = any(value not in ([], None) for value in coding.values())
    if recoded and options.n_pools:
        raise DataError(
            "With --n-pools, --result counts positive pools, so it has no words to recode."
        )
    results = [*options.result, *(options.retest or ())] if recoded else []
    labels = [name for name in options.pool or () if not (several and name == "file")]
    try:
        frame = read_file(
            path, options.sheet, options.encoding, options.separator, options.decimal,
            options.header_line, [*labels, *results],
            [word for meaning in MEANINGS for word in coding[meaning]],
        )  # fmt: skip
        return frame.assign(**{name: recode(frame[name], **coding) for name in results})
    except DataError as error:
        raise DataError(f"{path}: " * several + str(error)) from None


def _join(frames: list[pd.DataFrame], paths: list[Path]) -> pd.DataFrame:
    """Several files gain the column `file`."""
    if len(frames) == 1:
        return frames[0]
    for frame, path in zip(frames, paths, strict=True):
        if odd := list(frame.columns.symmetric_difference(frames[0].columns)):
            raise DataError(
                f"{paths[0]} and {path} must have the same columns, and only one of them has "
                f"{listing(odd)}."
            )
    joined = pd.concat(frames, ignore_index=True)
    if "file" not in joined:
        joined["file"] = np.repeat(list(map(str, paths)), list(map(len, frames)))
    return joined


def _check_pools(table: Table, pool: list[str], file: np.ndarray) -> None:
    codes = table.groups(pool).codes
    if not within(codes[codes >= 0], file[table.rows][codes >= 0]):
        warn(
            "Some pool labels are in more than one file, and each was taken for one pool. If every "
            f"file numbers its pools afresh, give --pool file {' '.join(pool)}."
        )


def with_dates(
    table: Table, options: argparse.Namespace, where: Where, dayfirst: bool | None
) -> tuple[Table, bool | None]:
    """Read as dates the columns that date functions take, and labels that plainly are dates."""
    given = vars(options)
    entries = [
        *(given.get("by") or ()),
        *(given.get("trap_night") or ()),
        given.get("group"),
        *where,
    ]
    entries += re.findall(r"\w+\([^()]*\)", given.get("formula", ""))
    orders = {
        call.column: call.dayfirst
        for entry in entries
        if entry not in table.frame and (call := DateCall.parse(entry))
        if call.function in DATE_FUNCTIONS and call.column in table.frame
    }
    dates, shown = {}, dayfirst
    for name, own in orders.items():
        dates[name], order = read_dates(table.column(name), dayfirst if own is None else own, table)
        shown = order if shown is None else shown
    for name in [name for name in table.frame.columns if name in entries and name not in dates]:
        texts = pd.Series(table.column(name).dropna().unique()).astype(str)
        if texts.str.fullmatch(r"(.*\D)?(19|20)\d\d\D.*|.*\D(19|20)\d\d").all() and len(texts):
            with suppress(DataError):  # then they are labels like any other
                dates[name] = read_dates(table.column(name), dayfirst)[0]
    return Table(table.frame.assign(**dates), table.source_rows), shown


def _select(
    whole: Table, where: Where, options: argparse.Namespace
) -> tuple[Table, dict[str, str]]:
    if not where:
        return whole, {}
    kept = matching(whole, where, strict=True)
    if not kept.any():
        raise DataError("No row meets all the conditions of --where.")
    if options.pool:
        pools = whole.groups(options.pool)
        split = (pools.sizes(kept) > 0) & (pools.sizes(~kept) > 0)
        if split.any():
            raise DataError(
                f"--where would leave out part of pool {pools.name(int(split.argmax()))}, whose "
                "result is that of all its members. Keep them, and use --by or a formula instead."
            )
    left_out = f"{(~kept).sum():,} of {len(kept):,} rows"
    say("note", f"--where left out {left_out}.")
    facts = {"left out": f"{left_out}, to keep {' '.join(options.where)}"}
    return whole.take(np.flatnonzero(kept)), facts
