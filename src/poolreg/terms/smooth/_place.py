"""From a formula's smooths and the tested rows to terms, or to what is wrong with them."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from poolreg._errors import DataError, listing, quote, warn
from poolreg._typing import Floats
from poolreg.terms._syntax import Code
from poolreg.terms._values import Values, one_column
from poolreg.terms.smooth._basis import Basis
from poolreg.terms.smooth._call import SmoothCall
from poolreg.terms.smooth._curve import Curve, choose_knots
from poolreg.terms.smooth._cycle import Cycle
from poolreg.terms.smooth._surface import Surface
from poolreg.terms.smooth._tensor import Tensor
from poolreg.terms.smooth._term import SmoothTerm, Straight

MAX_COEFFICIENTS = 2000  # of one term
UNLIKE = 30  # a ratio of spreads that no map has: of two axes, or of all points and most


def place_smooths(
    calls: Sequence[SmoothCall],
    values: Values,
    levels: Mapping[Code, list[object]],
    linear: Collection[str],
    first: int,
) -> list[SmoothTerm]:
    """`values` are the tested rows', and `linear` labels the linear terms, which end at `first`.

    Smooths may share a straight part, as s(x) and te(x, z) do. The earlier one then has it.
    The terms have yet to be centred.
    """
    terms: list[SmoothTerm] = []
    seen: dict[str, Floats] = {}
    held = {frozenset([c.by.label]) for c in calls if c.by and c.by.label.strip("`") in linear}
    for call in calls:
        if any(term.call.label == call.label for term in terms):
            raise DataError(f"The formula has {call.label} twice. Remove one.")
        x = [one_column(values[code], code.label) for code in call.covariates]
        own = levels.get(call.by) if call.by else None
        _check_size(call, own)
        if call.by and own is not None:
            codes = np.asarray(values[call.by])
            for k, level in enumerate(own):
                where = f"in the level {quote(level)} of {call.by.label}"
                _check_spread(call, [each[codes == k] for each in x], where)
        else:
            _check_spread(call, x, "among those tested")
        number = [call.by.label] if call.by and own is None else []
        basis, straight = _basis(call, x), []
        names = [_known_as(c.label, each, seen) for c, each in zip(call.covariates, x, strict=True)]
        for factors in ((),) * len(number) + basis.straight:
            product = frozenset([names[k] for k in factors] + number)
            if own is not None or product not in held:
                straight.append(Straight(factors, int(product in held)))
            held.add(product)
        terms.append(SmoothTerm(call, basis, first, own, tuple(straight)))
        first += len(terms[-1].names)
    return terms


def _known_as(label: str, x: Floats, seen: dict[str, Floats]) -> str:
    """A covariate in other units, such as I(0.75 * lon), has the same straight part."""
    for other, values in seen.items():
        if other == label or _on_a_line(x, values, 1e-13):
            return other
    seen[label] = x
    return label


def _on_a_line(x: Floats, z: Floats, tolerance: float) -> bool:
    return bool(abs(np.asarray(np.corrcoef(x, z))[0, 1]) > 1 - tolerance)


def _basis(call: SmoothCall, x: Sequence[Floats]) -> Basis:
    if call.function == "s" and len(x) == 2:
        return Surface.place(x, call.sizes[0])
    margins = tuple(
        Curve.place(own, size) if period is None else Cycle.place(period, size)
        for own, size, period in zip(x, call.sizes, call.periods, strict=True)
    )
    return Tensor(margins) if call.function == "te" else margins[0]


def _check_size(call: SmoothCall, levels: list[object] | None) -> None:
    count = int(np.prod(call.sizes)) * (1 if levels is None else len(levels))
    if levels is not None and call.by and count > MAX_COEFFICIENTS:
        raise DataError(
            f"{call.label} has {len(levels):,} levels and so up to {count:,} coefficients, too "
            f"many: the limit is {MAX_COEFFICIENTS:,}. Give a smaller k, merge levels, or let them "
            f"share a curve and add (1 | {call.by.factor_column or call.by.label})."
        )


def _check_spread(call: SmoothCall, x: Sequence[Floats], where: str) -> None:
    in_level = " Or merge that level with another." * where.startswith("in ")
    surface = call.function == "s" and len(x) == 2
    for code, own, period in zip(call.covariates, x, call.periods * (1 + surface), strict=True):
        own = own if period is None else (own / period).round(9) % 1
        count = _count_distinct(own)
        if count < 3 and not surface:
            raise DataError(
                f"{call.label} needs three or more distinct values of {code.label}"
                f"{' within the period' * bool(period)} {where}, and has {count}. Make it a "
                f"linear term.{in_level}"
            )
    if len(x) == 1:
        return
    names = listing([code.label for code in call.covariates])
    if (count := len(np.unique(x[0] + 1j * x[1]))) < 4:
        raise DataError(
            f"{call.label} needs four or more distinct points {where}, and has {count}. Use a "
            f"factor for the places instead.{in_level}"
        )
    if min(map(np.ptp, x)) == 0 or _on_a_line(x[0], x[1], 1e-7):
        raise DataError(
            f"The points of {names} lie on a line {where}, so {call.label} cannot be a surface. "
            f"Use a curve in the distance along that line.{in_level}"
        )


def _count_distinct(x: Floats) -> int:
    """Up to three, beyond rounding."""
    some = x[:: len(x) // 1000 + 1]
    count = len(choose_knots(np.unique(some), 30))
    return count if count >= 3 else len(choose_knots(np.unique(x), 30))


def doubts(calls: Sequence[SmoothCall], values: Values, factors: Collection[Code]) -> list[str]:
    """The warnings issued about smooths that seem not to be what was meant."""
    found = []
    for call in calls:
        found += _about_coordinates(call, values) if len(call.covariates) == 2 else []
        if call.by and call.by not in factors:
            number = one_column(values[call.by], call.by.label)
            plain = {code.label for other in calls if not other.by for code in other.covariates}
            alone = not plain >= {code.label for code in call.covariates}
            whole, span = (number == number.round()).all(), np.ptp(number)
            nearest = np.abs(number).min()
            if (alone and whole and span < 12) or nearest > span * (
                2 if alone else 10 if whole else np.inf
            ):
                found.append(
                    f"{call.by.label} counts as a number, so {call.label} is one curve multiplied "
                    f"by it. For a curve in each group, write by=C({call.by.label}). For a varying "
                    "coefficient, measure it from a typical value, and add the same smooth "
                    "without by=."
                )
    return [warn(message) for message in found]


def _about_coordinates(call: SmoothCall, values: Values) -> list[str]:
    x = [one_column(values[code], code.label) for code in call.covariates]
    spreads = np.ptp(np.quantile(x, [0.01, 0.99], axis=1), axis=0)
    for code, own, spread in zip(call.covariates, x, spreads, strict=True):
        if np.ptp(own) > UNLIKE * spread > 0:
            return [
                f"{code.label} has the value {own[np.abs(own - np.median(own)).argmax()]:g}, far "
                f"from all the rest, which can flatten {call.label}. Correct it, or leave it out."
            ]
    if call.function == "te" or spreads.max() <= UNLIKE * spreads.min():
        return []
    return [
        f"{call.label} takes its coordinates to be on one scale, but one spreads over "
        f"{spreads.max():.3g} and the other over {spreads.min():.3g}, so the surface can hardly "
        f"bend along the second. For unlike covariates use te({call.covariates[0].label}, "
        f"{call.covariates[1].label})."
    ]
