"""The highest point of each of many smooth functions, from their values on one grid."""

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
    count, axes, flat = len(values), values.ndim - 1, values.reshape(len(values), -1)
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

    rows = np.arange(count)
    best = np.unravel_index(flat.argmax(axis=1), values.shape[1:])
    x = np.transpose([own[k] for own, k in zip(nodes, best, strict=True)])
    (height, score, hessian), length = at(rows, x), np.ones(count)
    for _ in range(30):
        free = (np.abs(x[rows]) < 1) | (x[rows] * score[rows] < 0)
        bend = hessian[rows] * free[:, None] * free[:, :, None]
        curvature, vectors = np.linalg.eigh(bend - unit * ~free[:, None])
        along = np.einsum("fk,fkj->fj", score[rows] * free, vectors)
        step = np.einsum("fkj,fj->fk", vectors, along / np.maximum(np.abs(curvature), 1e-3))
        step *= (length[rows] / np.maximum(np.abs(step).max(axis=1), 1))[:, None]
        moving = (step * score[rows]).sum(axis=1) > 1e-12
        rows, step = rows[moving], step[moving]
        if not len(rows):
            break
        trial = (x[rows] + step).clip(-1, 1)
        found = at(rows, trial)
        better = found[0] > height[rows]
        length[rows] = np.where(better, 1, length[rows] / 4)
        for kept, new in zip((x, height, score, hessian), (trial, *found), strict=True):
            kept[rows[better]] = new[better]
    return np.asarray(top + height)
