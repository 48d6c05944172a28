"""Records that list tests: `from_pools`, `from_tests` and `from_gt_matrix`."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Bools, Ints
from poolreg.data._assay import AnyAssay, Assay, CountAssay, Rate, check_assay
from poolreg.data._records import Alike, Records, Stage, Tests
from poolreg.data._table import RESULT_WORDS, Columns, Frame, Groups, Table, as_list, as_word


def read_pools(
    table: Table, size: str, result: str, n_pools: str | None, assay: AnyAssay
) -> Records:
    if np.ndim(result) != 0:
        raise DataError(
            "from_pools takes one result column. For several infections, give one row per "
            "individual to PooledData.from_individuals."
        )
    everything, empty = table, _find_empty(table, size, result)
    if empty.any():
        table = table.take(np.flatnonzero(~empty))
    sizes = table.counts(size, least=1)
    if n_pools is None:
        total, positive = np.ones(len(table), np.int64), table.flags(result).astype(np.int64)
    else:
        total, positive = table.counts(n_pools), table.counts(result, optional=True)
        table.refuse(
            result, positive > total, f"It counts positive pools, so at most {quote(n_pools)}."
        )
    # A row becomes up to two units, its negative and its positive pools; or one, untested.
    tested = (positive >= 0) & (total > 0)
    by_result = np.stack([np.where(tested, total - positive, np.maximum(total, 1)), positive], 1)
    row, outcome = np.nonzero(by_result > 0)
    results = np.where(tested[row], outcome, -1).astype(np.int8)[:, None]
    pool, multiplicity = np.arange(len(row)), sizes[row].astype(float)
    assay = check_assay(assay, "assay")
    if isinstance(assay, CountAssay):  # it matters how many are positive, so each is a unit
        assay.positive_probabilities(int(sizes.max()))  # refuses a huge pool before it is listed
        pool, multiplicity = np.repeat(pool, sizes[row]), np.ones(sizes[row].sum())
    stage = Stage(
        pool, np.arange(len(pool)), results, 0, "the pool in", partial(_where, table, row)
    )
    alike = Alike(row[pool], multiplicity, by_result[row, outcome][pool].astype(float))
    tests = Tests.collect(len(pool), [stage], {"pool": assay}, alike)
    bookkeeping = (size, result, *filter(None, [n_pools]))
    return Records(
        table, tests, (result,), None, bookkeeping, with_empty=everything if empty.any() else None
    )


def _find_empty(table: Table, size: str, result: str) -> Bools:
    """Rows of no specimens. A size of 0 may be recorded as negative, but a blank one may not."""
    sizes = table.counts(size, optional=True)
    if (sizes > 0).all():
        return np.zeros(len(table), bool)
    codes, values = table.keys(result)
    found = np.array(
        [
            *(RESULT_WORDS.get(as_word(value), 1) for value in values[:1000]),
            *[1] * len(values[1000:]),
            -1,
        ]
    )[codes]
    table.refuse(
        size,
        (sizes <= 0) & (found > sizes),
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
    assay: AnyAssay | Mapping[object, AnyAssay],
    assay_column: str | None,
) -> Records:
    own, ids = people.keys(id)
    people.refuse(id, own < 0, "Every individual needs an identifier.")
    people.refuse(id, own != np.arange(len(people)), "An earlier row has the same identifier.")
    codes, named = listed.keys(id)
    if ids.dtype != named.dtype:  # a common dtype could be floats
        ids, named = ids.astype(object), named.astype(object)
    member = np.append(ids.get_indexer(named), -1)[codes]
    listed.refuse(
        id,
        member < 0,
        "No individual has that identifier. Add them, and check that both tables store "
        "identifiers alike, as numbers or as text.",
    )
    tests = listed.groups(test)
    for name in tests.columns if (tests.codes < 0).any() else ():
        listed.refuse(name, listed.keys(name)[0] < 0, "Every row must say which test it lists.")
    results = tests.results(result, "test")
    repeated = pd.Index(tests.codes * len(people) + member).duplicated()
    if repeated.any():
        name = tests.name(int(tests.codes[repeated.argmax()]))
        listed.refuse(id, repeated, f"Test {name} lists that individual twice; remove one row.")
    assays, used = _assays_by_test(tests, results.max(axis=1) >= 0, assay, assay_column)
    stage = Stage(tests.codes, member, results, used, "test", tests.name)
    collected = Tests.collect(len(people), [stage], assays)
    return Records(people, collected, tuple(as_list(result)), bookkeeping=(id,))


def _assays_by_test(
    tests: Groups,
    done: np.ndarray,
    assay: AnyAssay | Mapping[object, AnyAssay],
    column: str | None,
) -> tuple[dict[str, AnyAssay], int | Ints]:
    if (column is not None) != isinstance(assay, Mapping):
        raise DataError("assay_column and assay={label: Assay, ...} go together; give both.")
    if column is None or not isinstance(assay, Mapping):
        return {"test": check_assay(assay, "assay")}, 0
    codes, labels = tests.table.keys(column)
    by_row = np.append(pd.Index(list(assay), dtype=object).get_indexer(labels), -1)[codes]
    advice = f"The assays given are {listing(list(assay), most=12)}."
    tests.table.refuse(column, (by_row < 0) & (codes >= 0), advice)
    used = tests.shared(by_row, by_row >= 0, column, "test")
    tests.table.refuse(column, (done & (used < 0))[tests.codes], advice)
    return {str(key): check_assay(one, f"assay[{key!r}]") for key, one in assay.items()}, used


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
            where, value = table.where(int(group[bad.argmax()])), quote(number[bad.argmax()])
            raise DataError(f"The matrix lists member {value} in {where} {problem}.")
    table.refuse(
        "size",
        table.counts("size", least=1) != np.bincount(group, minlength=len(table)),
        "That is not the number of members listed.",
    )
    rates = pd.DataFrame({name: table.numbers(name) for name in ("Se", "Sp")})
    rates["assay"] = table.column("assay")
    used = np.asarray(rates.groupby(list(rates), dropna=False, sort=False).ngroup(), np.int64)
    assays: dict[str, AnyAssay] = {}
    for row, sensitivity, specificity, label in rates.drop_duplicates().itertuples():
        name = quote(label) if quote(label) not in assays else f"{quote(label)}, row {row}"
        try:
            assays[name] = Assay(_or_estimate(sensitivity), _or_estimate(specificity))
        except DataError as error:
            raise DataError(f"In {table.where(row)} of the matrix, {error}") from None
    stage = Stage(group, member, table.results("result"), used, "the test in", table.where)
    return Records(people, Tests.collect(len(people), [stage], assays), ("result",))


def _or_estimate(rate: float) -> Rate:
    return "estimate" if np.isnan(rate) else rate
