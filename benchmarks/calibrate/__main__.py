"""Prints every cell in which, without a warning, 95% limits or a 5% test fail over 9% of the time.

Arguments choose the analyses and designs whose names hold them.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import poolreg as pr
from benchmarks.calibrate.analyses import ANALYSES
from benchmarks.calibrate.designs import DESIGNS

TOO_OFTEN = 0.09
DOUBTFUL = 0.075  # after the first studies, a cell with more failures than this gets them all
FEW_SILENT = 0.25  # where fewer studies than this share come without a warning, users are told


def unless_warned(function, *arguments):
    """What it returns; None if it warns, or refuses."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", pr.FitWarning)
        try:
            return function(*arguments)
        except (pr.FitWarning, pr.DataError):
            return None


def one_study(analysis, design, seed):
    """Each claim's failure, or NaN where the user was warned."""
    run, _, slope = ANALYSES[analysis]
    study = DESIGNS[design].simulate(slope, np.random.default_rng([seed, *design.encode()]))
    claims = unless_warned(run, study) or {}
    return {name: unless_warned(claim) for name, claim in claims.items()}


def studies(analysis, design, seeds):
    jobs = (joblib.delayed(one_study)(analysis, design, seed) for seed in seeds)
    return pd.DataFrame(joblib.Parallel(-1)(jobs), dtype=float)


def chosen(names, words):
    return [name for name in names if any(word in name for word in words)] or list(names)


def main():
    parser = argparse.ArgumentParser(prog="calibrate", description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--all", action="store_true", help="print the cells that pass too")
    parser.add_argument("--first", type=int, default=200, help="studies for every cell")
    parser.add_argument("--most", type=int, default=1000, help="studies for a doubtful one")
    options, rates = parser.parse_args(), []
    print("| Analysis | Design | Claim | Studies | Warned | Fails unwarned |\n|" + " --- |" * 6)
    for analysis in chosen(ANALYSES, options.words):
        for design in chosen(DESIGNS, options.words):
            if not ANALYSES[analysis].suits(DESIGNS[design]):
                continue
            found = studies(analysis, design, range(options.first))
            if (found.mean() > DOUBTFUL).any():
                more = studies(analysis, design, range(options.first, options.most))
                found = pd.concat([found, more])
            for claim, failures in found.items():
                silent, rate = failures.notna().mean(), failures.mean()
                rates += [rate] * int(silent >= FEW_SILENT)
                if options.all or (rate > TOO_OFTEN and silent >= FEW_SILENT):
                    cells = analysis, design, claim, len(found), f"{1 - silent:.0%}", f"{rate:.1%}"
                    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    bad = np.count_nonzero(np.array(rates) > TOO_OFTEN)
    print(f"\n{bad} of {len(rates)} cells fail too often. The median is {np.median(rates):.1%}.")


if __name__ == "__main__":
    main()
