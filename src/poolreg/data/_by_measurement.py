"""Records with a continuous reading for each pool: `from_measurements`."""

import numpy as np

from poolreg._errors import DataError
from poolreg.data._assay import PERFECT, AnyAssay, DilutionAssay
from poolreg.data._records import Records, Roster, Stage, Tests
from poolreg.data._table import Columns, Groups, Table, as_list


def read_measurements(
    table: Table, pool: Columns | None, measurement: str, assay: AnyAssay | None
) -> Records:
    pools = Groups(table, (), np.arange(len(table))) if pool is None else table.groups(pool)
    by_row = table.numbers(measurement)
    readings = pools.shared(by_row, ~np.isnan(by_row), measurement, "pool", missing=np.nan)
    read = ~np.isnan(readings)
    if not read.any():
        raise DataError(f"Column {measurement!r} has no readings.")
    results = np.full((len(pools), 1), -1, np.int8)
    if isinstance(assay, DilutionAssay):
        assay, results[read, 0] = assay._classify(pools.sizes()[read], readings[read])
    elif assay is not None:
        raise DataError(
            "Only a pr.BiomarkerAssay has a threshold for readings. Leave assay out to model the "
            "readings themselves, or give results to PooledData.from_individuals."
        )
    stage = Stage.of_groups(pools, results, 0, "pool")
    return Records(
        table,
        Tests.collect(len(table), [stage], {"pool": assay or PERFECT}),
        (measurement,),
        Roster(pools, results, measurement=readings),
        (measurement, *([] if pool is None else as_list(pool))),
    )
