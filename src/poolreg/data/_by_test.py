"""Records that list tests: `from_pools`, `from_tests` and `from_gt_matrix`."""

from functools import partial

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote
from poolreg._typing import Bools, Floats, Ints, Results
from poolreg.data._assay import AnyAssay, Assay, CountAssay, Rate
from poolreg.data._kits import Assays, assays_by_test
from poolreg.data._records import Alike, Records, Stage, Tests
from poolreg.data._table import (
    Columns,
    Frame,
    Groups,
    Table,
    as_list,
    meanings_of,
    result_names,
)


def read_pools(
    table: Table,
    size: str,
    result: Columns,
    n_pools: str | None,
    assay: Assays,
    assay_column: str | None,
) -> Records:
    names = result_names(result)
    all_rows = table
    empty = _find_empty(table, size, names[0])
    for name in names[1:]:
        _find_empty(table, size, name)
    if empty.any():
        table = table.take(np.flatnonzero(~empty))
    sizes = table.counts(size, least=1)
    if n_pools is None:
        row = np.arange(len(table))
        results = table.results(names)
        frequency = np.ones(len(table))
    else:
        row, results, frequency = _split_counts(table, names, n_pools)
    done = np.bincount(row, (results >= 0).any(axis=1), len(table)) > 0
    rows = Groups(table, (), np.arange(len(table)))
    assays, assay_of_row = assays_by_test(rows, done, assay, assay_column, "pool")
    assay_of_row = np.broadcast_to(assay_of_row, len(table))
    pool = np.arange(len(row))
    multiplicity = sizes[row].astype(float)
    count_assays = {k: kit for k, kit in enumerate(assays.values()) if isinstance(kit, CountAssay)}
    if count_assays:  # the number of positives matters, so each specimen is a unit of its own
        for k, kit in count_assays.items():  # refuses a huge pool before it is listed
            if (assay_of_row == k).any():
                kit.positive_probabilities(int(sizes[assay_of_row == k].max()))
        pool = np.repeat(pool, sizes[row])
        multiplicity = np.ones(sizes[row].sum())
    stage = Stage(
        pool,
        np.arange(len(pool)),
        results,
        assay_of_row[row],
        "the pool in",
        partial(_where, table, row),
    )
    tests = Tests.collect(
        len(pool), [stage], assays, Alike(row[pool], multiplicity, frequency[pool])
    )
    return Records(
        table,
        tests,
        tuple(names),
        bookkeeping=(size, *names, *filter(None, [n_pools])),
        with_empty=all_rows if empty.any() else None,
        n_pools=n_pools,
    )


def _split_counts(table: Table, names: list[str], n_pools: str) -> tuple[Ints, Results, Floats]:
    """Units of pools with the same results: their rows, those results, and how many pools.

    Counts do not say which pools two infections shared. They are taken to share all they can,
    which makes no difference to either infection alone.
    """
    total = table.counts(n_pools)[:, None]
    positive = np.stack([table.counts(name, optional=True) for name in names], axis=1)
    for name, too_many in zip(names, (positive > total).T, strict=True):
        table.refuse(name, too_many, f"It counts positive pools, so at most {quote(n_pools)}.")
    tested = (positive >= 0) & (total > 0)
    negative = np.where(tested, total - positive, 0)
    # Line up each row's pools, negatives first, and cut wherever an infection's result changes.
    edges = np.sort(np.c_[0 * total, negative, np.maximum(total, 1)], axis=1)
    row, part = np.nonzero(np.diff(edges))
    results = np.where(tested[row], edges[row, part, None] >= negative[row], -1)
    return row, results.astype(np.int8), np.diff(edges)[row, part].astype(float)


def _find_empty(table: Table, size: str, result: str) -> Bools:
    """Rows of no specimens. A size of 0 may be recorded as negative, but a blank one may not."""
    sizes = table.counts(size, optional=True)
    if (sizes > 0).all():
        return np.zeros(len(table), bool)
    codes, values = table.keys(result)
    # Any other value, such as a count of positive pools, is taken as positive. A blank is -1 in
    # both columns, so a flag above the size is a result that such a row cannot have.
    flags = meanings_of(values, unknown=1)[codes]
    table.refuse(
        size,
        (sizes <= 0) & (flags > sizes),
        f"That pool has a result in {quote(result)}, so it held at least 1 specimen. Give its size "
        "or, if the trap caught nothing, leave the result blank.",
    )
    if (sizes <= 0).all():
        raise DataError(f"Column {quote(size)} is 0 or blank in every row, so nothing was tested.")
    return sizes <= 0


