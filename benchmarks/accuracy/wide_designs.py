"""Designs too wide for exact sums: posteriors, estimates and intervals."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr
from poolreg._errors import quiet
from poolreg.data import _evidence
from poolreg.kernels._config import settings
from poolreg.results._repeat import repeat
from tests.oracles.arrays import grid_posteriors
from tests.oracles.designs import grid, random_design, reed_solomon, simulate_plates, study


def by_long_chains(data, risk):
    """For designs that have no formula. Its own error is up to 0.002."""
    evidence, ones = data._evidence, np.ones(data.n_individuals)
    arguments = evidence.outcomes(np.empty(0)), special.logit(risk) * ones, 5e5 * ones
    log_weight, posterior = evidence.plan.run_chains(*arguments, 999, 8, settings())
    return (special.softmax(log_weight, axis=0) * posterior).sum(axis=0)


def plate(design, axes, rng):
    risk, assay = rng.choice([0.005, 0.01, 0.015]), pr.Assay(rng.choice([0.9, 0.95, 0.99]), 0.99)
    _, results, _ = study(design, 1, risk, assay, rng)
    data = pr.PooledData.from_matrix(design, results, assay=assay)
    quiet.set(False)  # repeat() holds warnings back
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = pr.decode(data, risk).posterior
    right = (
        grid_posteriors(results.reshape(axes, -1), risk, assay)
        if axes
        else by_long_chains(data, risk)
    )
    return abs(found - right).max(), bool(caught)


def posteriors():
    for name, design, axes, count in [
        ("20×20 array", grid(20, 2), 2, 200),
        ("10×10×10 cube", grid(10, 3), 3, 30),
        ("Reed–Solomon 343×42", reed_solomon(343), 0, 10),
        ("Reed–Solomon 384×48", reed_solomon(384), 0, 20),
        *((f"Random 384×48, {k} each", random_design(48, 384, k), 0, 4) for k in (3, 4, 5, 6)),
    ]:
        error, warned = zip(*repeat(plate, count, design, axes, seed=0, n_jobs=-1), strict=True)
        yield {"Design": name, "Plates": count, "Within 0.01": sum(e < 0.01 for e in error),
               "Largest error": max(error), "Warned": sum(warned)}  # fmt: skip


def decoded(design, rng):
    data = simulate_plates(design, 1, 0.006, pr.Assay(0.9, 0.99), rng, slope=0.5)
    return data.frame.assign(posterior=pr.decode(data, data.frame.risk).posterior)


def calibration():
    everyone = pd.concat(repeat(decoded, 200, reed_solomon(384), seed=0, n_jobs=-1))
    for span, group in everyone.groupby(pd.cut(everyone.posterior, [-1, 0.01, 0.1, 0.5, 0.9, 1])):
        yield {"Posterior": span, "People": len(group), "Expected": round(group.posterior.sum()),
               "Positive": int(group.status.sum())}  # fmt: skip


def forced(design, plates, rng):
    assay = pr.Assay(0.9, 0.99)
    arguments = study(design, plates, 0.012, assay, rng, slope=0.5)
    exact = pr.glm("~ x", pr.PooledData.from_matrix(*arguments, assay=assay))
    with mock.patch.object(_evidence, "WIDEST", 2):
        found = pr.glm("~ x", pr.PooledData.from_matrix(*arguments, assay=assay))
    return (abs(found.params - exact.params) / exact.bse).max()


def estimates():
    for name, design, plates, count in [
        ("12×12 array (13)", grid(12, 2), 20, 10),
        ("Random 100×16, 3 each (15)", random_design(16, 100, 3), 20, 6),
        ("6×6×6 cube (13)", grid(6, 3), 10, 6),
        ("16×16 array (17)", grid(16, 2), 6, 3),
    ]:
        errors = list(repeat(forced, count, design, plates, seed=0, n_jobs=-1))
        yield {"Design (width)": name, "Studies": count, "Largest error in SE": max(errors)}


def covers(design, rng):
    data = simulate_plates(design, 5, 0.006, pr.Assay(0.95, 0.99), rng)
    found = pr.prevalence(data).iloc[0]
    limits = pr.glm("~ x", data).conf_int().loc["x"]
    return found.lower <= 0.006 <= found.upper, limits[0] <= 0 <= limits[1]


def coverage(count=400):
    covered = np.mean(list(repeat(covers, count, reed_solomon(384), seed=0, n_jobs=-1)), axis=0)
    yield {"Studies": count, "Prevalence": f"{covered[0]:.1%}", "Slope": f"{covered[1]:.1%}"}


def rows():
    for part in posteriors, calibration, estimates, coverage:
        yield from part()
