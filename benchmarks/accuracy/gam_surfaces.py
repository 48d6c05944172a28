"""Known seasons and surfaces from pools that mix places and days, beside mgcv on individuals."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr

STUDIES, PEOPLE, POINTS = 40, 8000, 400
ASSAY = pr.Assay(0.98, 0.99)
PROTOCOLS = {"Dorfman": pr.protocols.Dorfman(5), "Arrays": pr.protocols.Array(5, 5)}


def spot(f, x, y, width):
    return np.exp(-((f.x - x) ** 2 + (f.y - y) ** 2) / width**2)


def season(f, peak):
    return 2 * np.exp(-(((f.day - peak) / 50) ** 2))


# The log odds, less 3.5; our terms; and mgcv's.
CASES = {
    "Two hot spots": (
        lambda f: 2 * spot(f, 0.3, 0.3, 0.25) + 1.5 * spot(f, 0.75, 0.7, 0.2),
        "s(x, y)",
        "s(x, y, k = 50)",
    ),
    "A season for each year": (
        lambda f: season(f, 150 + 30 * f.year),
        "C(year) + s(day, by=year)",
        "factor(year) + s(day, by = factor(year), k = 15)",
    ),
    "A peak that moves north": (
        lambda f: season(f, 130 + 100 * f.y),
        "te(day, y)",
        "te(day, y, k = c(8, 8))",
    ),
    "A cycle and a hot spot": (
        lambda f: np.cos(2 * np.pi * f.day / 365) + 1.5 * spot(f, 0.5, 0.4, 0.3),
        "s(day, period=365) + s(x, y)",
        "s(day, bs = 'cc', k = 15) + s(x, y, k = 50)",
    ),
}
MGCV = """
suppressMessages(library(mgcv)); folder <- commandArgs(TRUE)[1]
people <- read.csv(file.path(folder, "people.csv")); grid <- read.csv(file.path(folder, "grid.csv"))
for (d in split(people, people$study)) cat(predict(
  bam(status ~ %s, binomial, d, discrete = TRUE), grid, type = "response", discrete = FALSE), "\\n")
"""


def people(n, rng):
    frame = pd.DataFrame(rng.random((n, 3)) * [1, 1, 365], columns=["x", "y", "day"])
    return frame.assign(year=rng.integers(0, 3, n))


def by_mgcv(terms, studies, grid):
    """A row of predictions for each study; NaN without R."""
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(dict(enumerate(studies)), names=["study"]).to_csv(Path(folder, "people.csv"))
        grid.to_csv(Path(folder, "grid.csv"))
        Path(folder, "fit.R").write_text(MGCV % terms)
        if not shutil.which("Rscript"):
            return np.nan
        command = ["Rscript", str(Path(folder, "fit.R")), folder]
        return np.loadtxt(subprocess.check_output(command, text=True).splitlines())


def rows():
    rng = np.random.default_rng(0)
    for name, (logit, ours, theirs) in CASES.items():
        grid, studies = people(POINTS, rng), [people(PEOPLE, rng) for _ in range(STUDIES)]
        truth = special.expit(logit(grid) - 3.5).to_numpy()
        for frame in studies:
            frame["status"] = 1 * (rng.random(PEOPLE) < special.expit(logit(frame) - 3.5))
        best = np.sqrt(np.mean((by_mgcv(theirs, studies, grid) - truth) ** 2))
        for label, protocol in PROTOCOLS.items():
            pooled = (pr.simulate(f, "status", protocol, assay=ASSAY, seed=rng) for f in studies)
            found = [pr.gam(f"~ {ours}", data).predict_interval(grid) for data in pooled]
            estimate, lower, upper = np.transpose(found, (2, 0, 1))
            yield {
                "Truth": name,
                "Terms": f"`{ours}`",
                "Pools": label,
                "Error, times mgcv's": np.sqrt(np.mean((estimate - truth) ** 2)) / best,
                "Coverage": f"{((lower <= truth) & (truth <= upper))[:, truth > 0.01].mean():.1%}",
            }
