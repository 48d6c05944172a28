"""Quadrature nodes for each person's gaps, and the model's columns at them."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._errors import DataError, listing
from poolreg._typing import Floats, Ints
from poolreg.data._table import Table
from poolreg.likelihood.missing._covariates import Sample
from poolreg.likelihood.missing._model import Block, JointModel, pattern_column, with_levels

# Gauss-Hermite orders from coarse to fine, by the number of continuous covariates missing.
ORDERS = {
    1: (6, 16, 32, 64, 128, 512, 2048, 8192),
    2: (4, 8, 12, 20, 32, 64, 128, 256),
    3: (3, 6, 9, 13, 20, 30, 48),
}
# These three bound the memory that is used.
MAX_NODES = 2**17  # of one person, counting each combination of levels
CHUNK_VALUES = 2**20  # rows times columns in one call to the core
KEPT_VALUES = 2**22  # values at nodes that are cached between passes; the rest are evaluated again
# A formula may have no value in a far tail of what a person lacks, if its probability is below
# this.
MAX_UNDEFINED = 0.005
# Nodes are left out if their probability is below this, divided by the number of lines in the grid.
NEGLIGIBLE = 1e-13


class Chunk(NamedTuple):
    """People who lack the same covariates; see Nodes in model.hpp."""

    rows: Ints
    columns: Floats  # (column, person and node)
    log_weight: Floats  # (person, node)


class Group(NamedTuple):
    """All the people who lack the same covariates."""

    rows: Ints
    continuous: list[int]  # the continuous covariates that they lack
    discrete: list[int]  # the covariates with levels that they lack
    combinations: int  # of those levels


@cache
def gauss_hermite(dimension: int, order: int) -> tuple[Floats, Floats]:
    """A product rule for the standard normal: (dimension, node) points and their probabilities.

    Nodes that together carry under 1e-12 are left out. That is most of a fine rule's.
    """
    if not dimension:
        return np.empty((0, 1)), np.ones(1)
    points, weights = special.roots_hermitenorm(order)
    index = np.indices((order,) * dimension).reshape(dimension, -1)
    product = (weights / weights.sum())[index].prod(axis=0)
    matters = product > NEGLIGIBLE / order ** (dimension - 1)
    return points[index[:, matters]], product[matters]


class Quadrature:
    """The integrals that a sample needs, and the rules on offer for them."""

    def __init__(self, model: JointModel, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self.n_columns = model.blocks[-1].offset + 1
        self.groups = [self._group(lacks, rows) for lacks, rows in sample.groups]
        self.orders: dict[int, list[int]] = {}  # those on offer, by dimension
        for group in self.groups:
            if dimension := len(group.continuous):
                self.orders[dimension] = [
                    order
                    for order in self.orders.get(dimension, ORDERS[dimension])
                    if group.combinations == 1
                    or group.combinations * len(gauss_hermite(dimension, order)[1]) <= MAX_NODES
                ]
        self.fixed: dict[tuple[int, int], Chunk] = {}  # for people with one node, under any rule

    def _group(self, lacks: list[int], rows: Ints) -> Group:
        covariates = self.sample.covariates
        sizes = {k: len(levels) for k in lacks if (levels := covariates[k].levels) is not None}
        group = Group(
            rows, [k for k in lacks if k not in sizes], list(sizes), math.prod(sizes.values())
        )
        dimension = len(group.continuous)
        # Leave room for the first three rules: to start, to fit and to check.
        limit = MAX_NODES // ORDERS.get(dimension, ORDERS[1])[2] ** max(dimension, 1)
        if dimension > max(ORDERS):
            problem = f"at most {max(ORDERS)} continuous covariates can be integrated out"
        elif group.combinations > limit:
            problem = f"they have {group.combinations:,} combinations of levels, over {limit:,}"
        else:
            return group
        names = listing([covariates[k].name for k in lacks], 12)
        raise DataError(
            f"{names} {'are all' if lacks[1:] else 'is'} "
            f"missing in {self.sample.table.where(rows)}, but {problem}. Leave a covariate out of "
            "the formula, merge levels, or fill values in."
        )


class Nodes:
    """Rules of these orders, placed where the `anchor` parameters expect each person's values.

    The nodes then stay put, so that the formula need not be differentiated: other parameters only
    weigh them differently. Iterating gives chunks, of which a bounded number are cached.
    """

    def __init__(self, quadrature: Quadrature, orders: Mapping[int, int], anchor: Floats) -> None:
        self.quadrature, self.orders = quadrature, orders
        self.model, self.sample = quadrature.model, quadrature.sample
        self._residuals = self.model.standard_residuals(anchor)
        self._cached: dict[tuple[int, int], Chunk] = {}
        self._cache_room = KEPT_VALUES
        self.undefined = 0.0  # the largest share of anyone's values that was left out

    def __iter__(self) -> Iterator[Chunk]:
        for number, group in enumerate(self.quadrature.groups):
            rule = gauss_hermite(len(group.continuous), self.orders.get(len(group.continuous), 1))
            n_nodes = group.combinations * len(rule[1])
            chunk_size = max(CHUNK_VALUES // (n_nodes * self.quadrature.n_columns), 1)
            cached = self._cached if n_nodes > 1 else self.quadrature.fixed
            for first in range(0, len(group.rows), chunk_size):
                chunk = cached.get((number, first))
                if chunk is None:
                    chunk = self._chunk(group, group.rows[first : first + chunk_size], *rule)
                    if n_nodes == 1:
                        cached[number, first] = chunk
                    elif chunk.columns.size <= self._cache_room:
                        cached[number, first] = chunk
                        self._cache_room -= chunk.columns.size
                yield chunk

    def _chunk(self, group: Group, rows: Ints, points: Floats, probability: Floats) -> Chunk:
        """The model's columns for these people, at each combination of levels and each point."""
        linear = self.model.linear
        values = np.repeat(self.sample.values[:, rows], group.combinations, axis=1)
        if group.discrete:
            levels = [range(len(linear.covariates[k].labels) + 1) for k in group.discrete]
            values[group.discrete] = np.tile(np.transpose([*itertools.product(*levels)]), len(rows))
        known = linear(values)
        n_points = len(probability)
        columns = np.empty((self.quadrature.n_columns, known.shape[1] * n_points))
        columns[: len(known)] = np.repeat(known, n_points, axis=1)
        values = np.repeat(values, n_points, axis=1)
        log_weight = np.log(probability)
        if group.continuous:
            places = linear.first[group.continuous]
            mean, root = self._conditional(known, places)
            columns[places] = (mean[:, :, None] + (root @ points)[:, None]).reshape(len(places), -1)
            for k, place in zip(group.continuous, places, strict=True):
                covariate = linear.covariates[k]
                values[k] = covariate.centre + covariate.scale * columns[place]
            # Divide by the normal density that the rule is for.
            log_weight += (points**2 + np.log(2 * np.pi)).sum(axis=0) / 2
            log_weight += np.log(np.diagonal(root)).sum()
        log_weight = np.tile(log_weight, (len(rows), group.combinations))
        node_rows = np.repeat(rows, log_weight.shape[1])
        pattern = pattern_column(linear)
        columns[len(known) : pattern] = values[with_levels(linear)]
        columns[pattern] = 0 if self.model.pattern is None else self.model.pattern[node_rows]
        table = self.sample.at(node_rows, values)
        for block in self.model.blocks:
            _evaluate(block, table, columns, log_weight.shape[1], bool(group.continuous))
        undefined = ~np.isfinite(columns[pattern + 1 :]).all(axis=0)
        if undefined.any():
            share = undefined.reshape(len(rows), group.combinations, n_points) @ probability
            self._check_undefined(group, rows, share.mean(axis=1), columns)
            columns[:, undefined] = 0
            log_weight[np.reshape(undefined, log_weight.shape)] = -np.inf
        return Chunk(rows, columns, log_weight)

    def _conditional(self, known: Floats, places: Ints) -> tuple[Floats, Floats]:
        """The means of the missing columns given the others, and a root of their covariance."""
        residuals = np.array(list(self._residuals.values()))
        unknown = residuals[:, places]
        root = np.linalg.inv(np.linalg.cholesky(unknown.T @ unknown)).T
        return -(root @ root.T @ unknown.T @ residuals) @ known, root

    def _check_undefined(self, group: Group, rows: Ints, share: Floats, columns: Floats) -> None:
        """Far tails where a formula has no value, as a logarithm below zero, are left out."""
        self.undefined = max(self.undefined, share.max())
        if share.max() <= MAX_UNDEFINED:
            return
        formula = next(
            block.formula
            for block in self.model.blocks
            if not np.isfinite(columns[block.first : block.offset + 1]).all()
        )
        names = listing([self.sample.covariates[k].name for k in group.continuous + group.discrete])
        where = self.sample.table.where(rows[share > MAX_UNDEFINED])
        raise DataError(
            f"{formula.text!r} is not finite for up to {share.max():.1%} of the values that "
            f"{names} could take in {where}. An incomplete number is modelled as normal, so it can "
            "be any size. Put a transformation such as log() in a column of its own, and use that."
        )


def _evaluate(block: Block, table: Table, columns: Floats, n_nodes: int, continuous: bool) -> None:
    """Write a block's columns, and explain why if its formula cannot be evaluated."""
    try:
        block.write(table, columns)
    except DataError as error:
        if not continuous:
            raise
        raise DataError(
            f"{error} This was at the values that a missing number could take, which reach beyond "
            "those observed. Let the term accept any number, as bs(x, df=4, extrapolation='clip') "
            "does; or write C(x) if x has only the observed values."
        ) from error
    finite = np.isfinite(columns[block.first : block.offset + 1])
    if not finite.all():
        # Where a term has no value at any node, the observed values are at fault.
        never_finite = ~finite.all(axis=0).reshape(-1, n_nodes).any(axis=1)
        if never_finite.any():
            faulty = block.with_status(table.take(n_nodes * np.flatnonzero(never_finite)))
            block.formula.encode(faulty)  # raises, naming it
