"""What a command found, and where it goes."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import poolreg as pr
from poolreg.cli._files import as_csv, as_json, say, whole_file, write_workbook
from poolreg.cli._records import input_files

if TYPE_CHECKING:
    import pandas as pd

    from poolreg.results._summary import Summary


class Answer(NamedTuple):
    summary: Summary
    table: pd.DataFrame  # for CSV and workbooks
    content: dict[str, Any]  # for JSON
    draw: Any  # returns axes
    note: str | None = None  # what a bare table would leave unsaid


def add_output(command: argparse.ArgumentParser, plot: bool = True) -> None:
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="JSON instead of a summary")
    add("--output", type=Path, metavar="FILE", help=".csv, .tsv, .xlsx, .json, .html or .txt")
    command.set_defaults(plot=None)
    if plot:
        add("--plot", type=Path, metavar="FILE", help=".png, .pdf or .svg")


def _format(answer: Answer, suffix: str) -> str:
    if suffix == ".json":
        return as_json(answer.content | {"notes": list(answer.summary.notes)})
    if suffix == ".html":
        return f'<!doctype html>\n<meta charset="utf-8">\n{answer.summary.as_html()}\n'
    if suffix in (".csv", ".tsv"):
        return as_csv(answer.table, "," if suffix == ".csv" else "\t")
    return f"{answer.summary}\n"


def check_distinct(options: argparse.Namespace) -> None:
    """Refuses options that would read a file twice, or write over an input."""
    others = (getattr(options, name, None) for name in ("effort", "output", "plot"))
    paths = [path.resolve() for path in (*input_files(options), *others) if path]
    if len(set(paths)) < len(paths):
        raise pr.DataError("Each input, --output and --plot must be different files.")


def deliver(analysis: Callable[[argparse.Namespace], Answer], options: argparse.Namespace) -> None:
    """Check where the answer is to go, run the analysis, and write it there."""
    check_distinct(options)
    if options.plot and options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise pr.DataError(f"--plot must end in .png, .pdf or .svg, not {options.plot.name!r}.")
    if options.json:
        suffix = ".json"
    else:
        suffix = options.output.suffix.lower() if options.output else ".txt"
    if suffix not in (".csv", ".tsv", ".xlsx", ".json", ".html", ".txt"):
        raise pr.DataError("--output must end in .csv, .tsv, .xlsx, .json, .html or .txt.")
    if options.json and options.output and options.output.suffix.lower() == ".xlsx":
        raise pr.DataError("A workbook cannot hold JSON. Leave out --json, or write a .json file.")
    answer = analysis(options)
    with ExitStack() as files:  # neither file is replaced unless both were written
        if options.plot:
            axes = answer.draw()
            figure = getattr(axes, "flat", [axes])[0].figure
            figure.savefig(files.enter_context(whole_file(options.plot)), dpi=150)
        if suffix == ".xlsx":
            path = files.enter_context(whole_file(options.output))
            write_workbook(answer.table, answer.summary.notes, path)
        elif options.output:
            path = files.enter_context(whole_file(options.output))
            path.write_text(_format(answer, suffix), "utf-8")
    if answer.note and suffix in (".csv", ".tsv", ".xlsx"):
        say("note", answer.note)
    if not options.output:
        sys.stdout.write(_format(answer, suffix))
