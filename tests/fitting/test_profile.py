"""Profile limits, against refits that hold a coefficient by an offset."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import poolreg as pr


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    return frame.assign(risk=special.expit(2 * frame.x - 3))


def pooled(frame, protocol=None):
    protocol = protocol or pr.protocols.MasterPool(4)
    return pr.simulate(frame, "risk", protocol, assay=pr.Assay(0.9, 0.98), seed=1)


def with_gaps(frame):
    return frame.assign(x=frame.x.mask(frame.index % 5 == 0))


@pytest.mark.parametrize("alpha", [0.05, 0.3])
@pytest.mark.parametrize(
    ("estimator", "data", "options"),
    [
        (pr.glm, lambda: pooled(people(400)), {}),
        (pr.glm, lambda: pooled(people(400), pr.protocols.Array(3, 3)), {"link": "cloglog"}),
        (pr.glm_missing, lambda: pooled(people(400)), {}),
        (pr.glm_missing, lambda: pooled(with_gaps(people(800))), {}),
        (pr.glm_missing, lambda: pooled(with_gaps(people(800))), {"mechanism": "logistic"}),
    ],
)
def test_the_likelihood_has_fallen_by_the_critical_amount(estimator, data, options, alpha):
    fit = estimator("~ x", data(), **options)
    limits = pickle.loads(pickle.dumps(fit)).conf_int(alpha, method="profile")
    assert (limits[0] < fit.params).all() and (fit.params < limits[1]).all()
    assert limits[2:].equals(fit.conf_int(alpha)[2:])
    for term, formula in ("Intercept", "~ 0 + x + offset({} + 0 * x)"), ("x", "~ offset({} * x)"):
        for limit in limits.loc[term]:
            held = estimator(formula.format(limit), fit.data, **options)
            assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.isf(alpha, 1), abs=1e-3)


def test_units_do_not_matter():
    frame = people(400)
    plain = pr.glm("~ x + z", pooled(frame)).conf_int(method="profile")
    moved = pr.glm("~ x + z", pooled(frame.assign(x=1.7e9 + 3e7 * frame.x)))
    assert_allclose(
        moved.conf_int(method="profile")[1:].mul([3e7, 1], axis=0), plain[1:], atol=1e-4
    )


def test_a_limit_that_the_data_does_not_set_is_infinite():
    """Five positives in 100 are within chance of the assay's 3% of false ones."""
    frame = pd.DataFrame({"y": np.arange(100) < 5})
    data = pr.PooledData.from_individuals(frame, pool=None, result="y", assay=pr.Assay(1, 0.97))
    lower, upper = pr.glm("~ 1", data).conf_int(method="profile").loc["Intercept"]
    assert lower == -np.inf
    assert special.expit(upper) == pytest.approx(pr.prevalence(data, interval="lrt").upper[0], 1e-4)


def test_refusals():
    frame = people(400)
    with pytest.raises(pr.DataError, match="Did you mean 'profile'"):
        pr.glm("~ x", pooled(frame)).conf_int(method="profil")
    with pytest.warns(pr.FitWarning, match="Separation"):
        separated = pr.glm("~ x", pr.simulate(frame, frame.x > 1, pr.protocols.Individual()))
    for fit in separated, pr.gam("~ s(x)", pooled(frame)):
        with pytest.raises(pr.DataError, match="converged fit of"):
            fit.conf_int(method="profile")
