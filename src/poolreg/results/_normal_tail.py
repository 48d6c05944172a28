"""Whether an average over normal random effects rests on clusters that no one saw."""

import numpy as np

from poolreg._errors import warn
from poolreg._typing import Floats
from poolreg.data._records import Records
from poolreg.fitting.random._averages import average_risk
from poolreg.results._risk import Risk

HEAVY_TAIL = 1.25  # times the sampled clusters' mean; that under the normal is seldom so far above


def normal_over_sampled(risk: Risk, records: Records, posterior: Floats) -> float:
    """The ratio of the two means, with each cluster counting alike, whatever its size.

    A sampled cluster's risk is averaged over a normal about its effect, and then scaled so that all
    of them account for just the infections in the `posterior`.
    """
    assert risk.random
    table, tests = records.table, records.tests
    tested = np.bincount(tests.row, tests.individuals * (tests.depth > 0), len(table))
    rows = risk.linearised(table, "known")
    variance = rows.variances(risk.estimates.working_covariance)
    sampled = average_risk(risk.link, rows.eta, variance)[0]
    sampled *= tested @ posterior / (tested @ sampled)
    under_normal = risk.predict(table, "average")
    shares = [tested / np.bincount(k, tested).clip(1)[k] for k in risk.random.find(table)]
    # A tail shows under every term's shares, and sizes that go with risk under only some.
    return float(min(each @ under_normal / (each @ sampled) for each in shares))


def check_normal_tail(ratio: float) -> None:
    if ratio > HEAVY_TAIL:
        warn(
            f"The average over all clusters that might be is {ratio:.2g} times that of the "
            "sampled ones. It rests on the tail of the fitted normal distribution, where no "
            "cluster was seen, and is too high if infection gathers at a few of them. For the "
            'sampled clusters give clusters="known" to average or predict, or use '
            "pr.prevalence with cluster=."
        )
