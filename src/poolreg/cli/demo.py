"""poolreg demo"""

import argparse
import time
from dataclasses import replace

import poolreg as pr


def add_arguments(command: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(options: argparse.Namespace) -> None:
    import pandas as pd

    from poolreg.simulation._example import FORMULA, TRUTH, screening_programme

    data = screening_programme(100_000)
    glm = pr.glm  # loaded before the clock starts
    start = time.perf_counter()
    fit = glm(FORMULA, data)
    elapsed = time.perf_counter() - start
    summary = fit.summary()
    table = summary.tables["Coefficients"].assign(true=pd.Series(TRUTH))
    print(replace(summary, title="A simulated screening programme", tables={"": table}))
    saved = data.n_individuals - data.n_tests
    print(f"\nTests saved: {saved:,} of {data.n_individuals:,} ({saved / data.n_individuals:.0%})")
    print(f"Time taken:  {1000 * elapsed:.0f} ms for the fit, with standard errors")
