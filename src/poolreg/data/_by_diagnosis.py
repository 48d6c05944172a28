"""Dorfman testing of which only the final diagnoses were kept: `from_diagnoses`."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from poolreg._errors import DataError, quote
from poolreg._typing import Floats
from poolreg.data._assay import AnyAssay, Assay, CountAssay, is_validated
from poolreg.data._frames import EXACT_BELOW
from poolreg.data._records import Records, Stage, Tests
from poolreg.data._table import Columns, Groups, Table, as_list


@dataclass(frozen=True, repr=False)
class AnyDiagnosis(CountAssay):
    """Whether Dorfman testing of a pool ends in any positive diagnosis, seen as one test."""

    assay: Assay

    def positive_probabilities(self, pool_size: int) -> Floats:
        specificity, sensitivity = self.assay.accuracy()[0]
        count = np.arange(pool_size + 1)
        pool = np.where(count > 0, sensitivity, 1 - specificity)
        retests_clear = (1 - sensitivity) ** count * specificity ** (pool_size - count)
        return pool if pool_size == 1 else np.asarray(pool * (1 - retests_clear))

    def __repr__(self) -> str:
        return "the pool or all its retests were negative"


def read_diagnoses(
    table: Table, diagnosis: str, pool: Columns | None, pool_size: int | str | None, assay: AnyAssay
) -> Records:
    if (pool is None) == (pool_size is None):
        raise DataError("Give pool if it is known who shared a pool, and otherwise pool_size.")
    if np.ndim(diagnosis) != 0:
        raise DataError("from_diagnoses takes one diagnosis column. Fit each infection in turn.")
    if not isinstance(assay, Assay) or np.isnan(assay.accuracy()).any() or is_validated(assay):
        raise DataError(
            "Diagnoses alone cannot show how accurate the tests were. Give a pr.Assay with numbers."
        )
    flags = table.flags(diagnosis)
    if not (flags >= 0).any():
        raise DataError(f"Column {quote(diagnosis)} holds no diagnosis. Check its name.")
    if pool is not None:
        pools = table.groups(pool)
        table.refuse(diagnosis, (flags >= 0) & (pools.codes < 0), "That person needs a pool.")
        tests = _infer_tests(pools, diagnosis, assay)
        return Records(table, tests, (diagnosis,), bookkeeping=(diagnosis, *as_list(pool)))
    bookkeeping = (diagnosis, pool_size) if isinstance(pool_size, str) else (diagnosis,)
    if isinstance(pool_size, str):
        sizes = table.counts(pool_size, least=1, optional=True)
        table.refuse(pool_size, (flags >= 0) & (sizes < 0), "A diagnosis needs its pool's size.")
    elif isinstance(pool_size, Integral) and pool_size is not True and 1 <= pool_size < EXACT_BELOW:
        sizes = np.full(len(table), pool_size)
    else:
        raise DataError(f"pool_size must be a column or a whole number, not {pool_size!r}.")
    stage = Stage.of_rows(table, flags[:, None], 0, "the diagnosis in")
    tests = Tests.collect(len(table), [stage], {"pool": assay})
    return Records(table, tests, (diagnosis,), bookkeeping=bookkeeping, diagnosis_pool_size=sizes)


def _infer_tests(pools: Groups, diagnosis: str, assay: Assay) -> Tests:
    """The tests that the diagnoses imply, when it is known who shared a pool.

    A positive diagnosis shows that its pool was positive, and then the pool's diagnoses are the
    results of its retests. A pool without one counts as a negative `AnyDiagnosis`.
    """
    table = pools.table
    flags = table.flags(diagnosis)
    diagnosed = np.append(pools.sizes(flags >= 0) > 0, False)
    table.refuse(
        diagnosis,
        (flags < 0) & diagnosed[pools.codes],
        "Others in that pool have a diagnosis. Fill it in, or blank the pool of anyone who had no "
        "specimen in it.",
    )
    positive = pools.sizes(flags == 1) > 0
    result = np.where(diagnosed[:-1], positive, -1).astype(np.int8)[:, None]
    retested = np.append(positive & (pools.sizes() > 1), False)[pools.codes]
    stages = [
        Stage.of_groups(pools, result, np.where(positive, 0, 1), "pool"),
        Stage.of_rows(table, np.where(retested, flags, -1)[:, None], 0, "the diagnosis in"),
    ]
    return Tests.collect(len(table), stages, {"pool": assay, "no diagnosis": AnyDiagnosis(assay)})
