"""From the laboratory's file to PooledData."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import poolreg as pr
from poolreg.cli._assay import add_assay, assay_of

if TYPE_CHECKING:
    import pandas as pd

_MEANINGS = ("positive", "negative", "untested")


def add_records(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=Path, help="CSV, TSV or Excel")
    records = command.add_argument_group("records")
    layout, add = records.add_mutually_exclusive_group(required=True), records.add_argument
    layout.add_argument(
        "--pool", nargs="+", action="extend", metavar="COLUMN", help="a row per person: their pool"
    )
    layout.add_argument("--size", metavar="COLUMN", help="a row per pool: its size")
    layout.add_argument("--individual", action="store_true", help="everyone was tested alone")
    add("--result", required=True, metavar="COLUMN")
    add("--retest", metavar="COLUMN", help="with --pool: each person's own result")
    add("--specimen", metavar="COLUMN", help="with --pool: whether they gave a specimen")
    add("--n-pools", metavar="COLUMN", help="with --size: --result then counts positive pools")
    add_assay(add, "a number (default 1), or 'estimate'")
    add = command.add_argument_group("the laboratory's own results").add_argument
    for meaning in _MEANINGS:
        add(f"--{meaning}", nargs="+", action="extend", default=[], metavar="WORD")
    add("--positive-below", type=float, metavar="NUMBER", help="for Ct values")
    add("--positive-above", type=float, metavar="NUMBER", help="for optical densities, say")
    add = command.add_argument_group("the file, if it is ambiguous").add_argument
    for option in "--sheet", "--encoding", "--separator", "--decimal":
        add(option)
    add("--header-line", type=int)


def _read_frame(options: argparse.Namespace) -> pd.DataFrame:
    from poolreg.data.files._read import read_file

    coding = {
        name: getattr(options, name) for name in (*_MEANINGS, "positive_below", "positive_above")
    }
    recoded = any(value not in ([], None) for value in coding.values())
    if recoded and options.n_pools:
        raise pr.DataError(
            "With --n-pools, --result counts positive pools, so it has no words to recode."
        )
    results = [name for name in (options.result, options.retest) if name and recoded]
    frame = read_file(
        options.file, options.sheet, options.encoding, options.separator, options.decimal,
        options.header_line, [*(options.pool or ()), *results],
        [word for meaning in _MEANINGS for word in coding[meaning]],
    )  # fmt: skip
    return frame.assign(**{name: pr.recode(frame[name], **coding) for name in results})


def read_records(options: argparse.Namespace) -> pr.PooledData:
    if options.size and (options.retest or options.specimen):
        raise pr.DataError("--retest and --specimen need a row per person: use --pool, not --size.")
    if options.n_pools and not options.size:
        raise pr.DataError("--n-pools needs a row per pool: use --size.")
    assay = assay_of(options)
    frame = _read_frame(options)
    if options.size:
        return pr.PooledData.from_pools(
            frame, size=options.size, result=options.result, n_pools=options.n_pools, assay=assay
        )
    return pr.PooledData.from_individuals(
        frame,
        pool=options.pool,
        result=options.result,
        retest=options.retest,
        specimen=options.specimen,
        assay=assay,
    )
