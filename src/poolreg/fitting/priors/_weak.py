"""The weak prior on coefficients, which depends on no unit, origin or reference level.

Each factor of a product is its mean plus a centred part: departures from the mean of a factor's
levels, or a number in standard deviations. Multiplying out turns the predictor into main effects
and interactions of centred parts, which are the same under any coding. Those have the prior.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np
import scipy.linalg

from poolreg._typing import Floats
from poolreg.data._table import Table
from poolreg.fitting._regression import Regression
from poolreg.terms._formula import Formula
from poolreg.terms._values import Numbers

EFFECT_SD = 2.5  # the standard deviation of an effect, on the link's scale
LEVEL_SD = 10.0  # and that of the mean predictor


def weak_precision(regression: Regression, formula: Formula, table: Table) -> tuple[Floats, Floats]:
    """P and b, in a log prior of -x'Px / 2 - b'x. Columns with a penalty of their own get none."""
    design, evidence = regression.design, regression.evidence
    weights = regression.shares()
    jacobian = design.scaling.jacobian()
    unpenalised = np.asarray(~design.roughness.any(axis=0))
    by_row = np.bincount(evidence.rows.index, weights, len(table)).astype(float)
    effects: dict[tuple[int, ...], Floats] = {}
    for key, columns, rows in _effects(formula, table, by_row):
        effects[key] = effects.get(key, 0) + rows @ jacobian[columns]
    mean = design.matrix.products(weights)[0] * unpenalised
    precision = np.outer(mean, mean) / LEVEL_SD**2
    for rows in effects.values():
        precision += rows.T @ rows / EFFECT_SD**2
    # A smooth's straight parts are numbers like any other.
    for k in range(sum(len(term.names) for term in formula.terms), len(unpenalised)):
        if unpenalised[k]:
            column = design.matrix.times(
                np.linalg.solve(jacobian, 1.0 * (np.arange(len(unpenalised)) == k))
            )
            variance = weights @ (column - weights @ column) ** 2
            precision += np.outer(jacobian[k], jacobian[k]) * variance / EFFECT_SD**2
    offset = 0 if design.offset is None else weights @ design.offset
    return precision, mean * offset / LEVEL_SD**2


def _effects(
    formula: Formula, table: Table, weights: Floats
) -> Iterator[tuple[tuple[int, ...], slice, Floats]]:
    """Yield the factors of an effect, a run of coefficients, and what those add to that effect."""
    values = formula.evaluate(formula.covariates(table))
    order = list(values)
    roots = np.sqrt(weights)
    moments = {}  # for each numeric factor, its columns' means and standard deviations
    for code, value in values.items():
        if isinstance(value, Numbers):
            columns = [np.asarray(column, float) for column in value.columns]
            means = np.array([weights @ column for column in columns])
            centred = ((column - mean) * roots for column, mean in zip(columns, means, strict=True))
            moments[code] = means, np.diag([scipy.linalg.norm(each) for each in centred])
    for term in formula.terms:
        first = term.first
        for parts in term.products:
            split = []  # for each part, from its coefficients to its mean and to its centred part
            for part in parts:
                if part.coding:
                    coding = part.coding.as_matrix().toarray()
                    split.append((coding.mean(axis=0)[None], coding - coding.mean(axis=0)))
                else:
                    means, spreads = moments[part.code]
                    split.append((means[None, part.kept], spreads[:, part.kept]))
            coefficients = slice(first, first + int(np.prod([len(part.names) for part in parts])))
            first = coefficients.stop
            places = np.array([order.index(part.code) for part in parts[::-1]])
            # Multiply out, taking the mean (0) or the centred part (1) of each.
            for chosen in product((0, 1), repeat=len(parts)):
                if any(chosen) and coefficients.stop > coefficients.start:
                    # The first part runs fastest, and terms may list the same parts in any order.
                    pieces = [pair[k] for pair, k in zip(split[::-1], chosen, strict=True)]
                    rows = reduce(np.kron, pieces).reshape(*map(len, pieces), -1)
                    rows = rows.transpose(*places.argsort(), -1).reshape(-1, rows.shape[-1])
                    yield (
                        tuple(sorted(places[np.flatnonzero(chosen)])),
                        coefficients,
                        term.scale * rows,
                    )
