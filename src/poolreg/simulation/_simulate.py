"""Pooled data from known risks."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats, Ints, Seed
from poolreg.data._assay import PERFECT, AnyAssay, check_assay
from poolreg.data._levels import blank
from poolreg.data._pooled import PooledData
from poolreg.data._records import Records, Tests
from poolreg.data._table import MAX_INFECTIONS, Columns, Frame, Table, as_list
from poolreg.simulation._laboratory import Laboratory
from poolreg.simulation.protocols import _Protocol, scheme_of
from poolreg.terms._copula import Copula


def simulate(
    frame: Frame,
    probability: ArrayLike | Frame,
    protocol: _Protocol,
    *,
    assay: AnyAssay = PERFECT,
    order_by: Columns | None = None,
    seed: Seed = None,
    copula: tuple[str, float] | None = None,
) -> PooledData:
    """Draw each individual's status, and test them under a protocol.

    Parameters
    ----------
    frame : data frame
        One row per individual.
    probability : array, number, column name or data frame
        Each individual's risk. 0 and 1 are allowed, to pool results that are already known.
        A pandas Series or frame is matched to the rows by its index.
        For two to four infections give a column each: a data frame or a list of column names,
        which names them, or an array, whose infections are "result1", "result2" and so on.
    protocol : one of `poolreg.protocols`
    assay : Assay or BiomarkerAssay
    order_by : str or list of str, optional
        Pool individuals who are neighbours in these columns. The default pools at random.
    seed : int or numpy.random.Generator, optional
    copula : (str, float), optional
        The dependence between infections, as a family of `multiplex_glm` and its parameter:
        ``("gumbel", 0.3)``. By default they are independent.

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
    scheme = scheme_of(protocol)
    table = Table.copy_of(frame)
    if not len(table):
        raise DataError("frame has no rows.")
    if isinstance(seed, int | np.integer):
        # Covariates are often drawn from default_rng(seed). The same stream here would tie each
        # status to them, so take a branch of it that nothing else uses.
        seed = np.random.SeedSequence(int(seed), spawn_key=tuple(b"poolreg"))
    rng = np.random.default_rng(seed)
    infections, risks = _read_risks(table, probability)
    status = _draw_status(risks, copula, rng)
    laboratory = Laboratory(status, _queue(table, order_by, rng), check_assay(assay, "assay"), rng)
    scheme.run(laboratory)
    tests = Tests.collect(len(table), laboratory.stages, laboratory.assays)
    return PooledData(Records(table, tests, infections))


def _read_risks(table: Table, probability: ArrayLike | Frame) -> tuple[tuple[str, ...], Floats]:
    """The names of the infections, and the risks by (individual, infection)."""
    names: list[str] = []
    probability = table.aligned(probability, "probability")
    if isinstance(probability, str):
        probability = table.numbers(probability)
    elif isinstance(probability, list | tuple) and all(isinstance(p, str) for p in probability):
        names = list(probability)
        probability = np.transpose([table.numbers(name) for name in names])
    elif isinstance(probability, Mapping) or hasattr(probability, "columns"):
        columns = Table.wrap(probability, "probability")
        names = [str(name) for name in columns.frame]
        probability = np.transpose([columns.numbers(name) for name in columns.frame.columns])
    try:
        risks = np.asarray(probability, float)
    except (TypeError, ValueError):
        raise DataError("probability must hold numbers, or name columns that do.") from None
    if risks.shape[:1] not in ((), (len(table),)) or risks.ndim > 2:
        raise DataError(
            f"probability must have one value, or one for each infection, for each of the "
            f"{len(table):,} rows, not shape {risks.shape}."
        )
    risks = risks if risks.ndim == 2 else np.broadcast_to(risks, len(table))[:, None]
    count = risks.shape[1]
    names = names or (["result"] if count == 1 else [f"result{k + 1}" for k in range(count)])
    if not 1 <= count <= MAX_INFECTIONS or len(set(names)) < count:
        raise DataError(f"probability must have one to four different columns, not {names}.")
    bad = ~((risks >= 0) & (risks <= 1))
    if bad.any():
        raise DataError(
            f"probability must lie in [0, 1], but is {risks[bad][0]} in "
            f"{table.where(np.unique(bad.nonzero()[0]))}."
        )
    return tuple(names), risks


def _draw_status(risks: Floats, copula: object, rng: np.random.Generator) -> Bools:
    if copula is None or copula == "independence":
        return rng.random(risks.shape) < risks
    if not isinstance(copula, tuple | list) or len(copula) != 2 or copula[0] == "independence":
        raise DataError(
            f'copula must be a family and its parameter, such as ("gumbel", 0.3), not {copula!r}.'
        )
    if risks.shape[1] == 1:
        raise DataError("A copula joins several infections. Give probability a column for each.")
    return Copula(copula[0], risks.shape[1]).draw(risks, copula[1], rng)


def _queue(table: Table, order_by: Columns | None, rng: np.random.Generator) -> Ints:
    """The order in which individuals are pooled: by `order_by`, with ties in random order."""
    queue = rng.permutation(len(table))
    if order_by is None:
        return queue
    names = as_list(order_by)
    for name in names:
        table.refuse(name, blank(table.column(name)), "Pools cannot be ordered by a missing value.")
    return table.frame[names].take(queue).sort_values(names, kind="stable").index.to_numpy()
