"""From the argument `prior` to a Prior."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from poolreg._errors import DataError, quote, suggest
from poolreg.data._table import Table
from poolreg.fitting._densities import ACCURACY, COEFFICIENT, SPREAD, Density
from poolreg.fitting._prior import Prior
from poolreg.fitting._regression import Regression
from poolreg.fitting.priors._weak import EFFECT_SD, LEVEL_SD, weak_precision
from poolreg.terms._formula import Formula
from poolreg.terms._random import RandomTerm

PriorArgument: TypeAlias = str | Mapping[str, Any] | None
WEAK_SPREAD = Density("halfnorm", (), 0.0, EFFECT_SD)


def prior_names(prior: PriorArgument) -> list[str]:
    """Checks the kind of argument, and returns what a dict names."""
    if isinstance(prior, Mapping) and prior:
        return list(prior)
    if prior is None or (isinstance(prior, str) and prior == "weak"):
        return []
    raise DataError(
        'prior must be "weak", or a dict of frozen SciPy distributions by name, such as '
        f'{{"age": stats.norm(0, 0.1)}}; not {quote(prior)}.'
    )


def read_prior(
    prior: PriorArgument,
    regression: Regression,
    formula: Formula,
    table: Table,
    terms: Sequence[RandomTerm] = (),
) -> Prior | None:
    if prior is None:
        return None
    spreads = [name for term in terms for name in term.reported]
    if not isinstance(prior, str):
        return _by_name(prior, regression, terms, spreads)
    text = f"weak: normal, with sd {EFFECT_SD:g} on effects and {LEVEL_SD:g} on the mean predictor"
    if terms or formula.smooths:
        text += f"; half-normal, with scale {EFFECT_SD:g}, on standard deviations"
    precision = weak_precision(regression, formula, table)
    return Prior(text, precision, spreads=dict.fromkeys(range(len(spreads)), WEAK_SPREAD))


def _by_name(
    prior: Mapping[str, Any],
    regression: Regression,
    terms: Sequence[RandomTerm],
    spreads: list[str],
) -> Prior:
    coefficients, accuracy = regression.design.names, regression.evidence.parameter_labels
    known = [*coefficients, *accuracy, *spreads]
    # For each term with one standard deviation, what takes the working one to that reported.
    single_scales = {
        term.reported[0]: term.basis.item() for term in terms if term.n_parameters == 1
    }
    densities, on_spreads = {}, {}
    counts = np.zeros((2, len(accuracy)))
    for name, frozen in prior.items():
        if name not in known:
            advice = suggest(name, known)
            if name in ("sensitivity", "specificity") and not any(name in a for a in accuracy):
                advice = 'To give it a prior, mark it "estimate" in the assay.'
            raise DataError(f"There is a prior on {quote(name)}, but no such parameter. {advice}")
        if name in coefficients:
            densities[name] = Density.read(name, frozen, COEFFICIENT)
        elif name in accuracy:
            densities[name] = beta = Density.read(name, frozen, ACCURACY)
            if min(beta.shapes) < 1 or (beta.centre, beta.scale) != (0, 1):
                raise DataError(
                    f"The prior on {quote(name)} needs a mode: give beta(a, b) alone, with both at "
                    "least 1. For a study without errors, use pr.Validated in the assay."
                )
            counts[:, accuracy.index(name)] = np.subtract(beta.shapes, 1)
        elif name in single_scales:
            densities[name] = density = Density.read(name, frozen, SPREAD)
            if density.centre or (density.family == "gamma" and density.shapes[0] <= 1):
                raise DataError(
                    f"The prior on {quote(name)} must start at 0, and not have a peak there: give "
                    "loc=0, as in stats.halfnorm(scale=1), and a gamma a shape above 1."
                )
            on_spreads[spreads.index(name)] = density._replace(
                scale=density.scale / abs(single_scales[name])
            )
        else:
            raise DataError(
                f'{quote(name)} belongs to correlated random effects, which take only "weak". '
                "Or write || for the bar."
            )
    text = ", ".join(f"{name} ~ {density}" for name, density in densities.items())
    if len(densities) < len(known):
        text += "; flat on the rest"
    rows = zip(coefficients, regression.design.scaling.jacobian(), strict=True)
    return Prior(
        text,
        named=[(row, densities[name]) for name, row in rows if name in densities],
        counts=counts if counts.any() else None,
        flat=[name for name in coefficients if name not in densities],
        spreads=on_spreads,
    )
