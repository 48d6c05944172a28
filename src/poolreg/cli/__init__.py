"""The poolreg command. Each subcommand is a module with `add_arguments` and `run`.

Those modules import the library only when they run, so that `--help` does not wait for pandas.
"""

import argparse
import warnings
from collections.abc import Sequence
from typing import NoReturn

import poolreg as pr
from poolreg.cli import compare, decode, demo, plan, prevalence, regression, report, vector_index
from poolreg.cli._files import say

# A shell reports a program that a signal ended as 128 plus the signal's number.
_INTERRUPTED, _BROKEN_PIPE = 130, 141

_COMMANDS = {
    "demo": (demo, "fit a simulated screening programme"),
    "prevalence": (prevalence, "prevalence, overall or by stratum"),
    "compare": (compare, "differences or ratios of prevalence between groups"),
    "vector-index": (vector_index, "infected mosquitoes per trap-night"),
    "report": (report, "a surveillance report, as one HTML page"),
    "glm": (regression, "regression on covariates"),
    "gam": (regression, "regression with smooth terms such as s(age)"),
    "decode": (decode, "who is negative, who is positive and whom to retest"),
    "plan": (plan, "the protocols that need the fewest tests, and how many people to test"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise pr.DataError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="poolreg", description="Regression for pooled (group) testing data.")
    parser.add_argument("--version", action="version", version=f"poolreg {pr.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, description) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=description, description=description, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A mistake gives one line on standard error, and exit status 2."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pr.FitWarning)
        try:
            options = _parser().parse_args(arguments)
            options.run(options)
        except KeyboardInterrupt:
            return _INTERRUPTED
        except BrokenPipeError:
            return _BROKEN_PIPE
        except (ValueError, OSError, ImportError, MemoryError) as error:
            if isinstance(error, OSError) and error.filename:
                say("error", f"{error.filename}: {error.strerror}.")
            else:
                say("error", error)
            return 2
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say("warning", message)
    return 0
