"""The joint density of the tests and the random effects, and its mode in the effects.

The effects are root @ u, where u is standard normal and the root is made of the random terms'
parameters. A variance of zero is then an ordinary point, and not a bound. See Bates, Mächler,
Bolker and Walker, "Fitting linear mixed-effects models using lme4".

The parameters are the regression's coefficients, those of the random terms, and then any accuracy.
Both ways of integrating over u, Laplace's and quadrature, start from the mode found here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from poolreg._errors import DataError, listing
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import within
from poolreg.data._table import Table
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Point
from poolreg.fitting.random._sparse import Factorised, Pattern, factorise
from poolreg.kernels._engine import Band, Outer
from poolreg.terms._random import RandomTerm

# Limits on memory.
MAX_PAIRS = 2**27  # of effects that share a block, counted once for each block
MAX_CROSS = 2**24  # effects times parameters, for the information between the two
MAX_LINKED = 5000  # effects in crossed terms or mixed pools, whose factorisation fills in

# The search for the mode. Laplace's gradient is by differences of it, so it must be very precise.
MODE_TOLERANCE, MAX_STEPS = 1e-10, 100
LONGEST_STEP = 3  # of any effect, on the link's scale
STEP_DIVISOR, MAX_DIVISIONS = 3, 30  # for a step that does not rise, until it is lost in rounding
ROUNDING = 1e-12  # the relative error of the density's log
DAMPINGS = 4.0 ** np.arange(20)  # tried in turn on the diagonal, where the density is not concave


@dataclass(frozen=True)
class State:
    """The log-likelihood and its derivatives, at some parameters and u."""

    joint: "Joint"
    parameters: Floats
    u: Floats
    fixed: Point  # in the coefficients and accuracy
    score: Floats  # in the effects
    cross: Floats  # information: (effect, coefficient or accuracy)
    among: Floats  # information between effects, as the entries of `joint.pattern`

    @property
    def value(self) -> float:
        """The log of the joint density, less a constant."""
        return self.fixed.value - float(self.u @ self.u) / 2

    @cached_property
    def root(self) -> scipy.sparse.csr_array:
        return self.joint.root(self.parameters)

    def precision(self, parameters: Floats | None = None) -> scipy.sparse.csc_array:
        """Of u, given the tests; perhaps with the root of other parameters."""
        root, pattern = (
            self.root if parameters is None else self.joint.root(parameters),
            self.joint.pattern,
        )
        has_correlations = root.nnz > pattern.size
        if has_correlations:
            of_tests = root.T @ pattern.matrix(self.among) @ root
            return scipy.sparse.csc_array(of_tests + scipy.sparse.identity(pattern.size))
        scaled = (
            self.among * root.data[pattern.rows] * root.data[pattern.columns]
        )  # a diagonal root
        return pattern.matrix(scaled + (pattern.rows == pattern.columns))

    def factorised(self) -> Factorised | None:
        return factorise(self.precision())


class Mode(NamedTuple):
    state: State
    precision: Factorised
    height: Point  # the joint density at the mode, as a function of the parameters
    drift: Floats  # (effect, parameter): the derivatives of the mode's u


class Joint:
    """The effects are in one vector: for each term, a run over its clusters for each column."""

    def __init__(
        self,
        regression: Regression,
        terms: Sequence[RandomTerm],
        codes: Sequence[Ints],
        table: Table,
        largest_sd: float = np.inf,
    ) -> None:
        """`codes` are each term's clusters, by row of the table."""
        self.regression, self.terms, self.table = regression, terms, table
        evidence, rows = regression.evidence, regression.evidence.rows.index
        self._codes_by_row = codes
        self.codes = [by_row[rows] for by_row in codes]  # by term and position
        self.bands = [
            band
            for term, by_position in zip(terms, self.codes, strict=True)
            for band in _bands(term, by_position, table, rows)
        ]
        self.starts = np.cumsum([0, *(len(t.names) * len(t.clusters) for t in terms)]).tolist()
        self.size = self.starts[-1]

        first = regression.n_coefficients
        ends = np.cumsum([first, *(term.n_parameters for term in terms)]).tolist()
        n_spread = ends[-1] - first
        self.spans = [slice(*pair) for pair in pairwise(ends)]  # of each term's parameters
        self.spread = slice(first, ends[-1])  # of all of those
        self.fixed = np.r_[:first, ends[-1] : len(regression.lower) + n_spread]  # of the others
        self.lower = np.insert(regression.lower, first, np.full(n_spread, -largest_sd))
        self.upper = np.insert(regression.upper, first, np.full(n_spread, largest_sd))

        block = evidence.plan.blocks()[evidence.units]
        # By term: whether each block of linked individuals lies within one of its clusters.
        self.holds_blocks = [within(block, by_position) for by_position in self.codes]
        acts_on = self._acts_on(block)
        self._check_memory(acts_on)
        self.pattern = Pattern(acts_on)
        self.root_parts = self._root_parts()
        # For each entry of the root, its parameter's number: from 1, since sparse matrices drop
        # zeros.
        numbered = [k * part for k, part in enumerate(self.root_parts, 1)]
        self._parameter_of_entry = scipy.sparse.csr_array(sum(numbered[1:], numbered[0]))

    @property
    def n_variances(self) -> int:
        return sum(len(term.names) for term in self.terms)

    def _acts_on(self, block: Ints) -> scipy.sparse.csr_array:
        """By (block, effect)."""
        firsts = np.cumsum([0, *(band.n_columns for band in self.bands)])
        effects = np.concatenate([b.first + k for b, k in zip(self.bands, firsts, strict=False)])
        entries = np.ones(len(effects), bool), (np.tile(block, len(self.bands)), effects)
        return scipy.sparse.csr_array(entries, (int(block.max()) + 1, self.size))

    def _check_memory(self, acts_on: scipy.sparse.csr_array) -> None:
        by_size = np.argsort([len(term.clusters) for term in self.terms])
        nested = all(
            within(self.codes[inner], self.codes[outer]) for outer, inner in pairwise(by_size)
        )
        if not all(self.holds_blocks):
            linked = self.size
        else:  # the largest term is eliminated first, and leaves the others linked unless they nest
            linked = 0 if nested else self.size - np.diff(self.starts).max()
        n_pairs = np.square(np.diff(acts_on.indptr), dtype=float).sum()
        n_cross = self.size * (len(self.lower) + 1)
        if n_pairs > MAX_PAIRS or n_cross > MAX_CROSS or linked > MAX_LINKED:
            raise DataError(
                f"The {self.size:,} random effects of {listing([t.label for t in self.terms])} "
                f"would take too much memory. At most {MAX_LINKED:,} may be crossed with others or "
                "mixed in pools, and effects times parameters may be at most 2^24. Use fewer, "
                "larger clusters."
            )

    def _root_parts(self) -> list[scipy.sparse.csr_array]:
        """The root is the sum of the random terms' parameters times these matrices."""
        parts = []
        for term, start in zip(self.terms, self.starts, strict=False):
            count = len(term.clusters)
            for row, column in np.transpose(np.tril_indices(len(term.names))):
                places = start + np.arange(count) + count * np.array([[row], [column]])
                entries = np.ones(count), tuple(places)
                parts.append(scipy.sparse.csr_array(entries, (self.size, self.size)))
        return parts

    def root(self, parameters: Floats) -> scipy.sparse.csr_array:
        numbers = self._parameter_of_entry
        values = parameters[self.spread][numbers.data.astype(int) - 1]
        return scipy.sparse.csr_array((values, numbers.indices, numbers.indptr), numbers.shape)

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

    def at(self, parameters: Floats, u: Floats) -> State:
        """One pass through the data."""
        outer = Outer(self.bands, *self.pattern.pairs, self.root(parameters) @ u)
        sums = self.regression.run(parameters[self.fixed], outer=outer)
        matrix = self.regression.design.matrix
        fixed = Point(sums.point.value, *matrix.from_stored(*sums.point[1:]))
        fixed = self.regression.complete(fixed, parameters[self.fixed])
        # The core gives each effect a row of second derivatives and then its score; then the pairs.
        width = len(sums.point.score) + 1
        by_effect = sums.of_outer[: self.size * width].reshape(self.size, width)
        cross = -matrix.rows_from_stored(by_effect[:, :-1].T).T
        among = -sums.of_outer[by_effect.size :][self.pattern.pair_of_entry]
        return State(self, parameters, u, fixed, by_effect[:, -1], cross, among)

    def mode(self, parameters: Floats, u: Floats) -> Mode | None:
        """By Newton's method from u. `maximise` cannot serve, since its information is dense."""
        state: State | None = self.at(parameters, u)
        if state and not state.fixed.usable:
            return self.mode(parameters, np.zeros(self.size)) if u.any() else None
        for _ in range(MAX_STEPS):
            if state is None:
                break
            precision = state.factorised()
            if not (for_step := precision or self._damped(state)):
                break
            step = for_step.solve(state.root.T @ state.score - state.u)
            if np.abs(step).max() < MODE_TOLERANCE:
                return self._describe(state, precision) if precision else None
            state = self._ascend(state, step)
        return None

    def _damped(self, state: State) -> Factorised | None:
        precision, identity = state.precision(), scipy.sparse.identity(self.size)
        tries = (factorise(scipy.sparse.csc_array(precision + identity * d)) for d in DAMPINGS)
        return next(filter(None, tries), None)

    def _ascend(self, state: State, step: Floats) -> State | None:
        step = step / max(1, np.abs(state.root @ step).max() / LONGEST_STEP)
        least = state.value - ROUNDING * (1 + abs(state.value))
        for _ in range(MAX_DIVISIONS):
            trial = self.at(state.parameters, state.u + step)
            if trial.fixed.usable and trial.value >= least:
                return trial
            step /= STEP_DIVISOR
        return None

    def _describe(self, state: State, precision: Factorised) -> Mode:
        """How a mode moves with the parameters, by the implicit function theorem.

        With the information in blocks for the parameters (p) and for u, the drift is
        -inverse(I_uu) @ I_up, and the information of the mode's height is I_pp + I_pu @ drift. The
        random terms' parameters act through the effects, root @ u, which gives their blocks.
        """
        count, spread = len(self.lower), self.spread
        by_spread = np.transpose([part @ state.u for part in self.root_parts])  # of the effects
        score, information = np.empty(count), np.empty((count, count))
        score[self.fixed], score[spread] = state.fixed.score, state.score @ by_spread
        with_effects = np.empty((self.size, count))  # information, by (effect, parameter)
        with_effects[:, self.fixed] = state.cross
        with_effects[:, spread] = self.pattern.matrix(state.among) @ by_spread
        information[np.ix_(self.fixed, self.fixed)] = state.fixed.information
        information[spread] = by_spread.T @ with_effects
        information[:, spread] = information[spread].T.copy()
        with_u = state.root.T @ with_effects
        with_u[:, spread] -= np.transpose([part.T @ state.score for part in self.root_parts])
        drift = -precision.solve(with_u)
        height = Point(state.value, score, information + with_u.T @ drift)
        return Mode(state, precision, height.plus(self.spread_prior(state.parameters)), drift)

    def embed(self, fixed: Point) -> Point:
        """A function of the coefficients and accuracy, as one of all the parameters."""
        point = Point.zero(len(self.lower))._replace(value=fixed.value)
        point.score[self.fixed] = fixed.score
        point.information[np.ix_(self.fixed, self.fixed)] = fixed.information
        return point

    def spread_prior(self, parameters: Floats) -> Point:
        """The part of any prior that is on the random terms' parameters."""
        total, score, information = Point.zero(len(parameters))
        densities = self.regression.prior.spreads if self.regression.prior else {}
        for place, density in densities.items():
            k = self.spread.start + place
            value, score[k], information[k, k] = density(float(parameters[k]))
            total += value
        return Point(total, score, information)

    def log_prior(self, parameters: Floats) -> Point:
        fixed = self.regression.log_prior(parameters[self.fixed])
        return self.embed(fixed).plus(self.spread_prior(parameters))


def _bands(term: RandomTerm, codes: Ints, table: Table, rows: Ints) -> list[Band]:
    """One for each of its columns, by position."""
    if term.is_intercept:
        return [Band(len(term.clusters), codes, None)]
    columns = term.columns(table)[rows].T[:, :, None].copy()
    return [Band(len(term.clusters), codes, column) for column in columns]


class ModeTracker:
    """Finds the mode at one set of parameters after another, each from a guess along the drift."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        self._last: tuple[Floats, Floats, Floats] | None = None  # parameters, u and drift

    def __call__(self, parameters: Floats) -> Mode | None:
        guess = np.zeros(self.joint.size)
        if self._last:
            before, u, drift = self._last
            guess = u + (drift @ (parameters - before)).clip(-1, 1)  # a line holds only nearby
        if mode := self.joint.mode(parameters, guess):
            self._last = parameters, mode.state.u, mode.drift
        return mode
