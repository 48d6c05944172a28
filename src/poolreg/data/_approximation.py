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

AIM, TOLERATED = 0.012, 0.25  # errors of an estimate, in its standard errors
LARGEST_SIZE = 32_000


def focus_on(evidence: Evidence, risk: Floats, accuracy: Floats) -> Evidence:
    """The evidence, sampled well enough for a fit near these risks (by unit) and this accuracy."""
    accuracy = accuracy.clip(1 - CEILING, CEILING)
    typical = risk[evidence.sampled].mean()
    # A rough fit may have ruled out people whom the next one needs.
    risk = np.clip(0.9 * risk + 0.1 * typical, 0.1 / len(risk), 0.9)
    focus = Focus(special.logit(risk), accuracy, FIRST_SIZE)
    log_weight, outcomes = np.log([1 - risk, risk]).T, evidence.outcomes(accuracy)
    shift = np.ones((len(risk), 1, 1))

    def posterior(plan: _evidence.Plan) -> tuple[Floats, float, float]:
        """With the information on a common shift in log odds, and the log-likelihood."""
        sums, found = weigh(plan, outcomes, log_weight, shift)
        return found[:, 1], sums.information[0, 0] + risk @ (1 - risk), sums.log_likelihood

    pilots = [evidence.draw(focus._replace(seed=seed)) for seed in (1, 2)]
    (first, information, _), (second, *_) = map(posterior, pilots)
    # The score's error against its spread: for that shift, and for a covariate that is pure noise.
    by_block = np.bincount(evidence.plan.blocks(), first - second)
    own = (first - risk) @ (second - risk)
    variance = max(
        by_block @ by_block / 2 / max(information, 1),
        (first - second) @ (first - second) / 2 / max(own, 1),
    )
    # Time and memory go by the moves, whose number grows no faster than the size.
    affordable = np.clip(80 * len(evidence.sampled), 3e6, 3e7) / max(pilots[0].sampled()[1], 1)
    gain = np.clip(min(variance / AIM**2, affordable), 4, LARGEST_SIZE / FIRST_SIZE)
    focused = evidence.focused(focus._replace(size=FIRST_SIZE * gain))
    final, information, value = posterior(focused.plan)
    # A posterior is a ratio of sampled sums. Its bias falls as 1 / size, and adds up over blocks.
    bias = (final - (first + second) / 2).sum() / (gain - 1)
    error = float(np.sqrt(variance / gain + bias**2 / max(information, 1)))
    # Lattices fall away far above their reference, where the true likelihood levels off.
    full = evidence.saturated(final) | (evidence.if_all_positive(accuracy).sum() > value - 2)
    saturated = evidence.name_plates(full) if full.any() else ""
    focused.focus = focus._replace(size=FIRST_SIZE * gain, error=error, saturated=saturated)
    return focused


def check_error(evidence: Evidence) -> list[str]:
    """The warnings issued about a fit to focused evidence."""
    focus, remedy = evidence.focus, "Add individual retests, or use smaller pools."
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
