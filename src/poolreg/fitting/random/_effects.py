"""The clusters' own effects: their modes, and how uncertain they are."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._table import Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting.random._factor import factorise
from poolreg.fitting.random._joint import Joint


class Effects:
    """In working columns: for each term, a run over its clusters for each of its columns."""

    def __init__(self, joint: Joint, parameters: Floats) -> None:
        self.joint = joint
        if not (mode := self.joint.mode(parameters, np.zeros(self.joint.size))):
            raise DataError("The random effects have no mode at this fit. Try a simpler model.")
        self._mode = state = mode[0]
        self.values: Floats = state.root @ state.u
        self.drift = state.root @ self.joint.curvature(*mode)[2]  # d values / d parameters
        self.drift[:, self.joint.spread] += np.transpose(
            [p @ state.u for p in self.joint.root_parts]
        )

    def rows(self, table: Table, codes: Sequence[Ints]) -> scipy.sparse.csr_array:
        """(row, effect), from each term's cluster by row. A code of -1 has no effect."""
        terms, starts = self.joint.terms, self.joint.starts
        columns = np.hstack(
            [
                start + own[:, None].clip(0) + len(term.clusters) * np.arange(len(term.names))
                for term, own, start in zip(terms, codes, starts, strict=False)
            ]
        )
        values = np.hstack(
            [
                term.columns(table) * (own >= 0)[:, None]
                for term, own in zip(terms, codes, strict=True)
            ]
        )
        ends = np.arange(len(table) + 1) * columns.shape[1]
        return scipy.sparse.csr_array(
            (values.ravel(), columns.ravel(), ends), (len(table), self.joint.size)
        )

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
        from_u = scipy.sparse.csr_array(rows @ self._mode.root)
        precision = self._mode.precision()
        if precision.nnz == self.joint.size:
            return np.asarray(from_u.multiply(from_u) @ (1 / precision.data))
        factor, size = factorise(precision), self.joint.size
        assert factor
        needed = scipy.sparse.csc_array(abs(from_u).T @ abs(from_u))
        used = np.flatnonzero(np.diff(needed.indptr))
        for part in np.array_split(used, len(used) * size // 2**21 + 1):  # of the inverse's columns
            inverse = factor.solve(np.asarray(np.arange(size)[:, None] == part, float))
            if len(part):
                own = slice(needed.indptr[part[0]], needed.indptr[part[-1] + 1])
                column = np.repeat(np.arange(len(part)), np.diff(needed.indptr)[part])
                needed.data[own] = inverse[needed.indices[own], column]
        starts = range(0, from_u.shape[0], 4096)
        parts = [
            (chunk @ needed).multiply(chunk).sum(axis=1)
            for chunk in (from_u[k : k + 4096] for k in starts)
        ]
        return np.concatenate([np.empty(0), *map(np.ravel, parts)]).clip(0)

    def covariance(self, rows: scipy.sparse.csr_array) -> Floats:
        """The same in full, for a few rows."""
        factor, from_u = self._mode.factor(), (rows @ self._mode.root).toarray()
        assert factor
        return np.asarray(from_u @ factor.solve(from_u.T))
