"""How hard a fit works on blocks too wide for exact sums, and how large an error is left.

The core samples their states. Independent samples differ by their error, which falls at least as
fast as one over the root of their size.
"""

import numpy as np
from scipy import special

from poolreg._errors import warn
from poolreg._typing import Floats
from poolreg.data._accuracy import CEILING
from poolreg.data._evidence import FIRST_SIZE, Evidence, Focus
from poolreg.kernels import _evidence
from poolreg.kernels._engine import weigh

# The sampling error of an estimate, in its standard errors.
AIM = 0.012  # too small to matter beside the statistical error
TOLERATED = 0.25  # a larger error gets a warning

# The final sample is larger than the pilots, within limits on time and memory. Both go by the
# number of moves in the lattices, which grows no faster than the sample's size.
LARGEST_SIZE = 32_000
LEAST_GROWTH = 4  # the bias is measured by the change from the pilots, so the sizes must differ
MOVES_PER_UNIT, LEAST_MOVES, MOST_MOVES = 80, 3e6, 3e7

# A rough fit may have ruled out people whom the next one needs, so the sample is drawn at risks
# that are shrunk towards their mean, and kept away from 0 and 1.
FITTED_SHARE, MEAN_SHARE = 0.9, 0.1
LEAST_POSITIVES = 0.1  # the number expected in all, if everyone had the lowest risk allowed
HIGHEST_RISK = 0.9

# If "everyone is positive" comes this close to the fit's log-likelihood, the data cannot rule it
# out: 2 is about the drop that bounds a 95% likelihood-ratio interval.
PLAUSIBLE_DROP = 2


def focus_on(evidence: Evidence, risk: Floats, accuracy: Floats) -> Evidence:
    """The evidence, sampled well enough for a fit near these risks (by unit) and this accuracy.

    Two small pilot samples show the error, and so how large the final sample must be.
    """
    accuracy = accuracy.clip(1 - CEILING, CEILING)
    shrunk = FITTED_SHARE * risk + MEAN_SHARE * risk[evidence.sampled].mean()
    risk = np.clip(shrunk, LEAST_POSITIVES / len(risk), HIGHEST_RISK)
    focus = Focus(special.logit(risk), accuracy, FIRST_SIZE)
    log_weight = np.log([1 - risk, risk]).T
    outcomes = evidence.outcomes(accuracy)
    shift = np.ones((len(risk), 1, 1))

    def evaluate(plan: _evidence.Plan) -> tuple[Floats, float, float]:
        """The posteriors, the information on a common shift in log odds, and the log-likelihood."""
        sums, posterior = weigh(plan, outcomes, log_weight, shift)
        return posterior[:, 1], sums.information[0, 0] + risk @ (1 - risk), sums.log_likelihood

    pilots = [evidence.draw(focus._replace(seed=seed)) for seed in (1, 2)]
    (first, information, _), (second, *_) = map(evaluate, pilots)
    # The sampling variance of the score, as a share of its information. It is the larger of that
    # for the common shift and that for a covariate of pure noise.
    by_block = np.bincount(evidence.plan.blocks(), first - second)
    noise_information = (first - risk) @ (second - risk)
    variance = max(
        by_block @ by_block / 2 / max(information, 1),
        (first - second) @ (first - second) / 2 / max(noise_information, 1),
    )
    allowed_moves = np.clip(MOVES_PER_UNIT * len(evidence.sampled), LEAST_MOVES, MOST_MOVES)
    affordable = allowed_moves / max(pilots[0].sampled()[1], 1)
    growth = np.clip(min(variance / AIM**2, affordable), LEAST_GROWTH, LARGEST_SIZE / FIRST_SIZE)
    focused = evidence.focused(focus._replace(size=FIRST_SIZE * growth))
    final, information, log_likelihood = evaluate(focused.plan)
    # A posterior is a ratio of sampled sums. Its bias falls as 1 / size, and adds up over blocks.
    bias = (final - (first + second) / 2).sum() / (growth - 1)
    error = float(np.sqrt(variance / growth + bias**2 / max(information, 1)))
    # Far above the risks at which it was drawn, a lattice's likelihood keeps dropping where the
    # true one levels off. So the plates on which such risks are plausible are noted.
    all_positive = evidence.if_all_positive(accuracy).sum() > log_likelihood - PLAUSIBLE_DROP
    is_saturated = evidence.saturated(final) | all_positive
    saturated = evidence.name_plates(is_saturated) if is_saturated.any() else ""
    focused.focus = focus._replace(size=FIRST_SIZE * growth, error=error, saturated=saturated)
    return focused


def check_error(evidence: Evidence) -> list[str]:
    """Warns if a fit to this focused evidence may be poor, and returns the warnings."""
    focus = evidence.focus
    remedy = "Add individual retests, or use smaller pools."
    if focus and focus.saturated:
        return [
            warn(
                f"{focus.saturated} may hold more positives than the design can resolve: every "
                "pool could have one. The approximate likelihood then understates high risks, and "
                f"so may estimates and upper limits. {remedy}"
            )
        ]
    if focus and focus.error > TOLERATED:
        return [
            warn(
                "The plates hold more positives than the design can resolve, so the approximate "
                f"likelihood is poor: estimates may be off by {2 * focus.error:.2g} standard "
                f"errors. {remedy}"
            )
        ]
    return []
