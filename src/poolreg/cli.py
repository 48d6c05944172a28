"""The poolreg command."""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from poolreg.likelihood._glm import glm
from poolreg.simulation._example import FORMULA, TRUTH, screening_programme


def _demo() -> None:
    data = screening_programme(100_000)
    start = time.perf_counter()
    fit = glm(FORMULA, data)
    elapsed = time.perf_counter() - start
    summary = fit.summary()
    table = summary.tables["Coefficients"].assign(true=pd.Series(TRUTH))
    print(replace(summary, title="A simulated screening programme", tables={"": table}))
    saved = data.n_individuals - data.n_tests
    print(f"\nTests saved: {saved:,} of {data.n_individuals:,} ({saved / data.n_individuals:.0%})")
    print(f"Time taken:  {1000 * elapsed:.0f} ms for the fit, with standard errors")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="poolreg", description="Regression for pooled tests.")
    parser.add_argument("command", choices=["demo"])
    parser.parse_args(arguments)
    _demo()
    return 0
