"""poolreg demo"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import poolreg as pr
from poolreg.cli._files import as_csv, plain_dates, whole_file


def add_arguments(command: argparse.ArgumentParser) -> None:
    purpose = "instead, write a simulated mosquito programme's export, as CSV"
    command.add_argument("--export", type=Path, metavar="FILE", help=purpose)


def run(options: argparse.Namespace) -> None:
    if options.export:
        _export(options.export)
    else:
        _fit()


def _export(path: Path) -> None:
    from poolreg.simulation._example import mosquito_export

    if path.suffix.lower() != ".csv" or path.exists():
        raise pr.DataError("--export takes the name of a .csv file that does not exist yet.")
    export = mosquito_export()
    with whole_file(path) as partial:
        partial.write_text(as_csv(plain_dates(export), ","), "utf-8")
    print(f"Wrote {len(export):,} simulated rows to {path}.")


def _fit() -> None:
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
