"""Clusters, such as sites: rows that agree in some columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from poolreg._errors import DataError, quote, warn
from poolreg._typing import Ints
from poolreg.data._evidence import Evidence
from poolreg.data._levels import match_levels, number
from poolreg.data._table import Columns, Table, as_list

FEW = 5  # with fewer clusters than this, their spread is too poorly known to go without a warning
# Guess each row's group from its cluster. Groups are of whole clusters, give or take, if that makes
# at most this share of the errors of guessing the commonest group.
STRAYS = 0.25
DRAW = "<resampled cluster>"  # a column that tells apart the copies of a cluster in a resample
_UNLABELLED = "Every row needs a cluster: fill it in, or give such rows a label of their own."


@dataclass(frozen=True)
class Clusters:
    """The clusters that occur in a table, in the order of their labels."""

    columns: tuple[str, ...]
    levels: "tuple[pd.Index[Any], ...]"  # of each column
    cells: Ints  # (column, cluster): places among those levels

    @classmethod
    def of(cls, table: Table, columns: Columns) -> "tuple[Clusters, Ints]":
        """The table's clusters, and the number of each row's cluster."""
        names = tuple(dict.fromkeys(as_list(columns)))
        if not names:
            raise DataError("cluster must name a column, such as the site's.")
        factors = [table.levels(name) for name in names]
        of_row = np.zeros(len(table), np.int64)
        for name, (codes, levels) in zip(names, factors, strict=True):
            table.refuse(name, codes < 0, _UNLABELLED)
            if levels.dtype.kind == "f":
                table.keys(name)  # refuses labels that have lost digits
            of_row, example = number(of_row * len(levels) + codes)
        cells = np.array([codes[example] for codes, _ in factors])
        order = np.lexsort(cells[::-1])
        clusters = cls(names, tuple(levels for _, levels in factors), cells[:, order])
        return clusters, np.argsort(order)[of_row]

    def __len__(self) -> int:
        return int(self.cells.shape[1])

    @property
    def labels(self) -> "pd.Index[Any]":
        parts = [levels.take(codes) for levels, codes in zip(self.levels, self.cells, strict=True)]
        if len(parts) == 1:
            return parts[0].rename(self.columns[0])
        return pd.MultiIndex.from_arrays(parts, names=self.columns)

    def find(self, table: Table) -> Ints:
        """Each row's cluster in any table; -1 if it is not among these."""
        pairs = zip(self.columns, self.levels, strict=True)
        codes = [match_levels(table.column(name), levels) for name, levels in pairs]
        known = pd.MultiIndex.from_arrays(list(self.cells))
        return np.asarray(known.get_indexer(pd.MultiIndex.from_arrays(codes)), np.int64)


def one_column(cluster: Columns) -> str:
    """The name of the one column of clusters.

    Several are refused, since they could mean levels within levels, or labels that restart.
    """
    if isinstance(cluster, list | tuple) and len(cluster) == 1:
        cluster = cluster[0]
    if np.ndim(cluster):
        raise DataError(
            "cluster takes the name of one column here. Of nested levels give the outermost; if "
            "labels restart in each region, join the two columns into one first."
        )
    return cluster  # type: ignore[return-value]


def within(inner: Ints, outer: np.ndarray) -> bool:
    """Whether `outer` has one value for each code of `inner`."""
    value_of_code = np.empty((inner.max(initial=0) + 1, *outer.shape[1:]), outer.dtype)
    value_of_code[inner] = outer
    return bool((value_of_code[inner] == outer).all())


def mostly_within(inner: Ints, outer: Ints) -> bool:
    """As `within`, but a few rows may stray, as mislabelled ones do."""
    counts = scipy.sparse.csr_array((np.ones(len(inner)), (inner, outer)))
    strays = len(inner) - counts.max(axis=1).sum()
    return bool(strays <= STRAYS * (len(outer) - np.bincount(outer).max()))


def refuse_mixing(evidence: Evidence, of_row: Ints, columns: Columns, method: str) -> None:
    """Refuses any test whose members are in different clusters."""
    tests = evidence.tests
    of_unit = tests.of_units(of_row)
    mixed = of_unit[tests.a_member][tests.test] != of_unit[tests.member]
    if mixed.any():
        label = ":".join(map(str, as_list(columns)))
        raise DataError(
            f"{method} needs each pool within one cluster, but "
            f"{tests.name(int(tests.test[mixed.argmax()]))} mixes levels of {quote(label)}. Use "
            f"a random effect instead: add (1 | {label}) to the formula of pr.glm."
        )


def check_count(count: int, label: str) -> list[str]:
    """Checks the number of clusters that have a test, and returns any warning issued."""
    if count < 2:
        raise DataError(
            f"{quote(label)} has one level among those tested, so nothing can be learnt of how "
            "clusters differ. Leave it out; the answer is then for that cluster alone."
        )
    if count >= FEW:
        return []
    message = (
        f"There are only {count} clusters of {quote(label)}, too few to learn how much they "
        "differ, so the limits are rough. If only these clusters matter, make it a factor instead."
    )
    return [warn(message)]
