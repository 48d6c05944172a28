"""poolreg prevalence"""

import argparse
from collections.abc import Callable

import poolreg as pr
from poolreg.cli._output import Answer, add_output, deliver
from poolreg.cli._records import SEVERAL, add_records
from poolreg.cli._strata import add_strata, answer_with


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add_strata(add)
    add_method(add)
    add_records(command)
    add_output(command)


def add_method(add: Callable[..., object]) -> None:
    add("--method", default="firth", help="firth (default), mle or mir")
    add("--interval", default="skew-score", help="skew-score (default), score, lrt, wald or exact")
    add("--cluster", **SEVERAL, help="such as the trap")


def run(options: argparse.Namespace) -> None:
    deliver(_analyse, options)


def _analyse(options: argparse.Namespace) -> Answer:
    from poolreg.cli._input import read_input

    found = read_input(options)
    chosen = {name: getattr(options, name) for name in ("by", "method", "interval", "cluster")}
    settings = {"alpha": options.alpha, "per": options.per}
    table = pr.prevalence(found.data, **chosen, **settings)
    return answer_with(table, "Prevalence", found.facts, settings)
