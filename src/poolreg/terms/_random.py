"""A random effect: normal coefficients for each cluster, on one or several correlated columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, listing
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import DRAW, Clusters
from poolreg.data._table import Table
from poolreg.terms._bars import RandomCall
from poolreg.terms._formula import Formula
from poolreg.terms._rank import dependence_in_qr
from poolreg.terms._syntax import INTERCEPT

MAX_CORRELATED = 6  # columns of one random effect, whose parameters grow as the square of that
EIGENVALUE_ROUNDING = 1e-9


@dataclass(frozen=True)
class RandomTerm:
    """Its effects are basis @ L @ u, with u standard normal.

    Its parameters are the lower triangle of L, by rows. They have no bounds, so a variance of zero
    is an interior point.
    """

    label: str
    clusters: Clusters
    formula: Formula
    chosen: list[int]  # of the formula's columns
    names: list[str]
    basis: Floats  # the columns times this have mean square 1, and no correlation

    @property
    def n_parameters(self) -> int:
        return len(self.names) * (len(self.names) + 1) // 2

    @property
    def is_intercept(self) -> bool:
        return self.names == [INTERCEPT]

    def columns(self, table: Table) -> Floats:
        """Its columns for these rows, times `basis`, by (row, column)."""
        if self.is_intercept:
            return np.ones((len(table), 1))
        return self.formula.encode(table).matrix()[:, self.chosen] @ self.basis

    def triangle(self, parameters: Floats) -> Floats:
        """The matrix L."""
        triangle = np.zeros([len(self.names)] * 2)
        triangle[np.tril_indices(len(self.names))] = parameters
        return triangle

    @property
    def reported(self) -> list[str]:
        """The names of the values that `report` gives."""
        sd, correlation = f"sd[{self.label}]", f"cor[{self.label}]"
        sds = [sd if name == INTERCEPT else f"{sd}:{name}" for name in self.names]
        if len(self.names) == 2:  # the only correlation need not say which it is
            return [*sds, correlation]
        return sds + [f"{correlation}:{a},{b}" for a, b in combinations(self.names, 2)]

    def report(self, parameters: Floats) -> Floats:
        """Standard deviations, and then correlations."""
        root = self.basis @ self.triangle(parameters)
        sds = np.linalg.norm(root, axis=1)
        unit = root / np.where(sds > 0, sds, np.inf)[:, None]
        return np.concatenate([sds, (unit @ unit.T)[np.triu_indices(len(sds), 1)].clip(-1, 1)])

    def parameters(self, reported: Floats) -> Floats:
        """An inverse of `report`; NaN if the correlations are impossible."""
        count = len(self.names)
        correlation = np.eye(count)
        correlation[np.triu_indices(count, 1)] = reported[count:]
        values, vectors = np.linalg.eigh(correlation, "U")
        if values[0] < -EIGENVALUE_ROUNDING:
            return np.full(len(reported), np.nan)
        root = np.linalg.solve(
            self.basis, reported[:count, None] * vectors * np.sqrt(values.clip(0))
        )
        triangle = np.linalg.qr(root.T)[1].T
        triangle *= np.where(np.diagonal(triangle) < 0, -1, 1)
        return np.asarray(triangle[np.tril_indices(count)])


def random_terms(
    calls: Sequence[RandomCall], effects: Sequence[Formula], table: Table, rows: Ints
) -> tuple[list[RandomTerm], list[Ints]]:
    """From each call and its fitted formula: the terms, and each one's cluster by row.

    `rows` are those that were tested.
    """
    terms, codes = [], []
    for call, formula in zip(calls, effects, strict=True):
        identifiers = (*call.columns, DRAW) if DRAW in table.frame else call.columns
        clusters, of_row = Clusters.of(table, identifiers)
        columns = formula.encode(table)
        every = list(range(len(columns.names)))
        if formula.smooths or formula.offsets or not 1 <= len(every) <= MAX_CORRELATED:
            raise DataError(
                f"The random effects of {call.label} must be 1 to {MAX_CORRELATED} plain columns, "
                f"as in (1 + x | {call.label})."
            )
        values = columns.matrix()[rows] if formula.variables else np.ones((1, 1))
        correlated_sets = [every] if call.correlated else [[k] for k in every]
        for chosen in correlated_sets:
            names = [columns.names[k] for k in chosen]
            basis = _basis(values[:, chosen], names, call.label)
            terms.append(RandomTerm(call.label, clusters, formula, chosen, names, basis))
            codes.append(of_row)
    return terms, codes


def _basis(values: Floats, names: list[str], label: str) -> Floats:
    triangle = np.linalg.qr(values, mode="r") / np.sqrt(len(values))
    if dependence_in_qr(triangle, np.linalg.norm(triangle, axis=0)):
        raise DataError(
            f"The random effects of {label} ({listing(names)}) are collinear among those tested. "
            "Remove one."
        )
    return np.asarray(
        scipy.linalg.solve_triangular(triangle, np.diag(np.sign(np.diagonal(triangle))))
    )
