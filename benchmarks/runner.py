"""Runs the scripts of a folder, each of which yields rows of a Markdown table."""

import importlib
import os
import pkgutil
import sys
from pathlib import Path

import pandas as pd

BESIDE_THE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared"
SHARED = Path(os.environ.get("POOLREG_DATA") or BESIDE_THE_CHECKOUT).resolve()


def shared(name):
    """A file of real or reference data, from the folder POOLREG_DATA; None if it is not there."""
    if (SHARED / name).is_file():
        return pd.read_csv(SHARED / name)
    print(f"skipped: {SHARED / name} is absent; set POOLREG_DATA", file=sys.stderr)
    return None


def run(package):
    """Each public module has rows(), yielding dicts. Arguments choose modules by name."""
    modules = pkgutil.iter_modules(importlib.import_module(package).__path__)
    known = [module.name for module in modules if not module.name.startswith("_")]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(f"\n## {name}")
        heading = None
        for row in importlib.import_module(f"{package}.{name}").rows():
            if list(row) != heading:
                heading = list(row)
                print(f"\n| {' | '.join(heading)} |\n|{' --- |' * len(heading)}")
            cells = [
                f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row.values()
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
