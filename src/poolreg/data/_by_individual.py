"""Records with one row per individual: `from_individuals` and `from_arrays`."""

from dataclasses import replace

import numpy as np

from poolreg._errors import DataError, quote, row_error
from poolreg._typing import Bools, Ints
from poolreg.data._assay import AnyAssay, check_assay
from poolreg.data._kits import Assays, assays_by_test
from poolreg.data._records import Records, Roster, Stage, Tests
from poolreg.data._table import Columns, Groups, Table, as_list


def read_individuals(
    table: Table,
    pool: Columns | None,
    result: Columns,
    retest: Columns | None,
    specimen: str | None,
    n_specimens: str | None,
    assay: Assays,
    retest_assay: AnyAssay | None,
    assay_column: str | None = None,
) -> Records:
    pools = Groups(table, (), np.arange(len(table))) if pool is None else table.groups(pool)
    noun = "the test" if pool is None else "pool"
    present = None
    if specimen is not None:
        flags = table.flags(specimen)
        table.refuse(specimen, flags < 0, "Say for everyone whether a specimen was in the pool.")
        present = flags == 1
    results = pools.results(result, noun)
    counts = None if n_specimens is None else _count_specimens(pools, n_specimens, present)
    in_tube: Ints | int = 1  # without either column, every pool is taken to hold a specimen
    if counts is not None:
        in_tube = counts
    elif present is not None:
        in_tube = pools.sizes(present)
    done = np.asarray((results >= 0).any(axis=1))
    empty = (in_tube == 0) & done
    if empty.any():
        message = (
            f"{noun.capitalize()} {pools.name(int(empty.argmax()))} has a result but no specimen. "
            f"Leave {quote(as_list(result)[0])} blank there, or correct "
            f"{quote(specimen or n_specimens)}."
        )
        # A test that has no pool's label is named by its row.
        raise row_error(message) if pool is None else DataError(message)
    kits, assay_of_pool = assays_by_test(pools, done, assay, assay_column, "pool")
    assays = _with_retest(kits, retest, retest_assay)
    stages = [Stage.of_groups(pools, results, assay_of_pool, noun, present)]
    if retest is not None:
        stages.append(_retests(table, retest, results.shape[1], len(assays) - 1))
        if assay_column is not None and retest_assay is None:  # a retest uses its pool's assay
            assay_of_row = np.append(assay_of_pool, -1)[pools.codes]
            table.refuse(
                assay_column,
                (assay_of_row < 0) & (stages[-1].result >= 0).any(axis=1),
                "That person has a retest, but no pool whose assay it shares. Give retest_assay.",
            )
            stages[-1] = replace(stages[-1], assay=assay_of_row)
        if present is not None:
            table.refuse(
                str(specimen),
                ~present & (stages[-1].result >= 0).any(axis=1),
                "That person has a retest but no specimen in the pool. Correct one of the two, or "
                "use PooledData.from_tests to list a test of their own.",
            )
    return Records(
        table,
        Tests.collect(len(table), stages, assays),
        tuple(as_list(result)),
        Roster(pools, results, present, counts),
        _named(pool, result, retest, specimen, n_specimens),
    )


def read_arrays(
    table: Table,
    array: Columns,
    row: str,
    column: str,
    row_result: Columns,
    column_result: Columns,
    retest: Columns | None,
    assay: AnyAssay,
    retest_assay: AnyAssay | None,
) -> Records:
    arrays = table.groups(array)
    assays = _with_retest({"pool": check_assay(assay, "assay")}, retest, retest_assay)
    infections = as_list(row_result)
    if len(as_list(column_result)) != len(infections):
        raise DataError("row_result and column_result must name as many columns as each other.")
    stages = []
    for place, result, noun in (row, row_result, "row"), (column, column_result, "column"):
        lines = table.groups(place, within=arrays)
        table.refuse(
            place,
            (lines.codes < 0) & (arrays.codes >= 0),
            f"Everyone in an array needs a {noun}.",
        )
        stages.append(Stage.of_groups(lines, lines.results(result, f"array {noun}"), 0, noun))
    cells = table.groups([row, column], within=arrays)
    crowded = cells.sizes() > 1
    if crowded.any():
        cell = int(crowded.argmax())
        raise DataError(
            f"Cell {cells.name(cell)} holds {table.where(cells.codes == cell)}. If array numbers "
            f'restart, say each day, give a list such as ["day", "{arrays.columns[0]}"] as array. '
            "For cells that do hold several specimens, use PooledData.from_tests."
        )
    if retest is not None:
        stages.append(_retests(table, retest, len(infections), len(assays) - 1))
    return Records(
        table,
        Tests.collect(len(table), stages, assays),
        tuple(infections),
        bookkeeping=_named(array, row, column, row_result, column_result, retest),
    )


def _named(*arguments: Columns | None) -> tuple[str, ...]:
    """The names of all the columns in these arguments."""
    return tuple(name for columns in arguments if columns is not None for name in as_list(columns))


def _with_retest(
    assays: dict[str, AnyAssay], retest: Columns | None, retest_assay: AnyAssay | None
) -> dict[str, AnyAssay]:
    """The assays by label, with the retests' last if they have one of their own."""
    if retest_assay is None:
        return assays
    if retest is None:
        raise DataError("retest_assay was given without retest. Name the column of retests.")
    if "retest" in assays:
        raise DataError("The label 'retest' is that of retest_assay. Give that assay another.")
    return assays | {"retest": check_assay(retest_assay, "retest_assay")}


def _retests(table: Table, retest: Columns, infections: int, assay: int) -> Stage:
    results = table.results(retest)
    if results.shape[1] != infections:
        raise DataError(f"retest must name {infections} column(s), one for each result column.")
    return Stage.of_rows(table, results, assay, "the retest in")


def _count_specimens(pools: Groups, name: str, present: Bools | None) -> Ints:
    """Each pool's number of specimens, from the column `name`, checked against its members."""
    by_row = pools.table.counts(name, optional=True)
    counts: Ints = pools.shared(by_row, by_row >= 0, name, "pool")
    listed = pools.sizes(present)
    wrong = (counts < 0) | (counts > listed if present is None else counts != listed)
    if wrong.any():
        pool = int(wrong.argmax())
        raise DataError(
            f"Pool {pools.name(pool)} has {listed[pool]} "
            f"{'members' if present is None else 'specimens'}, but {quote(name)} "
            f"{'is blank' if counts[pool] < 0 else f'says {counts[pool]}'}. Correct one of the two."
        )
    return counts
