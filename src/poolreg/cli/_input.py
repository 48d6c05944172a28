"""From the laboratory's files to PooledData. This imports the library, so import it late."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, names_rows, warn
from poolreg._typing import Ints
from poolreg.cli._files import say
from poolreg.cli._labels import with_dates
from poolreg.cli._records import MEANINGS, assay_of, input_files
from poolreg.cli._where import Where, matching, parse_where
from poolreg.data._by_individual import read_individuals
from poolreg.data._by_test import read_pools
from poolreg.data._clusters import within
from poolreg.data._dates import holds_dates, is_date, read_dates
from poolreg.data._pooled import PooledData, facts_of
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
    assay = assay_of(options)
    paths = input_files(options)
    frames = [_read_one(path, options, len(paths) > 1) for path in paths]
    frame = _join(frames, paths)
    n_rows = [len(frame) for frame in frames]
    file = np.repeat(np.arange(len(paths)), n_rows)  # by row of the joined frame
    try:
        where = parse_where(options.where, frame)
        as_read = Table.read(frame)
        for name in options.dates:
            as_read.column(name)  # refuses a name that is not a column
        whole, dayfirst = with_dates(as_read, options, where, options.dayfirst)
        if len(paths) > 1:
            _check_repeats(as_read, file[as_read.rows], paths)
            if options.dayfirst is None and dayfirst is not None:
                _note_order(as_read, whole, file[as_read.rows], paths, dayfirst)
        table, facts = _select(whole, where, options)
        if options.pool and len(paths) > 1:
            _check_pools(table, options.pool, file)
        if options.size:
            records = read_pools(table, options.size, options.result, options.n_pools, assay, None)
        else:
            records = read_individuals(
                table, options.pool, options.result, options.retest, options.specimen, None, assay,
                None,
            )  # fmt: skip
        data = PooledData(records)
    except DataError as error:
        if len(paths) == 1 or not names_rows(error):
            raise
        starts = zip(paths[1:], np.cumsum(n_rows), strict=False)
        places = ", ".join(f"{path} starts at row {start}" for path, start in starts)
        raise DataError(f"{error} Rows run on through the files: {places}.") from None
    return Input(data, whole, where, facts_of(data) | facts, n_rows, dayfirst)


def _read_one(path: Path, options: argparse.Namespace, several: bool) -> pd.DataFrame:
    """One file, with its results recoded if the options say how. Labels of pools stay text."""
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
        raise DataError(f"{path}: {error}" if several else str(error)) from None


def _join(frames: list[pd.DataFrame], paths: list[Path]) -> pd.DataFrame:
    """The files' rows in one frame, which gains the column `file` if there are several."""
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


def _check_repeats(table: Table, file: Ints, paths: list[Path]) -> None:
    """Warns of a copy, or of dated exports that overlap. Undated rows often agree by chance."""
    frame = table.frame.drop(columns="file")
    rows = pd.DataFrame({"row": pd.util.hash_pandas_object(frame, index=False), "file": file})
    different = rows.drop_duplicates()
    sizes = np.bincount(different["file"])
    first = different.groupby("row")["file"].transform("min")  # the first file with each row
    pairs = different.assign(first=first).query("first < file").groupby(["first", "file"]).size()
    for (a, b), count in zip(pairs.index, pairs, strict=True):
        one, other = (np.sort(rows["row"][file == k]) for k in (a, b))
        is_copy = np.array_equal(one, other)
        overlaps = 2 * count > min(sizes[a], sizes[b])
        if is_copy or (overlaps and any(holds_dates(table.column(name)) for name in frame.columns)):
            warn(
                f"{paths[b]} repeats {count:,} different rows of {paths[a]}, and both were "
                "counted. If they are the same tests, leave the repeats out."
            )


def _note_order(
    as_read: Table, dated: Table, file: Ints, paths: list[Path], dayfirst: bool
) -> None:
    """Names the files whose order of day and month was taken from the others."""
    unsettled = set()
    for name in as_read.frame.columns:
        if is_date(dated.column(name)) and not is_date(as_read.column(name)):
            for k in np.unique(file).tolist():
                try:
                    read_dates(as_read.column(name)[file == k])
                except DataError:
                    unsettled.add(k)
    if unsettled:
        option = "--dayfirst" if dayfirst else "--no-dayfirst"
        say(
            "note",
            f"The dates in {listing([str(paths[k]) for k in sorted(unsettled)])} could be read "
            f"either way, and were read with the {'day' if dayfirst else 'month'} first, as in the "
            f"other files. If that is right, give {option}. If not, "
            "write all the files' dates alike.",
        )


def _check_pools(table: Table, pool: list[str], file: Ints) -> None:
    """Warns if a pool's label is in more than one file."""
    codes = table.groups(pool).codes
    if not within(codes[codes >= 0], file[table.rows][codes >= 0]):
        warn(
            "Some pool labels are in more than one file, and each was taken for one pool. If every "
            f"file numbers its pools afresh, give --pool file {' '.join(pool)}."
        )


def _select(
    whole: Table, where: Where, options: argparse.Namespace
) -> tuple[Table, dict[str, str]]:
    """The rows that meet --where, and a fact for the summary about those left out."""
    if not where:
        return whole, {}
    selected = matching(whole, where, strict=True)
    if not selected.any():
        raise DataError("No row meets all the conditions of --where.")
    if options.pool:
        pools = whole.groups(options.pool)
        split = (pools.sizes(selected) > 0) & (pools.sizes(~selected) > 0)
        if split.any():
            raise DataError(
                f"--where would leave out part of pool {pools.name(int(split.argmax()))}, whose "
                "result is that of all its members. Keep them, and use --by or a formula instead."
            )
    left_out = f"{(~selected).sum():,} of {len(selected):,} rows"
    say("note", f"--where left out {left_out}.")
    facts = {"left out": f"{left_out}, to keep {' '.join(options.where)}"}
    return whole.take(np.flatnonzero(selected)), facts
