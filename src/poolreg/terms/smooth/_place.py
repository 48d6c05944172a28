"""From a formula's smooths and the tested rows to terms, or to what is wrong with them."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from poolreg._errors import DataError, listing, quote, warn
from poolreg._typing import Floats
from poolreg.terms._syntax import Code
from poolreg.terms._values import Values, one_column
from poolreg.terms.smooth._call import SmoothCall
from poolreg.terms.smooth._curve import choose_knots
from poolreg.terms.smooth._term import SmoothTerm, Straight

MAX_COEFFICIENTS = 2000  # of one term
UNLIKE = 30  # a ratio of spreads that no map has: of two axes, or of all points and most
CENTRAL = 0.01, 0.99  # the quantiles between which most points lie

# How near to 1 a correlation must be. One covariate is another in new units if only rounding parts
# them, and points are too near a line for a surface well before that.
SAME_COVARIATE, ON_A_LINE = 1e-13, 1e-7
PHASE_DIGITS = 9  # so that values which are whole periods apart are equal in spite of rounding
# Distinct values are counted as the knots that they allow, and first on a sample, to save a sort.
KNOTS_COUNTED, ROWS_SAMPLED = 30, 1000

# Signs that a number in by= was meant as groups. Whole numbers that span less than this are codes.
SPAN_OF_CODES = 12
# Or, like years, its values lie this many times their span from zero. More is asked if the formula
# has the same smooth without by=, since a varying coefficient is then likely to be meant.
FAR_FROM_ZERO, VERY_FAR_FROM_ZERO = 2, 10


def place_smooths(
    calls: Sequence[SmoothCall],
    values: Values,
    levels: Mapping[Code, list[object]],
    linear: Collection[str],
    first: int,
) -> list[SmoothTerm]:
    """A term for each call, with its knots placed. The terms have yet to be centred.

    `values` are the tested rows', and `linear` labels the linear terms, which end at `first`.
    Smooths may share a straight part, as s(x) and te(x, z) do. The earlier one then has it.
    """
    terms: list[SmoothTerm] = []
    seen: dict[str, Floats] = {}
    # The straight parts that some term has already, each as the labels of what it multiplies.
    taken = {frozenset([c.by.label]) for c in calls if c.by and c.by.label.strip("`") in linear}
    for call in calls:
        if any(term.call.label == call.label for term in terms):
            raise DataError(f"The formula has {call.label} twice. Remove one.")
        x = [one_column(values[code], code.label) for code in call.covariates]
        by_levels = levels.get(call.by) if call.by else None
        _check_size(call, by_levels)
        if call.by and by_levels is not None:
            codes = np.asarray(values[call.by])
            for k, level in enumerate(by_levels):
                where = f"in the level {quote(level)} of {call.by.label}"
                _check_spread(call, [each[codes == k] for each in x], where, in_level=True)
        else:
            _check_spread(call, x, "among those tested", in_level=False)
        basis = call.kind.place(x, call.sizes, call.periods)

        names = [_known_as(c.label, each, seen) for c, each in zip(call.covariates, x, strict=True)]
        by_number = [call.by.label] if call.by and by_levels is None else []
        # Times a number, the curve's constant is a straight part too.
        products = ((), *basis.straight) if by_number else basis.straight
        straight = []
        for factors in products:
            product = frozenset([names[k] for k in factors] + by_number)
            if by_levels is not None or product not in taken:
                straight.append(Straight(factors, skipped=int(product in taken)))
            taken.add(product)
        terms.append(SmoothTerm(call, basis, first, by_levels, tuple(straight)))
        first += len(terms[-1].names)
    return terms


def _known_as(label: str, x: Floats, seen: dict[str, Floats]) -> str:
    """The label under which this covariate was first `seen`. A new one is added there.

    A covariate in other units, such as I(0.75 * lon), has the same straight part.
    """
    for other, values in seen.items():
        if other == label or _on_a_line(x, values, SAME_COVARIATE):
            return other
    seen[label] = x
    return label


def _on_a_line(x: Floats, z: Floats, tolerance: float) -> bool:
    return bool(abs(np.asarray(np.corrcoef(x, z))[0, 1]) > 1 - tolerance)


def _check_size(call: SmoothCall, levels: list[object] | None) -> None:
    count = int(np.prod(call.sizes)) * (1 if levels is None else len(levels))
    if levels is not None and call.by and count > MAX_COEFFICIENTS:
        raise DataError(
            f"{call.label} has {len(levels):,} levels and so up to {count:,} coefficients, too "
            f"many: the limit is {MAX_COEFFICIENTS:,}. Give a smaller k, merge levels, or let them "
            f"share a curve and add (1 | {call.by.factor_column or call.by.label})."
        )


def _check_spread(call: SmoothCall, x: Sequence[Floats], where: str, *, in_level: bool) -> None:
    """Refuses too few distinct values, or points on a line.

    `where` describes these rows in the message. `in_level` says that they are one level's of by=.
    """
    or_merge = " Or merge that level with another." if in_level else ""
    if not call.kind.is_map:
        for code, covariate, period in zip(call.covariates, x, call.periods, strict=True):
            if period is not None:
                covariate = (covariate / period).round(PHASE_DIGITS) % 1
            if (count := _count_distinct(covariate)) < 3:
                within = " within the period" if period else ""
                raise DataError(
                    f"{call.label} needs three or more distinct values of {code.label}{within} "
                    f"{where}, and has {count}. Make it a linear term.{or_merge}"
                )
    if len(x) == 1:
        return
    names = listing([code.label for code in call.covariates])
    if (count := len(np.unique(x[0] + 1j * x[1]))) < 4:
        raise DataError(
            f"{call.label} needs four or more distinct points {where}, and has {count}. Use a "
            f"factor for the places instead.{or_merge}"
        )
    if min(map(np.ptp, x)) == 0 or _on_a_line(x[0], x[1], ON_A_LINE):
        raise DataError(
            f"The points of {names} lie on a line {where}, so {call.label} cannot be a surface. "
            f"Use a curve in the distance along that line.{or_merge}"
        )


def _count_distinct(x: Floats) -> int:
    """How many values differ by more than rounding. A count of three or more may be too low."""
    sampled = x[:: len(x) // ROWS_SAMPLED + 1]
    count = len(choose_knots(np.unique(sampled), KNOTS_COUNTED))
    return count if count >= 3 else len(choose_knots(np.unique(x), KNOTS_COUNTED))


def doubts(calls: Sequence[SmoothCall], values: Values, factors: Collection[Code]) -> list[str]:
    """Warns of smooths that seem not to be what was meant, and returns the messages."""
    messages = []
    without_by = {code.label for call in calls if not call.by for code in call.covariates}
    for call in calls:
        if len(call.covariates) == 2:
            messages += _about_coordinates(call, values)
        if call.by and call.by not in factors:
            number = one_column(values[call.by], call.by.label)
            has_plain_smooth = without_by >= {code.label for code in call.covariates}
            if _looks_like_groups(number, has_plain_smooth):
                messages.append(
                    f"{call.by.label} counts as a number, so {call.label} is one curve multiplied "
                    f"by it. For a curve in each group, write by=C({call.by.label}). For a varying "
                    "coefficient, measure it from a typical value, and add the same smooth "
                    "without by=."
                )
    return [warn(message) for message in messages]


def _looks_like_groups(number: Floats, has_plain_smooth: bool) -> bool:
    """Whether a number in by= more likely labels groups than multiplies a curve."""
    is_whole = (number == number.round()).all()
    span = np.ptp(number)
    from_zero = np.abs(number).min()
    if has_plain_smooth:
        return bool(is_whole and from_zero > span * VERY_FAR_FROM_ZERO)
    return bool((is_whole and span < SPAN_OF_CODES) or from_zero > span * FAR_FROM_ZERO)


def _about_coordinates(call: SmoothCall, values: Values) -> list[str]:
    """A message if a coordinate has a far outlier, or if s(x, z) has two unlike scales."""
    x = [one_column(values[code], code.label) for code in call.covariates]
    spreads = np.ptp(np.quantile(x, CENTRAL, axis=1), axis=0)
    for code, covariate, spread in zip(call.covariates, x, spreads, strict=True):
        if np.ptp(covariate) > UNLIKE * spread > 0:
            outlier = covariate[np.abs(covariate - np.median(covariate)).argmax()]
            return [
                f"{code.label} has the value {outlier:g}, far from all the rest, which can flatten "
                f"{call.label}. Correct it, or leave it out."
            ]
    if not call.kind.is_map or spreads.max() <= UNLIKE * spreads.min():
        return []
    return [
        f"{call.label} takes its coordinates to be on one scale, but one spreads over "
        f"{spreads.max():.3g} and the other over {spreads.min():.3g}, so the surface can hardly "
        f"bend along the second. For unlike covariates use te({call.covariates[0].label}, "
        f"{call.covariates[1].label})."
    ]