def _where(table: Table, row: Ints, unit: int) -> str:
    return table.where(int(row[unit]))


def read_tests(
    people: Table,
    listed: Table,
    id: str,
    test: Columns,
    result: Columns,
    assay: Assays,
    assay_column: str | None,
) -> Records:
    id_codes, ids = people.keys(id)
    people.refuse(id, id_codes < 0, "Every individual needs an identifier.")
    people.refuse(id, id_codes != np.arange(len(people)), "An earlier row has the same identifier.")
    codes, listed_ids = listed.keys(id)
    if ids.dtype != listed_ids.dtype:  # a common dtype could be floats
        ids, listed_ids = ids.astype(object), listed_ids.astype(object)
    member = np.append(ids.get_indexer(listed_ids), -1)[codes]
    listed.refuse(
        id,
        member < 0,
        "No individual has that identifier. Add them, and check that both tables store "
        "identifiers alike, as numbers or as text.",
    )
    tests = listed.groups(test)
    if (tests.codes < 0).any():
        for name in tests.columns:
            listed.refuse(name, listed.keys(name)[0] < 0, "Every row must say which test it lists.")
    results = tests.results(result, "test")
    repeated = pd.Index(tests.codes * len(people) + member).duplicated()
    if repeated.any():
        name = tests.name(int(tests.codes[repeated.argmax()]))
        listed.refuse(id, repeated, f"Test {name} lists that individual twice; remove one row.")
    assays, assay_of_test = assays_by_test(
        tests, results.max(axis=1) >= 0, assay, assay_column, "test"
    )
    stage = Stage(tests.codes, member, results, assay_of_test, "test", tests.name)
    collected = Tests.collect(len(people), [stage], assays)
    return Records(people, collected, tuple(as_list(result)), bookkeeping=(id,))


def read_gt_matrix(matrix: Frame, people: Table) -> Records:
    fixed = ["result", "size", "Se", "Sp", "assay"]
    values = np.asarray(matrix)
    if values.ndim != 2 or values.shape[1] <= len(fixed):
        raise DataError(f"The matrix needs the columns {', '.join(fixed)}, and then the members.")
    slots = [f"member {k + 1}" for k in range(values.shape[1] - len(fixed))]
    table = Table.read(pd.DataFrame(values, columns=fixed + slots), "matrix")
    listed = np.stack([table.numbers(name) for name in slots], axis=1)
    group, slot = np.nonzero(listed >= 0)
    number = listed[group, slot]
    source = people.rows
    member = pd.Index(source + 1.0).get_indexer(pd.Index(number))
    for bad, problem in [
        (member < 0, f"but members count from 1 to {source[-1] + 1}; pad with negative numbers"),
        (pd.Index(group * len(people) + member).duplicated(), "twice; remove one"),
    ]:
        if bad.any():
            where = table.where(int(group[bad.argmax()]))
            value = quote(number[bad.argmax()])
            raise DataError(f"The matrix lists member {value} in {where} {problem}.")
    table.refuse(
        "size",
        table.counts("size", least=1) != np.bincount(group, minlength=len(table)),
        "That is not the number of members listed.",
    )
    rates = pd.DataFrame({name: table.numbers(name) for name in ("Se", "Sp")})
    rates["assay"] = table.column("assay")
    assay_of_test = np.asarray(
        rates.groupby(list(rates), dropna=False, sort=False).ngroup(), np.int64
    )
    assays: dict[str, AnyAssay] = {}
    for row, sensitivity, specificity, label in rates.drop_duplicates().itertuples():
        name = quote(label) if quote(label) not in assays else f"{quote(label)}, row {row}"
        try:
            assays[name] = Assay(_or_estimate(sensitivity), _or_estimate(specificity))
        except DataError as error:
            raise DataError(f"In {table.where(row)} of the matrix, {error}") from None
    stage = Stage(group, member, table.results("result"), assay_of_test, "the test in", table.where)
    return Records(people, Tests.collect(len(people), [stage], assays), ("result",))


def _or_estimate(rate: float) -> Rate:
    return "estimate" if np.isnan(rate) else rate
