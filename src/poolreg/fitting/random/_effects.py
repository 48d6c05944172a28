"""The clusters' own effects: their modes, and how uncertain they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._table import Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting.random._joint import Joint

ROWS_AT_ONCE, VALUES_AT_ONCE = 4096, 2**21  # these bound the memory of temporary arrays


class Effects:
    """In working columns: for each term, a run over its clusters for each of its columns."""

    def __init__(self, joint: Joint, parameters: Floats) -> None:
        self.joint = joint
        if not (mode := self.joint.mode(parameters, np.zeros(self.joint.size))):
            raise DataError("The random effects have no mode at this fit. Try a simpler model.")
        self._state = state = mode.state
        self.values: Floats = state.root @ state.u
        # (effect, parameter): the derivatives of those values, through u and through the root.
        self.drift = state.root @ mode.drift
        self.drift[:, joint.spread] += np.transpose([part @ state.u for part in joint.root_parts])

    def rows(self, table: Table, codes: Sequence[Ints]) -> scipy.sparse.csr_array:
        """(row, effect), from each term's cluster by row. A code of -1 has no effect."""
        places, loadings = [], []
        for term, cluster, start in zip(self.joint.terms, codes, self.joint.starts, strict=False):
            runs = start + len(term.clusters) * np.arange(len(term.names))
            places.append(cluster[:, None].clip(0) + runs)
            loadings.append(term.columns(table) * (cluster >= 0)[:, None])
        columns, values = np.hstack(places), np.hstack(loadings)
        ends = np.arange(len(table) + 1) * columns.shape[1]
        return scipy.sparse.csr_array(
            (values.ravel(), columns.ravel(), ends), (len(table), self.joint.size)
        )

    def of_last_term(self) -> tuple[Floats, Floats]:
        """The tests' score and information for each of its effects, at the mode.

        In `prevalence`, the last term is that of the innermost clusters.
        """
        last = slice(self.joint.starts[-2], None)
        return self._state.score[last], self.joint.pattern.matrix(self._state.among).diagonal()[
            last
        ]

    def by_cluster(self, k: int, weights: Floats) -> tuple[Floats, Floats]:
        """For each cluster of term k: a weighted sum of its effects, and the variance of that."""
        start, count = self.joint.starts[k], len(self.joint.terms[k].clusters)
        every_effect = scipy.sparse.identity(self.joint.size, format="csr")
        of_term = every_effect[start : start + len(weights) * count]
        mix = scipy.sparse.kron(weights[None], scipy.sparse.identity(count))
        rows = scipy.sparse.csr_array(mix @ of_term)
        return np.asarray(rows @ self.values), self.variances(rows)

    @one_blas_thread()
    def variances(self, rows: scipy.sparse.csr_array) -> Floats:
        """Of rows @ effects, given the tests and the parameters."""
        by_u, precision = scipy.sparse.csr_array(rows @ self._state.root), self._state.precision()
        if precision.nnz == self.joint.size:  # it is diagonal
            return np.asarray(by_u.multiply(by_u) @ (1 / precision.data))
        covariance = self._inverse_at(scipy.sparse.csc_array(abs(by_u).T @ abs(by_u)))
        chunks = (by_u[k : k + ROWS_AT_ONCE] for k in range(0, by_u.shape[0], ROWS_AT_ONCE))
        parts = [(chunk @ covariance).multiply(chunk).sum(axis=1) for chunk in chunks]
        return np.concatenate([np.empty(0), *map(np.ravel, parts)]).clip(0)

    def _inverse_at(self, needed: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
        """Fills the entries of `needed` with those of u's covariance, a few columns at a time."""
        precision, size = self._state.factorised(), self.joint.size
        assert precision
        used = np.flatnonzero(np.diff(needed.indptr))
        for columns in np.array_split(used, len(used) * size // VALUES_AT_ONCE + 1):
            if len(columns):
                inverse = precision.solve(np.asarray(np.arange(size)[:, None] == columns, float))
                entries = slice(needed.indptr[columns[0]], needed.indptr[columns[-1] + 1])
                of_entry = np.repeat(np.arange(len(columns)), np.diff(needed.indptr)[columns])
                needed.data[entries] = inverse[needed.indices[entries], of_entry]
        return needed

    def covariance(self, rows: scipy.sparse.csr_array) -> Floats:
        """The whole covariance of a few such rows."""
        precision, by_u = self._state.factorised(), (rows @ self._state.root).toarray()
        assert precision
        return np.asarray(by_u @ precision.solve(by_u.T))


class EffectsAt(NamedTuple):
    """The effects, and how they enter the linear predictor of some rows."""

    fitted: Effects
    columns: scipy.sparse.csr_array  # (row, effect)
