"""poolreg vector-index"""

import argparse
from pathlib import Path

from poolreg.cli._output import Answer, add_output, deliver
from poolreg.cli._records import SEVERAL, add_records
from poolreg.cli._strata import add_strata, answer_with


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add_strata(add, per=False)
    add_effort(command, required=True)
    add_records(command)
    add_output(command)


def add_effort(command: argparse.ArgumentParser, *, required: bool) -> None:
    group = command.add_argument_group("the vector index")
    group.add_argument("--species", required=required, metavar="COLUMN")
    add = group.add_mutually_exclusive_group(required=required).add_argument
    add("--trap-night", **SEVERAL, help="the columns that identify one, such as trap and date")
    add("--effort", type=Path, metavar="FILE", help="a table of the --by columns and trap_nights")
    purpose = "columns that describe the catch, such as sex: --where on them leaves out no night"
    group.add_argument("--catch", **SEVERAL, default=[], help=purpose)


def run(options: argparse.Namespace) -> None:
    deliver(_analyse, options)


def _analyse(options: argparse.Namespace) -> Answer:
    from poolreg.cli._effort import index_of
    from poolreg.cli._input import read_input

    inputs = read_input(options)
    table = index_of(inputs, options, options.by)
    return answer_with(table, "Vector index", inputs.facts, {"alpha": options.alpha}, "")
