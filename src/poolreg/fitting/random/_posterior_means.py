"""Each sampled cluster's own risk: its mean given the tests, under logit-normal intercepts."""

import numpy as np

from poolreg._typing import Floats, Ints
from poolreg.fitting.random._averages import average_risk
from poolreg.fitting.random._marginal import Marginal
from poolreg.fitting.random._quadrature import Quadrature


def posterior_risks(marginal: Marginal, positions: Ints, stratum: Ints) -> Floats:
    """The mean risk in each of the first innermost clusters, which have these `positions`.

    Each `stratum` of those clusters has an intercept of its own in the fit.
    """
    joint, parameters = marginal.joint, marginal.parameters
    regression, eta = joint.regression, joint.regression.predictor(parameters)
    if isinstance(marginal.integral, Quadrature):
        nodes, weights = (
            each[:, : len(positions)] for each in marginal.integral.posterior(parameters)
        )
        risks = regression.link.inverse(eta[positions] + parameters[joint.spread] * nodes)
        return np.asarray((weights * risks).sum(axis=0))

    # Laplace's normal about the mode is too high for a cluster with few positives. But at the
    # maximum, a stratum's exact means account for just the infections that its tests imply, and so
    # the normal's means are scaled to do the same.
    effects, cluster = marginal.effects, joint.codes[-1]
    eta = eta + joint.predictor(effects.values)
    first_rows = regression.evidence.rows.index[positions]
    rows = effects.rows(joint.table.take(first_rows), [codes[positions] for codes in joint.codes])
    means = average_risk(regression.link, eta[positions], effects.variances(rows))[0]
    # Under the logit, the score is the infections that the tests imply, less those expected.
    accuracy_alone = np.r_[np.zeros(regression.n_coefficients), parameters[joint.spread.stop :]]
    _, (_, score, _) = regression.evaluate(accuracy_alone, offset=eta, by_position=True)
    people = regression.evidence.people()
    infected = people * regression.link.inverse(eta) + score
    implied, tested = (np.bincount(cluster, each)[: len(means)] for each in (infected, people))
    scale = np.bincount(stratum, implied) / np.bincount(stratum, tested * means)
    return np.asarray(np.minimum(means * scale[stratum], 1))
