"""The options that describe the laboratory's files and its assay."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import poolreg as pr

MEANINGS = ("positive", "negative", "untested")
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}


def add_records(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="CSV, TSV or Excel: one, or several with the same columns",
    )
    records = command.add_argument_group("records")
    layout = records.add_mutually_exclusive_group(required=True)
    add = records.add_argument
    layout.add_argument("--pool", **SEVERAL, help="a row per person: their pool")
    layout.add_argument("--size", metavar="COLUMN", help="a row per pool: its size")
    layout.add_argument("--individual", action="store_true", help="everyone was tested alone")
    add("--result", required=True, **SEVERAL, help="one for each pathogen")
    add("--retest", **SEVERAL, help="with --pool: each person's own result")
    add("--specimen", metavar="COLUMN", help="with --pool: whether they gave a specimen")
    add("--n-pools", metavar="COLUMN", help="with --size: --result then counts positive pools")
    add(
        "--where",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep only these rows; a column given twice may have either value",
    )
    add_assay(add, "a number (default 1), a validation's counts (103/122), or 'estimate'")
    add = command.add_argument_group("the laboratory's own results").add_argument
    for meaning in MEANINGS:
        add(f"--{meaning}", nargs="+", action="extend", default=[], metavar="WORD")
    add("--positive-below", type=float, metavar="NUMBER", help="for Ct values")
    add("--positive-above", type=float, metavar="NUMBER", help="for optical densities, say")
    add = command.add_argument_group("the file, if it is ambiguous").add_argument
    for option in "--sheet", "--encoding", "--separator", "--decimal":
        add(option)
    add("--header-line", type=int)
    add("--dates", **SEVERAL, default=[], help="columns of dates, such as Excel's numbers")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02 is 1 February, or is not")


def input_files(options: argparse.Namespace) -> list[Path]:
    """The files to read.

    argparse takes a file that is named right after --result or --retest for one more column. If
    there is no other file, it is moved back from there.
    """
    for columns in options.result, options.retest or []:
        if not options.files and len(columns) > 1:
            options.files = [Path(columns.pop())]
    if not options.files:
        raise pr.DataError(f"Name the file to read, as in 'poolreg {options.command} FILE ...'.")
    return list(options.files)


def _rate(text: str) -> float | str | pr.Validated:
    """A number, a validation study's counts as in 103/122, or a word."""
    try:
        numbers = [float(part) for part in text.split("/", 1)]
    except ValueError:
        return text
    try:
        return pr.Validated(*numbers) if len(numbers) == 2 else numbers[0]  # type: ignore[arg-type]
    except pr.DataError:
        raise argparse.ArgumentTypeError(
            f"{text} is impossible. Give the specimens that the assay got right, and then all that "
            "were tried, as in 103/122"
        ) from None


def add_assay(add: Callable[..., object], help: str) -> None:
    for rate in "--sensitivity", "--specificity":
        add(rate, type=_rate, default=1.0, help=help)


def assay_of(options: argparse.Namespace) -> pr.Assay:
    return pr.Assay(options.sensitivity, options.specificity)
