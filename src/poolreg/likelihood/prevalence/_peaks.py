"""The highest point of each of many smooth functions, from values alone or on one grid."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from poolreg._typing import Floats, Ints

FIRST_RADIUS = 4  # the longest first step, where no bound is nearer
LEAST_CURVATURE = 1e-3  # that is divided by, so that a flat direction gets a finite step
NO_GAIN = 1e-8  # a climb ends when its next step promises less
MAX_STEPS = 60  # a climb that has not ended by then keeps its highest point


def _lagrange(nodes: Floats) -> Floats:
    """Each node's polynomial and its first two derivatives, by (derivative, coefficient, node)."""
    series = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return np.array([np.pad(chebyshev.chebder(series, k), [(0, k), (0, 0)]) for k in range(3)])


def maxima_on_grid(values: Floats) -> Floats:
    """The highest value of each function, from its values on a grid.

    `values` is (function, node, node, ...), at Chebyshev's points of the first kind.
    Newton's method climbs each interpolating polynomial from its best node, within the grid's box.
    """
    axes = values.ndim - 1
    flat = values.reshape(len(values), -1)
    nodes = [chebyshev.chebpts1(order) for order in values.shape[1:]]
    polynomials = [_lagrange(axis_nodes) for axis_nodes in nodes]
    top = flat.max(axis=1)
    unit = np.eye(axes, dtype=int)
    values = (flat - top[:, None]).reshape(values.shape)

    def at(rows: Ints, x: Floats) -> tuple[Floats, Floats, Floats]:
        table = values[rows]
        for k in range(axes):
            weights = chebyshev.chebvander(x[:, k], len(nodes[k]) - 1) @ polynomials[k]
            table = np.einsum("fn...,dfn->f...d", table, weights)
        # The table is now by function, and then by the order of the derivative along each axis.
        second = table[:, *(unit[:, None] + unit).T]
        return table[:, *[0] * axes], table[:, *unit], second

    best = np.unravel_index(flat.argmax(axis=1), values.shape[1:])
    start = np.transpose([axis_nodes[k] for axis_nodes, k in zip(nodes, best, strict=True)])
    return np.asarray(top + _climb(at, start, 1)[0])


def maxima_by_climbing(
    function: Callable[[Ints, Floats], Floats], start: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """The highest value of each function, and its place, by finite differences of this `size`.

    `function` takes the functions' numbers, and a point for each. NaN marks one as out of reach.
    """
    steps = np.diag(size)
    j, k = np.tril_indices(len(size), -1)
    stencil = np.vstack([0 * size, steps, -steps, steps[j] + steps[k]])

    def at(rows: Ints, x: Floats) -> tuple[Floats, Floats, Floats]:
        points = (x[:, None] + stencil).reshape(-1, len(size))
        values = function(rows.repeat(len(stencil)), points).reshape(len(rows), -1)
        rises = np.nan_to_num(values[:, 1:] - values[:, :1])
        above, below, both = np.split(rises, [len(size), 2 * len(size)], axis=1)
        second_differences = (above + below)[:, None] * np.eye(len(size))
        second_differences[:, j, k] = second_differences[:, k, j] = both - above[:, j] - above[:, k]
        height = np.where(np.isnan(values).any(axis=1), -np.inf, values[:, 0])
        return height, (above - below) / (2 * size), second_differences / np.outer(size, size)

    return _climb(at, start.copy(), np.inf)


def _climb(
    at: Callable[[Ints, Floats], tuple[Floats, Floats, Floats]], x: Floats, bound: float
) -> tuple[Floats, Floats]:
    """Newton's method for all the functions at once, within ±`bound`.

    `at` gives the values, gradients and Hessians of some of them. The last, small step is not
    tried.
    """
    rows = np.arange(len(x))  # the functions that are still climbing
    unit = np.eye(x.shape[1])
    height, score, hessian = at(rows, x)
    radius = np.full(len(x), min(bound, FIRST_RADIUS), float)
    for _ in range(MAX_STEPS):
        free = (np.abs(x[rows]) < bound) | (x[rows] * score[rows] < 0)
        free_hessian = hessian[rows] * free[:, None] * free[:, :, None]
        curvature, vectors = np.linalg.eigh(free_hessian - unit * ~free[:, None])
        along = np.einsum("fk,fkj->fj", score[rows] * free, vectors)
        step = np.einsum(
            "fkj,fj->fk", vectors, along / np.maximum(np.abs(curvature), LEAST_CURVATURE)
        )
        step /= np.maximum(np.abs(step).max(axis=1) / radius[rows], 1)[:, None]
        gain = (step * score[rows]).sum(axis=1) / 2
        trial = (x[rows] + step).clip(-bound, bound)
        done = gain < NO_GAIN
        height[rows[done]] += gain[done]
        x[rows[done]] = trial[done]
        rows, trial = rows[~done], trial[~done]
        length = np.abs(step[~done]).max(axis=1)
        if not len(rows):
            break
        at_trial = at(rows, trial)
        better = at_trial[0] > height[rows]
        radius[rows] = np.where(better, np.maximum(radius[rows], 2 * length), length / 4)
        for current, new in zip((x, height, score, hessian), (trial, *at_trial), strict=True):
            current[rows[better]] = new[better]
    return height, x
