"""Readings or results as a total for each pool, whose members add their own curve values to it."""

from typing import NamedTuple

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Floats, Ints
from poolreg.data._records import Records, Roster
from poolreg.moments._pools import Pools, read_pools, unused_rows
from poolreg.moments._pseudo import pseudo_responses
from poolreg.moments._randomness import size_bands

MOST_RISK = 0.99  # at which variances are compared, since they may vanish at a risk of 1


class Totals(NamedTuple):
    """A total's mean is the sum over its members of their curve values, each less `mean`.

    Given any one member, the mean of `total - mates` is that member's term of the sum.
    """

    rows: Ints  # of the table
    pool: Ints  # of each of those
    total: Floats
    variance: Floats  # of each total, in proportion
    mates: Floats  # what all members but one add to each total, on average
    mean: float
    notes: tuple[str, ...]
    advice: str  # for pools that were not formed at random
    pools: Pools | None = None  # for results
    strata: Ints | None = None  # by pool: the groups within which pooling is taken to be random


def read_totals(records: Records) -> Totals:
    """From the readings if there are any, and otherwise from the results."""
    roster = records.roster
    if roster is not None and roster.measurement is not None:
        return _of_readings(roster, roster.measurement)
    pools = read_pools(records, "single_index")
    pseudo = pseudo_responses(pools, one_curve=True)
    rows = np.flatnonzero(pools.of_row >= 0)
    pool = pools.of_row[rows]
    notes = (*pools.notes, *pseudo.notes)
    if pseudo.band is not None:
        message = (
            "Prevalence differs by pool size, so the pools were not formed at random and the index "
            "may be biased. Use pr.glm or pr.gam."
        )
        notes += (warn(message),)
    mean = float(pseudo.responses[0, pool].mean())
    mates = np.zeros(len(pseudo.kind))
    if pseudo.band is None and np.ptp(pools.size):
        mean = 1 - pseudo.model.mean_clear
        mates = _of_mates(pseudo.responses[0] - mean, np.bincount(pool))[0]
    risk = np.clip(mean, 1 / len(pool), MOST_RISK)
    by_kind = pseudo.model.variance(np.array([risk]), np.ones(1))[:, 0]
    advice = "Use pr.glm or pr.gam, which hold however the pools were formed."
    return Totals(
        rows,
        pool,
        pseudo.responses[0] - mean,
        by_kind[pseudo.kind] / by_kind.min(),
        mates,
        mean,
        notes,
        advice,
        pools,
    )


def _of_readings(roster: Roster, measurement: Floats) -> Totals:
    read = ~np.isnan(measurement)
    # The pools that were read are numbered from 0. Other rows get -1, as do those in no pool.
    pool = np.append(np.where(read, np.cumsum(read) - 1, -1), -1)[roster.pools.codes]
    rows = np.flatnonzero(pool >= 0)
    reading = measurement[read]
    size = np.bincount(pool[rows]).astype(float)
    mean = float(size @ reading / len(rows)) if np.ptp(reading) else float(reading[0])
    advice = "Pool at random or, if each pool is nearly uniform, regress its reading on its means."
    notes = unused_rows(len(pool) - len(rows), "reading")
    total = size * (reading - mean)
    mates, band = _of_mates(total, size.astype(np.int64))
    return Totals(rows, pool[rows], total, size, mates, mean, notes, advice, strata=band)


def _of_mates(total: Floats, size: Ints) -> tuple[Floats, Ints]:
    """What a member's pool-mates add, from the pools in its own band of sizes; and those bands.

    One mean for all sizes would bias the curve if size goes with the level. Even if it does not,
    that mean's error would be multiplied in the large pools.
    """
    band = size_bands(np.bincount(size).astype(float))[size]
    n_mates = size - 1
    per_member = np.bincount(band, n_mates * total) / np.bincount(band, n_mates * size).clip(1)
    return n_mates * per_member[band], band
