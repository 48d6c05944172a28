"""What an array tells of the prevalence. Its outcomes are too many to list, so they are sampled."""

import numpy as np
from scipy import special

from poolreg._typing import Floats
from poolreg.data._assay import AnyAssay
from poolreg.planning._inputs import chances
from poolreg.planning._outcomes import TINY
from poolreg.simulation._laboratory import Laboratory
from poolreg.simulation._schemes import Grid

PEOPLE_SAMPLED, LEAST_GRIDS = 100_000, 500  # the sample's size, which trades its noise against time
SWEEPS = 4  # of belief propagation; few are needed, as its error is of second order here
LEAST_CHANCE = 1e-30  # stands for a result that cannot happen, so that every message is finite


def efficiency(grid: Grid, assay: AnyAssay, logit: float) -> float:
    """The share of the information in everyone's true status that the tests keep.

    That is the squared correlation between a grid's number of positives and its posterior mean. The
    sample is the same in every call, so a plan does not change from run to run.
    """
    rng = np.random.default_rng(0)
    grids = max(PEOPLE_SAMPLED // grid.block, LEAST_GRIDS)
    prevalence = special.expit(logit)
    # Draw enough of the rarer status to learn from, and weight the grids back.
    drawn = np.clip(prevalence, 0.5 / (grid.block + 1), 1 - 0.5 / (grid.block + 1))
    status = rng.random((grids * grid.block, 1)) < drawn
    laboratory = Laboratory(status, np.arange(len(status)), assay, rng)
    grid.run(laboratory)
    count = status.reshape(grids, -1).sum(axis=1)
    expected = _posterior(laboratory, logit).reshape(grids, -1).sum(axis=1)
    weight = special.softmax(count * (logit - special.logit(drawn)))
    deviations = np.array([count - weight @ count, expected - weight @ expected])
    (count_variance, covariance), (_, expected_variance) = deviations * weight @ deviations.T
    return float(covariance**2 / max(count_variance * expected_variance, TINY))


def _posterior(laboratory: Laboratory, logit: float) -> Floats:
    """Each person's chance of infection, by belief propagation, which suits arrays of any width."""
    stages = [stage for stage in laboratory.stages if len(stage.member)]
    likelihoods = []
    for stage in stages:
        sizes, kind = np.unique(np.bincount(stage.group), return_inverse=True)
        table = np.array([chances(laboratory.assays["pool"], size)[:2] for size in sizes])[kind]
        likelihoods.append(
            np.where(stage.result, table, 1 - table).clip(LEAST_CHANCE)[stage.group].T
        )
    belief = np.full(len(laboratory.queue), logit)
    messages = [np.zeros(len(stage.member)) for stage in stages]
    for _ in range(SWEEPS):
        for k in reversed(range(len(stages))):  # retests first, since they say most
            stage = stages[k]
            if_clear, if_positive = likelihoods[k]
            without = belief[stage.member] - messages[k]  # the log odds from all but this test
            log_clear = -np.log1p(np.exp(without))
            # This is minus the chance that some other member of the pool is positive.
            mates = np.expm1(np.bincount(stage.group, log_clear)[stage.group] - log_clear)
            messages[k] = np.log(if_positive / (if_clear * (1 + mates) - if_positive * mates))
            belief[stage.member] = without + messages[k]
    return np.asarray(special.expit(belief))
