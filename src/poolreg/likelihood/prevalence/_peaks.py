"""The highest point of each of many smooth functions, from values alone or on one grid."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from poolreg._typing import Floats, Ints


def _lagrange(nodes: Floats) -> Floats:
    """Each node's polynomial and its first two derivatives, by (derivative, coefficient, node)."""
    series = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return np.array([np.pad(chebyshev.chebder(series, k), [(0, k), (0, 0)]) for k in range(3)])


def peaks(values: Floats) -> Floats:
    """`values` is (function, node, node, ...), at Chebyshev's points of the first kind.

    Newton's method climbs each interpolating polynomial from its best node, within the grid's box.
    """
    axes, flat = values.ndim - 1, values.reshape(len(values), -1)
    nodes = [chebyshev.chebpts1(order) for order in values.shape[1:]]
    slopes = [_lagrange(own) for own in nodes]
    top, unit = flat.max(axis=1), np.eye(axes, dtype=int)
    values = (flat - top[:, None]).reshape(values.shape)

    def at(rows: Ints, x: Floats) -> tuple[Floats, Floats, Floats]:
        table = values[rows]
        for k in range(axes):
            weights = chebyshev.chebvander(x[:, k], len(nodes[k]) - 1) @ slopes[k]
            table = np.einsum("fn...,dfn->f...d", table, weights)
        second = table[:, *(unit[:, None] + unit).T]
        return table[:, *[0] * axes], table[:, *unit], second

    best = np.unravel_index(flat.argmax(axis=1), values.shape[1:])
    start = np.transpose([own[k] for own, k in zip(nodes, best, strict=True)])
    return np.asarray(top + _climb(at, start, 1)[0])


def summits(
    function: Callable[[Ints, Floats], Floats], start: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """The heights, and their places. Derivatives are by differences of this `size`.

    `function` takes the functions' numbers, and a point for each. NaN marks one as out of reach.
    """
    steps, (j, k) = np.diag(size), np.tril_indices(len(size), -1)
    stencil = np.vstack([0 * size, steps, -steps, steps[j] + steps[k]])

    def at(rows: Ints, x: Floats) -> tuple[Floats, Floats, Floats]:
        points = (x[:, None] + stencil).reshape(-1, len(size))
        found = function(rows.repeat(len(stencil)), points).reshape(len(rows), -1)
        rises = np.nan_to_num(found[:, 1:] - found[:, :1])
        above, below, both = np.split(rises, [len(size), 2 * len(size)], axis=1)
        bend = (above + below)[:, None] * np.eye(len(size))
        bend[:, j, k] = bend[:, k, j] = both - above[:, j] - above[:, k]
        height = np.where(np.isnan(found).any(axis=1), -np.inf, found[:, 0])
        return height, (above - below) / (2 * size), bend / np.outer(size, size)

    return _climb(at, start.copy(), np.inf)


def _climb(
    at: Callable[[Ints, Floats], tuple[Floats, Floats, Floats]], x: Floats, bound: float
) -> tuple[Floats, Floats]:
    """Newton's method for all at once, within ±`bound`. The last, small step is not tried."""
    rows, unit = np.arange(len(x)), np.eye(x.shape[1])
    (height, score, hessian), radius = at(rows, x), np.full(len(x), min(bound, 4), float)
    for _ in range(60):
        free = (np.abs(x[rows]) < bound) | (x[rows] * score[rows] < 0)
        bend = hessian[rows] * free[:, None] * free[:, :, None]
        curvature, vectors = np.linalg.eigh(bend - unit * ~free[:, None])
        along = np.einsum("fk,fkj->fj", score[rows] * free, vectors)
        step = np.einsum("fkj,fj->fk", vectors, along / np.maximum(np.abs(curvature), 1e-3))
        step /= np.maximum(np.abs(step).max(axis=1) / radius[rows], 1)[:, None]
        gain, trial = (step * score[rows]).sum(axis=1) / 2, (x[rows] + step).clip(-bound, bound)
        done = gain < 1e-8
        height[rows[done]] += gain[done]
        x[rows[done]] = trial[done]
        rows, trial, length = rows[~done], trial[~done], np.abs(step[~done]).max(axis=1)
        if not len(rows):
            break
        found = at(rows, trial)
        better = found[0] > height[rows]
        radius[rows] = np.where(better, np.maximum(radius[rows], 2 * length), length / 4)
        for kept, new in zip((x, height, score, hessian), (trial, *found), strict=True):
            kept[rows[better]] = new[better]
    return height, x
