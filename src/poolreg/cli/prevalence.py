"""poolreg prevalence"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

import poolreg as pr
from poolreg.cli._output import Answer, add_output, deliver
from poolreg.cli._records import SEVERAL, add_records
from poolreg.cli._strata import ONE_PREVALENCE, add_strata, answer_with, labels_of

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add_strata(add)
    add_method(add)
    add_records(command)
    add_output(command)


def add_method(add: Callable[..., object]) -> None:
    add("--method", default="firth", help="firth (default), mle or mir")
    add("--interval", help="skew-score (default), score, lrt, wald or exact")
    add("--cluster", **SEVERAL, help="such as the trap")


def run(options: argparse.Namespace) -> None:
    deliver(_analyse, options)


def _analyse(options: argparse.Namespace) -> Answer:
    from poolreg.cli._input import read_input

    inputs = read_input(options)
    table = rates_of(inputs.data, options, options.by)
    settings = {"alpha": options.alpha, "per": options.per}
    assumed = "" if options.cluster else f"{ONE_PREVALENCE} Add them to --by, or give --cluster."
    return answer_with(table, "Prevalence", inputs.facts, settings, assumed)


def rates_of(data: pr.PooledData, options: argparse.Namespace, by: list[str]) -> pd.DataFrame:
    """The prevalence by stratum.

    Empty traps have no species, and the strata with a blank label and no test that they would make
    are left out.
    """
    chosen = {n: getattr(options, n) for n in ("method", "interval", "alpha", "cluster", "per")}
    table = pr.prevalence(data, by=by, **chosen)
    return table[table[labels_of(table)].notna().all(axis=1) | (table["n_tests"] > 0)]
