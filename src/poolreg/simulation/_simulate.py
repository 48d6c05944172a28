"""Pooled data from known risks."""

import numpy as np
from numpy.typing import ArrayLike

from poolreg._errors import DataError, quote
from poolreg._typing import Bools, Ints, Seed
from poolreg.data._assay import PERFECT, AnyAssay, check_assay
from poolreg.data._pooled import PooledData
from poolreg.data._records import Records, Tests
from poolreg.data._table import Columns, Frame, Table, as_list, blank
from poolreg.simulation._laboratory import Laboratory
from poolreg.simulation.protocols import _Protocol


def simulate(
    frame: Frame,
    probability: ArrayLike,
    protocol: _Protocol,
    *,
    assay: AnyAssay = PERFECT,
    order_by: Columns | None = None,
    seed: Seed = None,
) -> PooledData:
    """Draw each individual's status, and test them under a protocol.

    Parameters
    ----------
    frame : data frame
        One row per individual.
    probability : array, number or column name
        Each individual's risk. 0 and 1 are allowed, to pool results that are already known.
    protocol : one of `poolreg.protocols`
    assay : Assay or BiomarkerAssay
    order_by : str or list of str, optional
        Pool individuals who are neighbours in these columns. The default pools at random.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    PooledData
        With the rows in their original order.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": np.linspace(18, 80, 1000)})
    >>> pr.simulate(frame, 0.05, pr.protocols.MasterPool(10), seed=1).n_tests
    100
    """
    if not isinstance(protocol, _Protocol):
        raise DataError(f"protocol must be such as pr.protocols.Dorfman(5), not {quote(protocol)}.")
    table = Table(Table.wrap(frame).frame.copy())
    if not len(table):
        raise DataError("frame has no rows.")
    rng = np.random.default_rng(seed)
    status = _draw_status(table, probability, rng)
    laboratory = Laboratory(status, _queue(table, order_by, rng), check_assay(assay, "assay"), rng)
    protocol._run(laboratory)
    tests = Tests.collect(len(table), laboratory.stages, laboratory.assays)
    return PooledData(Records(table, tests, ("result",)))


def _draw_status(table: Table, probability: ArrayLike, rng: np.random.Generator) -> Bools:
    named = isinstance(probability, str)
    risk = table.numbers(str(probability)) if named else np.asarray(probability, float)
    if risk.shape not in ((), (len(table),)):
        raise DataError(
            f"probability must have one value for each of the {len(table):,} rows, not shape "
            f"{risk.shape}."
        )
    risk = np.broadcast_to(risk, len(table))
    bad = ~((risk >= 0) & (risk <= 1))
    if bad.any():
        raise DataError(
            f"probability must lie in [0, 1], but is {risk[bad][0]} in {table.where(bad)}."
        )
    return (rng.random(len(table)) < risk)[:, None]


def _queue(table: Table, order_by: Columns | None, rng: np.random.Generator) -> Ints:
    queue = rng.permutation(len(table))
    if order_by is None:
        return queue
    names = as_list(order_by)
    for name in names:
        table.refuse(name, blank(table.column(name)), "Pools cannot be ordered by a missing value.")
    return table.frame[names].take(queue).sort_values(names, kind="stable").index.to_numpy()
