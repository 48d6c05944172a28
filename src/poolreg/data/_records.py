"""The one form that every layout of laboratory records is brought into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from poolreg._typing import Bools, Floats, Ints, Results
from poolreg.data._assay import AnyAssay
from poolreg.data._table import Groups, Table


@dataclass(frozen=True)
class Stage:
    """Tests that came from one place in the records."""

    group: Ints  # these two list who was in which test
    member: Ints
    result: Results  # (group, infection); a group with no result was not tested
    assay: int | Ints
    noun: str
    name: Callable[[int], str]  # of a group, for messages; it must pickle

    @classmethod
    def of_groups(
        cls,
        groups: Groups,
        result: Results,
        assay: int | Ints,
        noun: str,
        present: Bools | None = None,
    ) -> "Stage":
        if groups.covers_all and present is None:
            return cls(groups.codes, np.arange(len(groups.codes)), result, assay, noun, groups.name)
        member = np.flatnonzero((groups.codes >= 0) & (True if present is None else present))
        return cls(groups.codes[member], member, result, assay, noun, groups.name)

    @classmethod
    def of_rows(cls, table: Table, result: Results, assay: int, noun: str) -> "Stage":
        rows = np.arange(len(table))
        return cls(rows, rows, result, assay, noun, table.where)


class Alike(NamedTuple):
    """For records of pools: what each unit, a pool of alike individuals, stands for."""

    row: Ints
    multiplicity: Floats  # individuals in the pool
    frequency: Floats  # pools like it


@dataclass(frozen=True)
class Tests:
    """Every test that has a result. Members are units: rows of the table, unless `alike`."""

    n_units: int
    test: Ints  # these two list who was in which test
    member: Ints
    result: Results  # (test, infection)
    assay: Ints  # by test, into `assays`
    assays: dict[str, AnyAssay]
    # For each stage: its noun, the function that names its groups, and the groups that were tested.
    origins: Sequence[tuple[str, Callable[[int], str], Ints]] = ()
    alike: Alike | None = None

    @classmethod
    def collect(
        cls,
        n_units: int,
        stages: Sequence[Stage],
        assays: dict[str, AnyAssay],
        alike: Alike | None = None,
    ) -> "Tests":
        """Joins the stages, leaves out the tests without a result, and numbers the rest."""
        parts, origins = [], []
        before = 0  # the number of tests in earlier stages
        for stage in stages:
            done = np.flatnonzero(np.logical_or.reduce([r >= 0 for r in stage.result.T]))
            test, member = stage.group, stage.member
            if len(done) < len(stage.result):
                number = np.full(len(stage.result), -1)
                number[done] = np.arange(len(done))
                listed = np.flatnonzero((number >= 0).take(test))
                test, member = number.take(test.take(listed)), member.take(listed)
            assay = np.broadcast_to(stage.assay, len(stage.result))[done]
            parts.append(
                (test + before if before else test, member, stage.result.take(done, 0), assay)
            )
            origins.append((stage.noun, stage.name, done))
            before += len(assay)
        test, member, result, assay = (
            np.concatenate(part) if len(part) > 1 else part[0] for part in zip(*parts, strict=True)
        )
        return cls(n_units, test, member, result, assay, assays, origins, alike)

    def __len__(self) -> int:
        return len(self.result)

    @property
    def are_counted(self) -> bool:
        """Whether the records count pools, and have no row for each person."""
        return self.alike is not None

    def of_units(self, by_row: np.ndarray) -> np.ndarray:
        """Each unit's value, from one for each row of the table."""
        return by_row[self.alike.row] if self.alike else by_row

    @property
    def row(self) -> Ints:
        """Each unit's row of the table."""
        return self.alike.row if self.alike else np.arange(self.n_units)

    @property
    def repeats(self) -> Floats:
        """How many times each unit occurs."""
        return self.alike.frequency if self.alike else np.broadcast_to(1.0, self.n_units)

    @property
    def n_tested(self) -> int:
        """Individuals who were in at least one test."""
        return int((self.individuals * (self.depth > 0)).sum())

    @cached_property
    def a_member(self) -> Ints:
        """One unit of each test."""
        member = np.empty(len(self), np.int64)
        member[self.test] = self.member
        return member

    @cached_property
    def size(self) -> Ints:
        """Specimens in each test."""
        specimens = self.alike.multiplicity[self.member] if self.alike else None
        return np.bincount(self.test, specimens, len(self)).astype(np.int64, copy=False)

    @cached_property
    def frequency(self) -> Floats:
        """How many tests each one stands for."""
        return self.alike.frequency[self.a_member] if self.alike else np.ones(len(self))

    @property
    def individuals(self) -> Floats:
        """How many individuals each unit stands for."""
        return (
            self.alike.multiplicity * self.alike.frequency if self.alike else np.ones(self.n_units)
        )

    @cached_property
    def depth(self) -> Ints:
        """How many tests each unit was in."""
        return np.bincount(self.member, minlength=self.n_units)

    def largest_size(self) -> Ints:
        """The size of each unit's largest test; 0 if it was in none."""
        largest = np.zeros(self.n_units, np.int64)
        np.maximum.at(largest, self.member, self.size[self.test])
        return largest

    def first_pools(self) -> Bools:
        """By test: whether it is the largest, and the earliest of those, of each of its members.

        Such tests are disjoint, and were run before any result was known.
        """
        rank = self.size * len(self) + np.arange(len(self))[::-1]
        highest = np.full(self.n_units, -1)
        np.maximum.at(highest, self.member, rank[self.test])
        return self._holding_none(highest[self.member] != rank[self.test])

    def positive_first_pools(self) -> Floats:
        """By test: how many positive first pools it stands for. Retests find no new infection."""
        return np.asarray(self.frequency * (self.first_pools() & (self.result == 1).any(axis=1)))

    def among_largest(self) -> Bools:
        """By test: whether none of its members was in a larger one."""
        return self._holding_none(self.size[self.test] < self.largest_size()[self.member])

    def _holding_none(self, memberships: Bools) -> Bools:
        """By test: whether it has none of the marked pairs of test and member."""
        return np.asarray(np.bincount(self.test, memberships, len(self)) == 0)

    def smallest_size(self) -> Ints:
        """The size of each tested unit's smallest test."""
        smallest = self.largest_size()
        np.minimum.at(smallest, self.member, self.size[self.test])
        return smallest

    def name(self, test: int) -> str:
        """For a message: "pool 12", say."""
        for noun, name, groups in self.origins:
            if test < len(groups):
                return f"{noun} {name(int(groups[test]))}"
            test -= len(groups)
        return "a test"


