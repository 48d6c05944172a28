"""poolreg plan"""

import argparse

from poolreg.cli._records import add_assay, assay_of
from poolreg.cli._strata import add_alpha


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--prevalence", type=float, required=True, help="the share infected: 0.01 for 1%%")
    add_assay(add, "of one test (default 1)")
    add("--max-size", type=int, default=40, help="the most specimens in a pool (default 40)")
    add("--max-stages", type=int, default=3, help="the most rounds of testing (default 3)")
    add("--min-sensitivity", type=float, default=0, help="of the whole protocol")
    add("--margin", type=float, help="gives the sample size: 0.005 for ±0.5 percentage points")
    add_alpha(add)


def run(options: argparse.Namespace) -> None:
    from poolreg.planning._advice import advise

    assay = assay_of(options)
    limits = {
        name: getattr(options, name) for name in ("max_size", "max_stages", "min_sensitivity")
    }
    print(advise(options.prevalence, assay, options.margin, options.alpha, **limits))
