"""poolreg decode"""

import argparse
from pathlib import Path

import poolreg as pr
from poolreg.cli._files import as_records
from poolreg.cli._output import Answer, add_output, deliver
from poolreg.cli._records import add_assay, assay_of

CLEAR_BELOW, CALL_ABOVE = 0.01, 0.99  # the defaults of `pr.decode`, which is imported late


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("design", type=Path, help="0 and 1: a row for each test, a column for each specimen")
    add("results", type=Path, help="one for each test; a row or column for each plate")
    add_assay(add, "a number (default 1), or 'estimate'")
    add("--risk", "--prevalence", type=float, help="0.01 for 1%%; by default it is estimated")
    add("--clear-below", type=float, default=CLEAR_BELOW, help="the posterior (default 0.01)")
    add("--call-above", type=float, default=CALL_ABOVE, help="the posterior (default 0.99)")
    add_output(command, plot=False)


def run(options: argparse.Namespace) -> None:
    # `deliver` looks for the inputs under the names that the other commands give them.
    options.files = [options.design, options.results]
    options.result, options.retest = [], []
    deliver(_analyse, options)


def _analyse(options: argparse.Namespace) -> Answer:
    import pandas as pd

    from poolreg.data._labels import are_given
    from poolreg.data._pooled import facts_of
    from poolreg.data.files._matrix import read_design, read_results
    from poolreg.decoding._decode import CALLS
    from poolreg.results._summary import Summary

    design = read_design(options.design)
    results = read_results(options.results, design)
    data = pr.PooledData.from_matrix(design, results, assay=assay_of(options))
    limits = {"clear_below": options.clear_below, "call_above": options.call_above}
    table = pr.decode(data, options.risk, **limits)
    labels = [
        each if are_given(each) else pd.RangeIndex(1, len(each) + 1)
        for each in (results.index, design.columns)
    ]
    table.index = pd.MultiIndex.from_product(labels, names=["plate", "specimen"])
    used = {"risk": table.attrs["risk"]}
    source = ", estimated from these results" if options.risk is None else ""
    if "floor" in table.attrs:
        source = ", or half a positive in all, as the estimate from these results is lower"
    facts = facts_of(data) | {
        "risk": f"{used['risk']:.3g}{source}",
        "calls": ", ".join(f"{(table['call'] == call).sum():,} {call}" for call in CALLS),
    }
    listed = table[table["call"] != "negative"]
    summary = Summary("Decoding", facts, {"All but the negatives": listed} if len(listed) else {})
    table = table.reset_index()
    return Answer(summary, table, used | limits | {"specimens": as_records(table)}, None)
