"""poolreg report"""

import argparse
import sys
from pathlib import Path

import poolreg as pr
from poolreg.cli._files import whole_file
from poolreg.cli._output import check_distinct
from poolreg.cli._records import add_records
from poolreg.cli._strata import add_strata
from poolreg.cli.prevalence import add_method
from poolreg.cli.vector_index import add_effort


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add_strata(add)
    add_method(add)
    add_effort(command, required=False)
    add_records(command)
    add = command.add_argument_group("output").add_argument
    add("--title", default="Surveillance report")
    add("--output", type=Path, metavar="FILE", help=".html")


def run(options: argparse.Namespace) -> None:
    from poolreg.cli._page import make_page

    check_distinct(options)
    if options.output and options.output.suffix.lower() not in (".html", ".htm"):
        raise pr.DataError("A report's --output must end in .html.")
    if bool(options.species) != bool(options.trap_night or options.effort):
        raise pr.DataError("The vector index needs --species, and --trap-night or --effort.")
    page = make_page(options)
    if options.output:
        with whole_file(options.output) as path:
            path.write_text(page, "ascii")
    else:
        sys.stdout.write(page)
