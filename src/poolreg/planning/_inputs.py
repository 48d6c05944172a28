"""Checks of what a user asks, and assays in the form that planning needs."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from poolreg._errors import DataError, name_rows, quote, warn
from poolreg._typing import Floats
from poolreg.data._assay import (
    AnyAssay,
    Assay,
    DilutionAssay,
    SensitivityBySize,
    as_numbers,
    at_prevalence,
    check_assay,
)

WIDE_MARGIN = 0.1  # one this wide, and wider than the prevalence, may have been meant in percent


def read_risk(risk: ArrayLike) -> Floats:
    """One risk for everyone, with no axis, or one each."""
    try:
        values = np.asarray(risk, float)
    except (TypeError, ValueError):
        raise DataError("risk must be a number, or hold one for each individual.") from None
    if values.ndim > 1 or not values.size:
        raise DataError(
            f"risk must be a number, or hold one for each individual, not shape {values.shape}."
        )
    bad = np.flatnonzero(~((values >= 0) & (values <= 1)))
    if len(bad):
        where = f" in {name_rows(bad)}" if values.ndim else ""
        raise DataError(
            f"risk must lie between 0 and 1 (0.01 for 1%), but is {values.flat[bad[0]]}{where}."
        )
    return values


def number(value: object) -> float:
    """The value as a float. If it is not a number, NaN, which fails every comparison."""
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan


def proportion(name: str, value: object) -> float:
    if not 0 < number(value) < 1:
        raise DataError(f"{name} must be above 0 and below 1 (0.05 for 5%), not {quote(value)}.")
    return number(value)


def read_margin(value: object, prevalence: float) -> float:
    units = "It is a proportion: 0.005 for ±0.5 percentage points."
    if not 0 < (margin := number(value)) < 0.5:
        raise DataError(f"margin must be above 0 and below 0.5, not {quote(value)}. {units}")
    if margin >= WIDE_MARGIN and margin > prevalence:
        warn(
            f"A margin of {margin:g} is ±{100 * margin:g} percentage points, on a prevalence of "
            f"{100 * prevalence:g}%. {units}"
        )
    return margin


def whole(name: str, value: object, most: int) -> int:
    if not (1 <= number(value) <= most and number(value).is_integer()):
        raise DataError(f"{name} must be a whole number from 1 to {most:,}, not {quote(value)}.")
    return int(number(value))


def known_assay(assay: object, argument: str, prevalence: float) -> AnyAssay:
    """The assay with nothing left to estimate or choose.

    Optimal thresholds are chosen for `prevalence`, as in `simulate`.
    """
    checked = check_assay(assay, argument)
    if isinstance(checked, Assay) and np.isnan(checked.accuracy()).any():
        raise DataError(
            f"A plan needs numbers for the accuracy, but {argument} is {checked}. Give values from "
            "a validation study, or try a few that are plausible."
        )
    if isinstance(checked, Assay):
        return as_numbers(checked)
    return at_prevalence(checked, prevalence) if isinstance(checked, DilutionAssay) else checked


def dilutes(assay: AnyAssay) -> bool:
    """Whether it matters how many specimens in a pool are positive."""
    return not isinstance(assay, Assay | SensitivityBySize)


def refuse_dilution(assay: AnyAssay, job: str) -> None:
    if dilutes(assay):
        raise DataError(
            f"{job} cannot take a BiomarkerAssay for pools. Give a sensitivity by pool size, as "
            "pr.Assay(lambda size: ...), or plan a Dorfman or Hierarchical protocol of fixed sizes."
        )


def chances(assay: AnyAssay, size: int) -> Floats:
    """P(positive result) for 0, 1, ... size positive specimens."""
    if not isinstance(assay, Assay):
        return assay.positive_probabilities(size)
    specificity, sensitivity = assay.accuracy()[0]
    return np.concatenate([[1 - specificity], np.full(size, sensitivity)])
