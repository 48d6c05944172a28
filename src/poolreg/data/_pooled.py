"""PooledData, and its constructors."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing
from poolreg._typing import Floats
from poolreg.data._approximation import focus_on
from poolreg.data._assay import PERFECT, AnyAssay
from poolreg.data._by_diagnosis import read_diagnoses
from poolreg.data._by_individual import read_arrays, read_individuals
from poolreg.data._by_matrix import read_matrix
from poolreg.data._by_measurement import read_measurements
from poolreg.data._by_test import read_gt_matrix, read_pools, read_tests
from poolreg.data._describe import (
    describe_assays,
    describe_missing,
    describe_protocol,
    describe_sums,
)
from poolreg.data._evidence import Evidence
from poolreg.data._kits import Assays
from poolreg.data._records import Records
from poolreg.data._table import Columns, Frame, Table


class PooledData:
    """Individuals, the tests they were in, and the assays used. Build it with a ``from_`` method.

    It is immutable and keeps its own copy of the input. Frames may be pandas, Polars or Arrow.
    Results may be 0/1, booleans or words such as "positive", and blank means not tested. Any table
    of answers with a row for each input row has the input's index.
    """

    _records: Records
    _evidence: Evidence

    def __init__(self, records: Records) -> None:
        if not isinstance(records, Records):
            raise DataError("Build PooledData with a method such as PooledData.from_individuals.")
        vars(self).update(_records=records, _evidence=Evidence(records))

    @classmethod
    def from_individuals(
        cls,
        frame: Frame,
        *,
        pool: Columns | None,
        result: Columns,
        retest: Columns | None = None,
        specimen: str | None = None,
        n_specimens: str | None = None,
        assay: Assays = PERFECT,
        retest_assay: AnyAssay | None = None,
        assay_column: str | None = None,
    ) -> "PooledData":
        """One row per individual, in any order.

        Parameters
        ----------
        frame : data frame
        pool : str, list of str or None
            The column or columns that identify a pool. None means individual testing.
        result : str or list of str
            The pool's result, on all its rows or on one. A list is for several infections.
        retest : str or list of str, optional
            The individual's own result, blank where there was none.
        specimen : str, optional
            Whether this person's specimen was in the pool.
        n_specimens : str, optional
            How many specimens the pool held, if it is not known whose.
        assay, retest_assay : Assay or BiomarkerAssay
            Retests share `assay`, and any estimate of it, unless given their own.
        assay_column : str, optional
            The label of each pool's assay, if the kit changed. `assay` is then a dict by label.

        Examples
        --------
        >>> frame = pd.DataFrame({"age": [23, 41, 35, 19], "pool": ["a", "a", "b", "b"],
        ...                       "result": ["pos", "pos", "neg", None]})
        >>> pr.PooledData.from_individuals(frame, pool="pool", result="result").protocol
        'master pools of 2'
        """
        table = Table.read(frame)
        return cls(
            read_individuals(
                table,
                pool,
                result,
                retest,
                specimen,
                n_specimens,
                assay,
                retest_assay,
                assay_column,
            )
        )

    @classmethod
    def from_pools(
        cls,
        frame: Frame,
        *,
        size: str,
        result: Columns,
        n_pools: str | None = None,
        assay: Assays = PERFECT,
        assay_column: str | None = None,
    ) -> "PooledData":
        """One row per pool whose members share their covariates, as mosquitoes from one trap do.

        Parameters
        ----------
        frame : data frame
        size : str
            The number of specimens in the pool. A trap that caught nothing has 0 or a blank.
        result : str or list of str
            The pool's result or, with `n_pools`, the number of positive pools. A list is for
            several pathogens, each blank where the pool was not tested for it.
        n_pools : str, optional
            The number of pools that the row stands for.
        assay : Assay, BiomarkerAssay, or a dict of them by label
        assay_column : str, optional
            The column that holds the labels, if the kit changed.

        Examples
        --------
        >>> frame = pd.DataFrame({"size": [50, 10], "pools": [20, 5], "positive": [3, 0]})
        >>> pr.PooledData.from_pools(frame, size="size", result="positive",
        ...                          n_pools="pools").n_individuals
        1050
        """
        table = Table.read(frame)
        # With no other columns, a wholly blank row is a trap that caught nothing, so it must stay.
        if len(table.frame.columns) == 1 + np.size(result):
            table = Table.copy_of(frame)
        return cls(read_pools(table, size, result, n_pools, assay, assay_column))

    @classmethod
    def from_tests(
        cls,
        individuals: Frame,
        tests: Frame,
        *,
        id: str = "id",
        test: Columns = "test",
        result: Columns = "result",
        assay: Assays = PERFECT,
        assay_column: str | None = None,
    ) -> "PooledData":
        """Any protocol: a table of individuals, and a table that lists each test's members.

        Parameters
        ----------
        individuals : data frame
            One row per individual, with `id` and the covariates.
        tests : data frame
            One row per test and member, with `test`, `id` and `result`.
        id : str
        test : str or list of str
        result : str or list of str
            On all of a test's rows or on one. A list is for several infections.
        assay : Assay, BiomarkerAssay, or a dict of them by label
        assay_column : str, optional
            The column of `tests` that holds the labels.

        Examples
        --------
        >>> people = pd.DataFrame({"id": [1, 2], "age": [23, 41]})
        >>> tests = pd.DataFrame({"test": [1, 1, 2], "id": [1, 2, 2], "result": [1, 1, 0]})
        >>> pr.PooledData.from_tests(people, tests).protocol
        'Dorfman, pools of 2, with individual retests'
        """
        people, listed = Table.read(individuals, "individuals"), Table.read(tests, "tests")
        return cls(read_tests(people, listed, id, test, result, assay, assay_column))

    @classmethod
    def from_arrays(
        cls,
        frame: Frame,
        *,
        array: Columns,
        row: str,
        column: str,
        row_result: Columns,
        column_result: Columns,
        retest: Columns | None = None,
        assay: AnyAssay = PERFECT,
        retest_assay: AnyAssay | None = None,
    ) -> "PooledData":
        """One row per individual, placed in a grid whose rows and columns were pooled.

        Parameters
        ----------
        frame : data frame
        array, row, column : str
            Where the individual stood. Cells may be empty, and `array` may be a list of columns.
        row_result, column_result : str
            The results of the individual's row and column.
        retest, assay, retest_assay
            As in `from_individuals`.

        Examples
        --------
        >>> frame = pd.DataFrame({"plate": 1, "r": list("AABB"), "c": [1, 2, 1, 2],
        ...                       "by_row": [1, 1, 0, 0], "by_column": [0, 1, 0, 1]})
        >>> pr.PooledData.from_arrays(frame, array="plate", row="r", column="c",
        ...                           row_result="by_row", column_result="by_column").n_tests
        4
        """
        table = Table.read(frame)
        return cls(
            read_arrays(
                table, array, row, column, row_result, column_result, retest, assay, retest_assay
            )
        )

    @classmethod
    def from_matrix(
        cls,
        design: Any,
        results: Any,
        individuals: Frame | None = None,
        *,
        assay: AnyAssay = PERFECT,
    ) -> "PooledData":
        """A design as it is published: a 0/1 matrix of tests by specimens.

        Parameters
        ----------
        design : array, sparse matrix or data frame
        results : array or data frame
            One for each row of `design`, or a row of them for each plate that used it. Labels of
            tests, in a Series' index or a frame's columns, are matched to the design's index.
        individuals : data frame, optional
            The covariates: a row for each column of `design`, plate after plate. By default the
            columns are plate and specimen: their labels, or else counted from 0.
        assay : Assay

        Examples
        --------
        >>> design = [[1, 1, 0], [0, 1, 1]]
        >>> pr.PooledData.from_matrix(design, [[1, 0], [0, 0]]).n_individuals
        6
        """
        return cls(read_matrix(design, results, individuals, assay))

    @classmethod
    def from_gt_matrix(cls, matrix: Frame, individuals: Frame) -> "PooledData":
        """The layout of R's groupTesting package.

        Parameters
        ----------
        matrix : array or data frame
            One row per test: result, size, sensitivity, specificity, assay, and then the members,
            counted from 1 and padded with negative numbers. A blank accuracy is estimated.
        individuals : data frame
            The covariates, in the order that the members' numbers refer to.

        Examples
        --------
        >>> matrix = [[1, 2, 0.95, 0.99, 1, 1, 2], [1, 1, 0.98, 0.99, 2, 2, -9]]
        >>> pr.PooledData.from_gt_matrix(matrix, pd.DataFrame({"age": [23, 41]})).n_tests
        2
        """
        return cls(read_gt_matrix(matrix, Table.read(individuals, "individuals")))

    @classmethod
    def from_diagnoses(
        cls,
        frame: Frame,
        *,
        diagnosis: str,
        pool: Columns | None = None,
        pool_size: int | str | None = None,
        assay: AnyAssay = PERFECT,
    ) -> "PooledData":
        """Dorfman testing of which only each individual's final diagnosis was kept.

        Parameters
        ----------
        frame : data frame
        diagnosis : str
            Positive if both the pool and the retest were. A pool of one was tested once.
        pool : str or list of str, optional
            Who shared a pool, if that is known.
        pool_size : int or str, optional
            Otherwise the size of the pools, or a column of sizes.
        assay : Assay
            Of both the pool's test and the retests, with known accuracy.

        Examples
        --------
        >>> frame = pd.DataFrame({"pool": [1, 1, 2, 2], "diagnosis": [0, 1, 0, 0]})
        >>> pr.PooledData.from_diagnoses(frame, diagnosis="diagnosis", pool="pool").protocol
        'Dorfman, pools of 2, final diagnoses only'
        """
        return cls(read_diagnoses(Table.read(frame), diagnosis, pool, pool_size, assay))

    @classmethod
    def from_measurements(
        cls, frame: Frame, *, pool: Columns | None, measurement: str, assay: AnyAssay | None = None
    ) -> "PooledData":
        """One row per individual, with a continuous reading for each pool.

        Parameters
        ----------
        frame : data frame
        pool : str, list of str or None
            As in `from_individuals`.
        measurement : str
            The pool's reading, on all its rows or on one.
        assay : BiomarkerAssay, optional
            Turns the readings into results, by its threshold.

        Examples
        --------
        >>> frame = pd.DataFrame({"pool": [1, 1, 2, 2], "glucose": [98.5, None, 131.0, None]})
        >>> pr.PooledData.from_measurements(frame, pool="pool", measurement="glucose").protocol
        'a reading for each pool of 2'
        """
        return cls(read_measurements(Table.read(frame), pool, measurement, assay))

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the rows that hold the covariates, with the input's index."""
        rows = self._records.all_rows
        return rows.frame.copy().set_axis(rows.index)

    @property
    def n_individuals(self) -> int:
        """The number of individuals, tested or not."""
        return int(self._records.tests.individuals.sum())

    @property
    def n_tests(self) -> int:
        """The number of tests that have a result."""
        roster = self._records.roster
        if roster and roster.measurement is not None:
            return int(np.isfinite(roster.measurement).sum())
        return int(self._records.tests.frequency.sum())

    @property
    def n_positive(self) -> int:
        """The number of tests that were positive for any infection."""
        tests = self._records.tests
        return int(tests.frequency[(tests.result == 1).any(axis=1)].sum())

    @cached_property
    def protocol(self) -> str:
        """How the tests overlap, in words."""
        return describe_protocol(self._records, self._evidence)

    @property
    def exact(self) -> bool:
        """False if some tests overlap too widely for exact sums, so that fits are approximate."""
        return self._evidence.exact

    def _description(self) -> dict[str, str]:
        facts = {"individuals": f"{self.n_individuals:,}"}
        if self._records.readings_only:
            return facts | {"readings": f"{self.n_tests:,}", "protocol": self.protocol}
        facts |= {
            "tests": f"{self.n_tests:,}, of which {self.n_positive:,} positive",
            "protocol": self.protocol,
            **describe_sums(self._evidence),
            "assay": describe_assays(self._records.tests.assays),
        }
        if n_empty := len(self._records.all_rows) - len(self._records.table):
            facts["empty"] = f"{n_empty:,} {'rows' if n_empty > 1 else 'row'} with no specimens"
        if len(self._records.infections) > 1:
            facts["infections"] = listing(self._records.infections)
        return facts

    def __repr__(self) -> str:
        facts = self._description() | {"missing": describe_missing(self._records)}
        return "PooledData" + "".join(f"\n  {name + ':':<13}{text}" for name, text in facts.items())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("PooledData is immutable. Build a new one from a changed frame.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


def check_data(data: object) -> PooledData:
    if not isinstance(data, PooledData):
        raise DataError(
            f"data must be a PooledData, not a {type(data).__name__}. Say how it was pooled first, "
            "with pr.PooledData.from_individuals or another of its constructors."
        )
    return data


def records_of(data: object) -> Records:
    """What was recorded. This and `evidence_of` are the ways in for the other layers."""
    return check_data(data)._records


def evidence_of(data: object) -> Evidence:
    """The tests, as the evidence engine takes them."""
    return check_data(data)._evidence


def facts_of(data: PooledData) -> dict[str, str]:
    """What a summary says of the data."""
    return data._description()


def focused(data: PooledData, risk: Floats, accuracy: Floats) -> PooledData:
    """Data that is not `exact`, made ready for a fit near these risks and this accuracy."""
    copy = object.__new__(PooledData)
    vars(copy).update(vars(data), _evidence=focus_on(data._evidence, risk, accuracy))
    return copy
