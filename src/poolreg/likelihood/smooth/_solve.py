"""Chooses a `gam`'s penalties, and maximises its likelihood under them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice, listing
from poolreg._typing import Floats
from poolreg.fitting._convergence import Verdict
from poolreg.fitting._finish import Solved
from poolreg.fitting._prepare import Prepared
from poolreg.fitting._profile import Maximum
from poolreg.fitting._solver import Solution, invert
from poolreg.fitting.penalties._model import PenalisedModel
from poolreg.fitting.penalties._quadratic import concave_part
from poolreg.fitting.penalties._restricted import ChosenPenalties, by_restricted_likelihood
from poolreg.fitting.penalties._validation import (
    by_cross_validation,
    by_generalised_cross_validation,
)
from poolreg.likelihood.smooth._exact import Detail, refine
from poolreg.likelihood.smooth._fit import Smoothing
from poolreg.terms._columns import Penalty

PenaltyArgument: TypeAlias = str | float | Sequence[float] | Mapping[str, float]

# A large model (see `Regression.thinnings`) is nearly quadratic, so one last step from this far
# away is nearly exact.
TOLERANCE, LARGE_TOLERANCE = 1e-8, 1e-2
RIGID = 1e30  # a larger penalty would change nothing, and might overflow

_CRITERIA = {
    "reml": by_restricted_likelihood,
    "cv": by_cross_validation,
    "gcv": by_generalised_cross_validation,
}
_FOR_SEPARATION = (
    "For a level with no positive, make its factor a random effect, merge levels, or use "
    ".sample() on this fit. For a smooth, give a larger penalty"
)


@dataclass(frozen=True)
class Penalised:
    """A maximum under chosen penalties."""

    model: PenalisedModel
    smoothness: ChosenPenalties
    solution: Solution
    covariance: Floats  # given those penalties
    shift: Floats  # from the maximum to the mean of those that other likely penalties give
    details: Mapping[str, Detail]  # by label, for smooths with a knot at every value

    @cached_property
    def diagonal(self) -> Floats:
        """Of all the penalties together, by parameter."""
        return np.asarray(np.exp(self.smoothness.logs) @ self.model.roughness)

    @property
    def edf(self) -> Floats:
        """By parameter: what the penalties leave of its degree of freedom."""
        return 1 - np.diagonal(self.covariance) * self.diagonal

    @property
    def llf(self) -> float:
        return self.solution.point.value + float(self.diagonal @ self.solution.parameters**2) / 2

    def smoothing(self, prepared: Prepared) -> Smoothing:
        pairs = zip(prepared.encoded.columns.penalties, np.exp(self.smoothness.logs), strict=False)
        penalties = {penalty.label: float(penalty.unit * value) for penalty, value in pairs}
        rows = {}
        for term in prepared.formula.curves:
            names, detail = np.array(term.names), self.details.get(term.call.label)
            by_column = self.edf[term.first : term.first + len(names)]
            for label in term.labels:
                edf = float(by_column[names == label].sum()) + (detail.edf if detail else 0)
                knots = len(detail.position) if detail else term.basis.n_knots
                rows[label] = edf, penalties.get(label, np.nan), knots
        smooths = pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "penalty", "knots"])
        count, of_details = len(self.diagonal), sum(each.edf for each in self.details.values())
        gain = count - float(self.diagonal @ self.covariance**2 @ self.diagonal)
        return Smoothing(
            penalties, smooths, count, float(self.edf.sum()) + of_details, gain + of_details
        )


def solve_penalised(prepared: Prepared, penalty: PenaltyArgument) -> tuple[Penalised, Solved]:
    formula, encoded, sandwich = prepared.formula, prepared.encoded, prepared.sandwich
    model = PenalisedModel(prepared.regression, clustered=bool(encoded.random_terms))
    smoothness = _choose(model, penalty, encoded.columns.penalties)
    penalties = np.exp(smoothness.logs)
    diagonal = penalties @ model.roughness
    tolerance = LARGE_TOLERANCE if model.large else TOLERANCE
    solution = model.solve(penalties, smoothness.parameters, tolerance)
    # The solution's own point has the penalties in it, and this is the likelihood's alone.
    information = concave_part(model.last_evaluated()[1].information)

    # The penalties' uncertainty is the model's, which a sandwich does not trust. It is found on the
    # few knots that they were chosen for, and so before any knots='all' is refined.
    over_penalties = None if sandwich else smoothness.posterior(model, solution, information)
    shift = over_penalties[0] - solution.parameters if over_penalties else np.zeros(len(diagonal))
    details: dict[str, Detail] = {}
    if any(call.exact for call in formula.smooths):
        values = formula.values(encoded.table)
        solution, details = refine(model, formula.curves, penalties, solution, values)
        information = concave_part(model.likelihood(solution.parameters).information)
    covariance = invert(information + np.diag(diagonal), solution.free)

    plain, parameters = Solved.of(prepared, solution), solution.parameters
    assert plain.climb
    linear = slice(formula.curves[0].first)
    return Penalised(model, smoothness, solution, covariance, shift, details), replace(
        plain,
        maximum=Maximum(model.objective(penalties), solution, model.lower, model.upper),
        covariance=over_penalties[1] if over_penalties else covariance,
        climb=plain.climb._replace(
            metric=plain.climb.metric + np.diag(diagonal),
            risks=lambda: model.regression.link.inverse(model.predictor(parameters)),
            remedy=_FOR_SEPARATION,
        ),
        check_maximum=lambda: _check_search(smoothness),
        names=plain.names[linear],
        jacobian=plain.jacobian[linear],
        adjustments=[sandwich.at(parameters, model.offset, diagonal)] if sandwich else [],
        log_weights=lambda: model.regression.log_weights(model.predictor(parameters)),
    )


def _check_search(smoothness: ChosenPenalties) -> Verdict:
    if not smoothness.failed:
        return Verdict()
    return Verdict.failure(
        "The search for the penalties met fits that have no maximum, so moderate ones were used, "
        "and the curves may be too smooth. Give penalty=, or use the logit link."
    )


def _choose(
    model: PenalisedModel, penalty: PenaltyArgument, smooth: Sequence[Penalty]
) -> ChosenPenalties:
    """`smooth` are the smooths' penalties. Any later ones, of random effects, always go by REML."""
    logs, count = np.full(len(model.roughness), np.nan), len(smooth)  # NaN is still to be chosen
    has_effects = count < len(logs)
    if isinstance(penalty, str):
        check_choice("penalty", penalty, list(_CRITERIA))
        if penalty == "reml":
            return by_restricted_likelihood(model, logs)
        if has_effects:  # REML gives theirs for the criterion to use, and then gives them again
            logs[count:] = by_restricted_likelihood(model, logs).logs[count:]
        logs[:count] = _CRITERIA[penalty](model, logs).logs[:count]
        logs[count:] = np.nan
    else:
        logs[:count] = _given(penalty, smooth)
    return (
        by_restricted_likelihood(model, logs)
        if has_effects
        else ChosenPenalties(logs, model.start())
    )


def _given(penalty: PenaltyArgument, smooth: Sequence[Penalty]) -> Floats:
    """The logs of the user's penalties, for the working columns."""
    labels = [each.label for each in smooth]
    try:
        given = [penalty[label] for label in labels] if hasattr(penalty, "keys") else penalty  # type: ignore[index,call-overload]
        values = np.broadcast_to(np.asarray(given, float), len(labels))
    except (KeyError, TypeError, ValueError):
        values = np.zeros(1)  # which is refused below
    if not (values > 0).all():
        raise DataError(
            f'penalty must be "reml", "cv", "gcv", a positive number, or one for each of '
            f"{listing(labels)}; not {penalty!r}."
        )
    return np.asarray(np.log(np.minimum(values / [each.unit for each in smooth], RIGID)))
