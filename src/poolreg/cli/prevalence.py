"""poolreg prevalence"""

import argparse

import poolreg as pr
from poolreg.cli._files import as_records
from poolreg.cli._output import Answer, add_output, deliver
from poolreg.cli._records import add_records, read_records


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add("--by", nargs="+", action="extend", metavar="COLUMN", help="strata")
    add("--method", default="firth", help="firth (default), mle or mir")
    add("--interval", default="skew-score", help="skew-score (default), score, lrt or wald")
    add("--cluster", nargs="+", action="extend", metavar="COLUMN", help="such as the trap")
    add("--alpha", type=float, default=0.05, help="0.05 for 95%% intervals")
    add_records(command)
    add_output(command)


def run(options: argparse.Namespace) -> None:
    deliver(_analyse, options)


def _analyse(options: argparse.Namespace) -> Answer:
    from poolreg.results._plots import plot_prevalence
    from poolreg.results._summary import Summary

    data = read_records(options)
    by = options.by or []
    table = pr.prevalence(
        data,
        by=by,
        method=options.method,
        interval=options.interval,
        alpha=options.alpha,
        cluster=options.cluster,
    )
    used = {name: table.attrs[name] for name in ("method", "interval")}
    shown = table.set_index(by) if by else table.set_axis(["all"])
    notes = [table.attrs["note"]] if "note" in table.attrs else []
    notes += table.attrs.get("warnings", [])
    summary = Summary("Prevalence", data._facts() | used, {"": shown}, notes)
    content = used | {"alpha": options.alpha, "strata": as_records(table)}
    return Answer(summary, table, content, lambda: plot_prevalence(table, by))
