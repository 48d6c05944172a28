"""From the argument `prior` to a Prior."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from poolreg._errors import DataError, quote, suggest
from poolreg.data._table import Table
from poolreg.fitting._densities import ACCURACY, COEFFICIENT, SPREAD, Density
from poolreg.fitting._prior import Prior
from poolreg.fitting._regression import Regression
from poolreg.fitting.priors._weak import EFFECT, LEVEL, weak_precision
from poolreg.terms._formula import Formula
from poolreg.terms._random import RandomTerm

Given: TypeAlias = str | Mapping[str, Any] | None
WEAK_SPREAD = Density("halfnorm", (), 0.0, EFFECT)


def prior_names(given: Given) -> list[str]:
    """Checks the kind of argument, and returns what a dict names."""
    if isinstance(given, Mapping) and given:
        return list(given)
    if given is None or (isinstance(given, str) and given == "weak"):
        return []
    raise DataError(
        'prior must be "weak", or a dict of frozen SciPy distributions by name, such as '
        f'{{"age": stats.norm(0, 0.1)}}; not {quote(given)}.'
    )


def read_prior(
    given: Given,
    regression: Regression,
    formula: Formula,
    table: Table,
    terms: Sequence[RandomTerm] = (),
) -> Prior | None:
    if given is None:
        return None
    spreads = [name for term in terms for name in term.reported]
    if not isinstance(given, str):
        return _by_name(given, regression, terms, spreads)
    scaled = bool(terms or formula.smooths)
    text = (
        f"weak: normal, with sd {EFFECT:g} on effects and {LEVEL:g} on the mean predictor"
        + f"; half-normal, with scale {EFFECT:g}, on standard deviations" * scaled
    )
    precision = weak_precision(regression, formula, table)
    return Prior(text, precision, spreads=dict.fromkeys(range(len(spreads)), WEAK_SPREAD))


def _by_name(
    given: Mapping[str, Any],
    regression: Regression,
    terms: Sequence[RandomTerm],
    spreads: list[str],
) -> Prior:
    coefficients, accuracy = regression.design.names, regression.evidence.parameter_labels
    known = [*coefficients, *accuracy, *spreads]
    alone = {term.reported[0]: term.basis.item() for term in terms if term.n_parameters == 1}
    read, on_spreads, counts = {}, {}, np.zeros((2, len(accuracy)))
    for name, frozen in given.items():
        if name not in known:
            advice = suggest(name, known)
            if name in ("sensitivity", "specificity") and not any(name in a for a in accuracy):
                advice = 'To give it a prior, mark it "estimate" in the assay.'
            raise DataError(f"There is a prior on {quote(name)}, but no such parameter. {advice}")
        if name in coefficients:
            read[name] = Density.read(name, frozen, COEFFICIENT)
        elif name in accuracy:
            read[name] = beta = Density.read(name, frozen, ACCURACY)
            if min(beta.shapes) < 1 or (beta.centre, beta.scale) != (0, 1):
                raise DataError(
                    f"The prior on {quote(name)} needs a mode: give beta(a, b) alone, with both at "
                    "least 1. For a study without errors, use pr.Validated in the assay."
                )
            counts[:, accuracy.index(name)] = np.subtract(beta.shapes, 1)
        elif name in alone:
            read[name] = own = Density.read(name, frozen, SPREAD)
            if own.centre or (own.family == "gamma" and own.shapes[0] <= 1):
                raise DataError(
                    f"The prior on {quote(name)} must start at 0, and not have a peak there: give "
                    "loc=0, as in stats.halfnorm(scale=1), and a gamma a shape above 1."
                )
            on_spreads[spreads.index(name)] = own._replace(scale=own.scale / abs(alone[name]))
        else:
            raise DataError(
                f'{quote(name)} belongs to correlated random effects, which take only "weak". '
                "Or write || for the bar."
            )
    text = ", ".join(f"{name} ~ {density}" for name, density in read.items())
    text += "; flat on the rest" * (len(read) < len(known))
    rows = zip(coefficients, regression.design.scaling.jacobian(), strict=True)
    return Prior(
        text,
        named=[(row, read[name]) for name, row in rows if name in read],
        counts=counts if counts.any() else None,
        flat=[name for name in coefficients if name not in read],
        spreads=on_spreads,
    )
