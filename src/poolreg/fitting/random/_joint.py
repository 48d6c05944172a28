"""The joint density of the tests and the random effects, and its mode in the effects.

The parameters are the regression's coefficients, those of the random terms, and any accuracy. The
effects are root @ u, where u is standard normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse

from poolreg._errors import DataError, listing
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import within
from poolreg.data._table import Table
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Point
from poolreg.fitting.random._factor import Factor, factorise
from poolreg.kernels._engine import Band, Outer
from poolreg.terms._random import RandomTerm

MAX_PAIRS = 2**27  # of effects that share a block, counted once for each block
MAX_LINKED = 5000  # effects in crossed terms or mixed pools, whose factor fills in


@dataclass(frozen=True)
class State:
    """At some parameters and u. Derivatives of the log-likelihood are in the effects."""

    joint: "Joint"
    parameters: Floats
    u: Floats
    fixed: Point  # in the coefficients and accuracy
    score: Floats
    cross: Floats  # information: (effect, coefficient or accuracy)
    among: Floats  # information between effects, as the entries of `joint.matrix`

    @property
    def value(self) -> float:
        return self.fixed.value - float(self.u @ self.u) / 2

    @cached_property
    def root(self) -> scipy.sparse.csr_array:
        return self.joint.root(self.parameters)

    def precision(self, parameters: Floats | None = None) -> scipy.sparse.csc_array:
        """Of u, perhaps with the spread of other parameters."""
        return self.joint.precision(
            self.among, self.parameters if parameters is None else parameters
        )

    def factor(self) -> Factor | None:
        return factorise(self.precision())


class Joint:
    def __init__(
        self,
        regression: Regression,
        terms: Sequence[RandomTerm],
        codes: Sequence[Ints],
        table: Table,
    ) -> None:
        self.regression, self.terms = regression, terms
        self._codes_by_row, self.table = codes, table
        plan, rows = regression.evidence.plan, regression.evidence.rows.index
        self.codes = [own[rows] for own in codes]  # by term and position
        self.bands = [
            Band(len(term.clusters), own, column)
            for term, own in zip(terms, self.codes, strict=True)
            for column in (
                [None] if term.is_intercept else term.columns(table)[rows].T[:, :, None].copy()
            )
        ]
        first = regression.n_coefficients
        ends = np.cumsum([first, *(term.n_parameters for term in terms)]).tolist()
        self.spans, self.spread = [slice(*pair) for pair in pairwise(ends)], slice(first, ends[-1])
        self.starts = np.cumsum([0, *(len(t.names) * len(t.clusters) for t in terms)]).tolist()
        self.size, count = self.starts[-1], ends[-1] - first
        self.fixed = np.r_[:first, ends[-1] : len(regression.lower) + count]
        self.lower = np.insert(regression.lower, first, np.full(count, -np.inf))
        self.upper = np.insert(regression.upper, first, np.full(count, np.inf))
        block = plan.blocks()[regression.evidence.units]
        self.holds_blocks = [within(block, own) for own in self.codes]
        self._find_pattern(block)
        self._find_roots()

    @property
    def n_variances(self) -> int:
        return sum(len(term.names) for term in self.terms)

    def _find_pattern(self, block: Ints) -> None:
        before = np.cumsum([0, *(band.n_columns for band in self.bands)])
        columns = np.concatenate([b.first + k for b, k in zip(self.bands, before, strict=False)])
        entries = np.ones(len(columns), bool), (np.tile(block, len(self.bands)), columns)
        meets = scipy.sparse.csr_array(entries, (int(block.max()) + 1, self.size))
        order = np.argsort([len(term.clusters) for term in self.terms])
        nested = all(within(self.codes[a], self.codes[b]) for b, a in pairwise(order))
        sizes = np.diff(self.starts)
        linked = 0 if nested else self.size - sizes.max()
        linked = linked if all(self.holds_blocks) else self.size
        held = self.size * (len(self.lower) + 1)
        if (
            max(np.square(np.diff(meets.indptr), dtype=float).sum(), 8 * held) > MAX_PAIRS
            or linked > MAX_LINKED
        ):
            raise DataError(
                f"The {self.size:,} random effects of {listing([t.label for t in self.terms])} "
                f"would take too much memory. At most {MAX_LINKED:,} may be crossed with others or "
                "mixed in pools, and effects times parameters may be at most 2^24. Use fewer, "
                "larger clusters."
            )
        full = scipy.sparse.csc_array(meets.T @ meets + scipy.sparse.identity(self.size, bool))
        full.sort_indices()
        self._entry_rows, self._column_starts = full.indices, full.indptr
        self._entry_columns = np.repeat(np.arange(self.size), np.diff(full.indptr))
        low, high = np.sort([self._entry_rows, self._entry_columns], axis=0).astype(np.int64)
        listed = self._entry_rows <= self._entry_columns
        keys = high * self.size + low
        self._pair = np.searchsorted(keys[listed], keys)  # of each entry, in the core's list
        self._pairs = np.searchsorted(high[listed], np.arange(self.size + 1)), low[listed]

    def _find_roots(self) -> None:
        """The root is a sum of parameters times these matrices."""
        self.root_parts = []
        for term, start in zip(self.terms, self.starts, strict=False):
            count = len(term.clusters)
            for row, column in np.transpose(np.tril_indices(len(term.names))):
                places = start + np.arange(count) + count * np.array([[row], [column]])
                part = scipy.sparse.csr_array(
                    (np.ones(count), tuple(places)), (self.size, self.size)
                )
                self.root_parts.append(part)
        numbered = [k * part for k, part in enumerate(self.root_parts, 1)]
        self._which = scipy.sparse.csr_array(sum(numbered[1:], numbered[0]))

    def predictor(self, effects: Floats) -> Floats:
        """What they add at each position."""
        return Matrix(np.empty((0, len(self.codes[0]))), self.bands).times(effects)

    def alone(self, k: int, effects: Floats) -> "Joint":
        """With term k only, no prior, and the others' effects as an offset."""
        others, regression = effects.copy(), self.regression.under(None)
        others[self.starts[k] : self.starts[k + 1]] = 0
        design = regression.design
        offset = self.predictor(others) + (0 if design.offset is None else design.offset)
        regression.design = replace(design, offset=offset)
        return Joint(regression, [self.terms[k]], [self._codes_by_row[k]], self.table)

    def root(self, parameters: Floats) -> scipy.sparse.csr_array:
        which = self._which
        values = parameters[self.spread][which.data.astype(int) - 1]
        return scipy.sparse.csr_array((values, which.indices, which.indptr), which.shape)

    def matrix(self, entries: Floats) -> scipy.sparse.csc_array:
        return scipy.sparse.csc_array(
            (entries, self._entry_rows, self._column_starts), (self.size, self.size)
        )

    def precision(self, among: Floats, parameters: Floats) -> scipy.sparse.csc_array:
        root = self.root(parameters)
        if root.nnz > self.size:
            inner = root.T @ self.matrix(among) @ root
            return scipy.sparse.csc_array(inner + scipy.sparse.identity(self.size))
        scaled = among * root.data[self._entry_rows] * root.data[self._entry_columns]
        return self.matrix(scaled + (self._entry_rows == self._entry_columns))

    def at(self, parameters: Floats, u: Floats) -> State:
        """One pass."""
        outer = Outer(self.bands, *self._pairs, self.root(parameters) @ u)
        found = self.regression.run(parameters[self.fixed], outer=outer)
        matrix, width = self.regression.design.matrix, len(found.point.score) + 1
        rows = found.of_outer[: self.size * width].reshape(self.size, width)
        fixed = Point(found.point.value, *matrix.from_stored(*found.point[1:]))
        fixed = self.regression.complete(fixed, parameters[self.fixed])
        cross, among = -matrix.rows_from_stored(rows[:, :-1].T).T, -found.of_outer[rows.size :]
        return State(self, parameters, u, fixed, rows[:, -1], cross, among[self._pair])

    def mode(self, parameters: Floats, u: Floats) -> tuple[State, Factor] | None:
        """By Newton's method from u, damped where the density is not concave."""
        state = self.at(parameters, u)
        if not state.fixed.usable and u.any():
            return self.mode(parameters, 0 * u)
        for _ in range(100 if state.fixed.usable else 0):
            exact = factor = state.factor()
            for damping in 4.0 ** np.arange(20 if factor is None else 0):
                shift = scipy.sparse.identity(self.size) * damping
                if factor := factorise(scipy.sparse.csc_array(state.precision() + shift)):
                    break
            if factor is None:
                return None
            step = factor.solve(state.root.T @ state.score - state.u)
            if np.abs(step).max() < 1e-10:
                return (state, exact) if exact else None
            step /= max(1, np.abs(state.root @ step).max() / 3)
            for _ in range(30):
                trial = self.at(parameters, state.u + step)
                if trial.fixed.usable and trial.value >= state.value - 1e-12 * (
                    1 + abs(state.value)
                ):
                    break
                step /= 3
            else:
                return None
            state = trial
        return None

    def embed(self, fixed: Point) -> Point:
        """A function of the coefficients and accuracy, as one of all the parameters."""
        point = Point.zero(len(self.lower))._replace(value=fixed.value)
        point.score[self.fixed] = fixed.score
        point.information[np.ix_(self.fixed, self.fixed)] = fixed.information
        return point

    def spread_prior(self, parameters: Floats) -> Point:
        """The part of any prior that is on the random terms' parameters."""
        (total, score, information), prior = Point.zero(len(parameters)), self.regression.prior
        for place, density in prior.spreads.items() if prior else ():
            k = self.spread.start + place
            value, score[k], information[k, k] = density(float(parameters[k]))
            total += value
        return Point(total, score, information)

    def log_prior(self, parameters: Floats) -> Point:
        fixed = self.regression.log_prior(parameters[self.fixed])
        return self.embed(fixed).plus(self.spread_prior(parameters))

    def curvature(self, state: State, factor: Factor) -> tuple[Floats, Floats, Floats]:
        """At a mode: the score and information of its height, and d mode / d parameters."""
        count, among, own = len(self.lower), self.matrix(state.among), self.spread
        moves = np.transpose([part @ state.u for part in self.root_parts])
        score, information = np.empty(count), np.empty((count, count))
        cross = np.empty((self.size, count))
        score[self.fixed], score[own] = state.fixed.score, state.score @ moves
        cross[:, self.fixed], cross[:, own] = state.cross, among @ moves
        information[np.ix_(self.fixed, self.fixed)] = state.fixed.information
        information[own] = moves.T @ cross
        information[:, own] = information[own].T.copy()
        cross = state.root.T @ cross
        cross[:, own] -= np.transpose([part.T @ state.score for part in self.root_parts])
        drift = -factor.solve(cross)
        return score, information + cross.T @ drift, drift


class Tracker:
    """Finds modes, each from a guess that follows the last one."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        self._last: tuple[Floats, Floats, Floats] | None = None

    def __call__(self, parameters: Floats) -> tuple[State, Factor, Point, Floats] | None:
        """The mode, its precision's factor, its height as a Point, and its drift."""
        guess = np.zeros(self.joint.size)
        if self._last:
            there, u, drift = self._last
            guess = u + (drift @ (parameters - there)).clip(-1, 1)
        if not (found := self.joint.mode(parameters, guess)):
            return None
        state, (score, information, drift) = found[0], self.joint.curvature(*found)
        self._last = parameters, state.u, drift
        height = Point(state.value, score, information)
        return *found, height.plus(self.joint.spread_prior(parameters)), drift