@dataclass(frozen=True)
class Roster:
    """Who was meant to be in which pool, for records with one pool per individual."""

    pools: Groups
    result: Results  # (pool, infection)
    specimen: Bools | None = None  # by row
    n_specimens: Ints | None = None  # by pool
    measurement: Floats | None = None  # by pool; NaN where there is no reading

    @property
    def hides_members(self) -> bool:
        """Whether some tested pool lacks specimens, and only their number is known."""
        if self.n_specimens is None or self.specimen is not None:
            return False
        short = self.n_specimens < self.pools.sizes()
        return bool((short & (self.result >= 0).any(axis=1)).any())


@dataclass(frozen=True)
class Records:
    """What a constructor of PooledData understood."""

    table: Table
    tests: Tests
    infections: tuple[str, ...]  # the result columns
    roster: Roster | None = None
    bookkeeping: tuple[str, ...] = ()  # columns of the table that are not covariates
    # By row, if pool membership was lost. The tests are then the diagnoses, a row each.
    diagnosis_pool_size: Ints | None = None
    # For records of pools: the table with its rows of no specimens, such as traps that caught
    # nothing, if there are any. They are effort, and no part of any fit.
    with_empty: Table | None = None
    n_pools: str | None = None  # the column, if a row stands for a number of pools

    @property
    def all_rows(self) -> Table:
        return self.table if self.with_empty is None else self.with_empty

    @property
    def places(self) -> Ints:
        """Where the rows of `table` stand in `all_rows`."""
        return (
            np.searchsorted(self.all_rows.rows, self.table.rows)
            if self.with_empty
            else np.arange(len(self.table))
        )

    @property
    def caught(self) -> Floats:
        """The individuals that each row of `all_rows` stands for, tested or not."""
        tests = self.tests
        pools = tests.of_units(self.table.counts(self.n_pools)) if self.n_pools else 1
        rows = tests.of_units(self.places)
        return np.bincount(rows, tests.individuals * (pools > 0), len(self.all_rows)).astype(float)

    @property
    def readings_only(self) -> bool:
        """Whether the pools have readings, and no assay to turn them into results."""
        return bool(self.roster and self.roster.measurement is not None and not len(self.tests))
