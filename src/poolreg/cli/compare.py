"""poolreg compare"""

import argparse

import poolreg as pr
from poolreg.cli._output import Answer, add_output, deliver
from poolreg.cli._records import add_records
from poolreg.cli._strata import ONE_PREVALENCE, add_strata, answer_with


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add("--group", required=True, metavar="COLUMN", help="whose levels are compared")
    add("--reference", metavar="LEVEL", help="the level to compare with (default: the first)")
    add("--scale", choices=["difference", "ratio"], default="difference")
    add("--interval", help="skew-score (the default for master pools), score or lrt")
    add_strata(add)
    add_records(command)
    add_output(command)


def run(options: argparse.Namespace) -> None:
    deliver(_analyse, options)


def _analyse(options: argparse.Namespace) -> Answer:
    from poolreg.cli._input import read_input

    inputs = read_input(options)
    chosen = {name: getattr(options, name) for name in ("reference", "by", "interval")}
    per = options.per if options.scale == "difference" else 1
    settings = {"scale": options.scale, "alpha": options.alpha, "per": per}
    table = pr.prevalence_difference(inputs.data, options.group, **chosen, **settings)
    reference = table.attrs["reference"]
    facts = inputs.facts | {"reference": f"{options.group} = {reference}"}
    title = f"Prevalence {options.scale}"
    assumed = f"{ONE_PREVALENCE} Add them to --by."
    return answer_with(table, title, facts, settings | {"reference": reference}, assumed)
