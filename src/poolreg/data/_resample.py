"""Bootstrap samples of a data set: whole blocks of individuals, and what describes the assays."""

from dataclasses import replace
from typing import Any

import numpy as np

from poolreg._errors import DataError, listing
from poolreg._typing import Ints
from poolreg.data._assay import AnyAssay, Assay, DilutionAssay, Validated
from poolreg.data._clusters import DRAW, Clusters, refuse_mixing
from poolreg.data._pooled import PooledData
from poolreg.data._records import Alike, Records, Roster, Tests
from poolreg.data._table import Columns, Groups, Table, as_list


def blocks(data: PooledData) -> Ints:
    """Each unit's block, numbered from 0. Someone without a specimen stays with their pool."""
    roster = data._records.roster
    if roster is None:
        return data._evidence.plan.blocks()
    codes = roster.pools.codes
    return np.where(codes >= 0, codes, len(roster.pools) + np.cumsum(codes < 0) - 1)


def count_blocks(data: PooledData) -> int:
    """The number of blocks that hold a result."""
    records = data._records
    if records.tests.alike or records.readings_only:
        return data.n_tests
    return len(np.unique(blocks(data)[records.tests.a_member]))


def whole_clusters(data: PooledData, columns: Columns, least: int) -> Ints:
    """Each block's cluster, numbered from 0."""
    records = data._records
    block = blocks(data)
    of_row = Clusters.of(records.table, columns)[1]
    refuse_mixing(data._evidence, of_row, columns, "bootstrap(cluster=)")
    of_unit = records.tests.of_units(of_row)
    cluster = np.empty(block.max() + 1, np.int64)
    cluster[block] = of_unit
    if (cluster[block] != of_unit).any():
        raise DataError(
            f"bootstrap(cluster=) needs each pool within one cluster, but pools mix levels of "
            f"{listing(as_list(columns))}. Use a random effect in pr.glm instead."
        )
    if cluster.max() + 1 < least:
        raise DataError(
            f"There are {cluster.max() + 1} clusters of {listing(as_list(columns))}, and the "
            f"bootstrap needs {least} or more to resample."
        )
    return cluster


class _Copies:
    """The items, such as units or tests, of the blocks that were drawn, laid out draw after draw.

    `items` gives the original of each copy, and `draw` the draw that it belongs to.
    """

    def __init__(self, block_of_item: Ints, drawn: Ints, n_blocks: int) -> None:
        order = np.argsort(block_of_item, kind="stable")
        sizes = np.bincount(block_of_item, minlength=n_blocks)
        starts = np.cumsum(sizes) - sizes
        self._shift = np.cumsum(sizes[drawn]) - sizes[drawn] - starts[drawn]
        self._place = np.empty_like(order)
        self._place[order] = np.arange(len(order))
        self.draw = np.repeat(np.arange(len(drawn)), sizes[drawn])
        self.items = order[np.arange(len(self.draw)) - self._shift[self.draw]]

    def position(self, item: Ints, draw: Ints) -> Ints:
        """Where the copy of each item that belongs to each draw stands in `items`."""
        return self._place[item] + self._shift[draw]


def resample(
    data: PooledData, rng: np.random.Generator, clusters: Ints | None = None
) -> PooledData:
    """One bootstrap sample. If `clusters` gives each block's cluster, those are drawn whole."""
    records = data._records
    tests = records.tests
    block = blocks(data)
    n_blocks = int(block.max()) + 1
    frequency = np.ones(n_blocks)
    frequency[block] = tests.alike.frequency if tests.alike else 1
    if clusters is not None:
        count = int(clusters.max()) + 1
        cluster_copies = _Copies(clusters, rng.integers(count, size=count), count)
        drawn = cluster_copies.items
        times = frequency
    elif tests.alike:  # a block stands for many pools, which are drawn by their number
        times = rng.multinomial(int(frequency.sum()), frequency / frequency.sum()).astype(float)
        drawn = np.flatnonzero(times)
    else:
        drawn = rng.integers(n_blocks, size=n_blocks)
    units, test_copies, memberships = (
        _Copies(of_item, drawn, n_blocks)
        for of_item in (block, block[tests.a_member], block[tests.member])
    )
    rows = units.items
    alike = None
    if tests.alike:
        rows = tests.alike.row[units.items]
        multiplicity = tests.alike.multiplicity[units.items]
        alike = Alike(np.arange(len(rows)), multiplicity, times[drawn][units.draw].astype(float))
    table = records.table.take(rows)
    if clusters is not None:
        table = Table(
            table.frame.assign(**{DRAW: cluster_copies.draw[units.draw]}), table.source_rows
        )
    # Tests stay in the order of their stages, by which estimators tell first pools from later ones.
    ends = np.cumsum([len(groups) for _, _, groups in tests.origins], dtype=np.int64)
    stage = np.searchsorted(ends, test_copies.items, side="right")
    order = np.argsort(stage, kind="stable")
    copied = Tests(
        len(rows),
        np.argsort(order)[test_copies.position(tests.test[memberships.items], memberships.draw)],
        units.position(tests.member[memberships.items], memberships.draw),
        tests.result[test_copies.items[order]],
        tests.assay[test_copies.items[order]],
        _resampled_assays(tests, rng),
        [("resampled test", str, np.flatnonzero(stage == k)) for k in range(len(ends))],
        alike,
    )
    roster = records.roster and _copy_roster(records.roster, table, drawn, units)
    sizes = records.diagnosis_pool_size
    new: Records = replace(records, table=table, tests=copied, roster=roster, with_empty=None)
    return PooledData(new if sizes is None else replace(new, diagnosis_pool_size=sizes[rows]))


def _resampled_assays(tests: Tests, rng: np.random.Generator) -> dict[str, AnyAssay]:
    """One assay under two labels is resampled once, and so is one study of two assays."""
    new = {id(assay): assay for assay in tests.assays.values()}
    studies: dict[Any, Validated] = {}
    for key, assay in new.items():
        if isinstance(assay, Assay):
            new[key] = assay._resample(rng, studies)
        elif isinstance(assay, DilutionAssay):
            new[key] = assay._resample(rng)
    return {label: new[id(assay)] for label, assay in tests.assays.items()}


def _copy_roster(roster: Roster, table: Table, drawn: Ints, units: _Copies) -> Roster:
    is_pool = drawn < len(roster.pools)
    pools = drawn[is_pool]
    codes = np.where(is_pool, np.cumsum(is_pool) - 1, -1)[units.draw]
    return Roster(
        Groups(table, roster.pools.columns, codes),
        roster.result[pools],
        None if roster.specimen is None else roster.specimen[units.items],
        None if roster.n_specimens is None else roster.n_specimens[pools],
        None if roster.measurement is None else roster.measurement[pools],
    )
