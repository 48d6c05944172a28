"""Accuracy from a validation study."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr
from poolreg.data._pooled import evidence_of, records_of
from poolreg.data._resample import resample
from tests.oracles.differences import jacobian

STUDIES = pr.Assay(pr.Validated(103, 122), pr.Validated(396, 401))
PERFECT = pr.Assay(0.9, pr.Validated(100, 100))
RATES = ["sensitivity", "specificity"]


def survey(protocol=None, assay=STUDIES, n=1500, level=-2.6, seed=0, sd=0.0):
    rng = np.random.default_rng(seed)
    site = np.arange(n) * 25 // n
    frame = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(20, size=n), "site": site})
    risk = special.expit(level + 0.6 * frame.x + sd * rng.normal(size=25)[site])
    protocol = protocol or pr.protocols.MasterPool(4)
    return pr.simulate(frame, risk, protocol, assay=assay, order_by="site", seed=seed)


def under(data, assay):
    records = records_of(data)
    tests = replace(records.tests, assays=dict.fromkeys(records.tests.assays, assay))
    return pr.PooledData(replace(records, tests=tests))


def studies(sensitivity, specificity):
    rates = np.array([sensitivity, specificity])
    return [103, 396] @ np.log(rates) + [19, 5] @ np.log1p(-rates)


def incomplete(assay):
    data = survey(n=600)
    tests = records_of(data).tests
    frame = data.frame.assign(x=data.frame.x.mask(data.frame.g == 0), pool=0)
    frame.loc[tests.member, "pool"] = tests.test
    frame["result"] = tests.result[frame.pool, 0]
    return pr.PooledData.from_individuals(frame, pool="pool", result="result", assay=assay)


MODELS = {
    "master pools": (pr.glm, "~ x", lambda assay: under(survey(), assay)),
    "alone": (pr.glm, "~ x", lambda assay: under(survey(pr.protocols.Individual()), assay)),
    "dorfman": (pr.glm, "~ x", lambda assay: under(survey(pr.protocols.Dorfman(4)), assay)),
    "quadrature": (pr.glm, "~ x + (1 | site)", lambda assay: under(survey(n=600, sd=0.7), assay)),
    "laplace": (pr.glm, "~ x + (1 | g)", lambda assay: under(survey(), assay)),
    "missing": (pr.glm_missing, "~ x", incomplete),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_study_joins_the_likelihood(name):
    estimator, formula, make = MODELS[name]
    fit = estimator(formula, make(STUDIES))
    rates = fit.params[RATES]
    known = estimator(formula, make(pr.Assay(*rates)))
    assert_allclose(fit.llf, known.llf + studies(*rates), atol=2e-4)
    assert_allclose(fit.params.drop(RATES), known.params, atol=2e-3)
    covariance = fit.cov_params()
    cross = covariance.loc["Intercept", RATES]
    added = cross @ np.linalg.solve(covariance.loc[RATES, RATES], cross)
    assert_allclose(fit.bse["Intercept"] ** 2 - known.bse["Intercept"] ** 2, added, rtol=0.02)
    at = fit.params.to_numpy() + 0.002 * (fit.params.index.str[:3] != "sd[")
    at[fit.params.index.str[:3] == "sd["] += 0.1
    assert_allclose(fit.score(at), jacobian(fit.loglike, at, 2e-4), rtol=1e-3, atol=2e-3)
    assert_allclose(fit.hessian(at), jacobian(fit.score, at, 2e-4), rtol=1e-2, atol=0.5)


@pytest.mark.parametrize("formula", ["~ x", "~ x + C(g)"])
@pytest.mark.parametrize("size", [1, 3])
def test_the_closed_forms_information(simd, formula, size):
    """With retests by another assay, and a factor that stays an index."""
    rng = np.random.default_rng(size)
    frame = pd.DataFrame({"x": rng.normal(size=1203), "g": rng.integers(20, size=1203)})
    frame["pool"], status = frame.index // size, rng.random(1203) < 0.25
    infected = np.bincount(frame.pool, status) > 0
    frame["result"] = (rng.random(len(infected)) < np.where(infected, 0.85, 0.01))[frame.pool]
    retest = rng.random(1203) < np.where(status, 0.9, 0.05)
    frame["retest"] = np.where(frame.result & (frame.pool % 3 > 0), retest, np.nan)
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="result", retest="retest", assay=STUDIES,
        retest_assay=pr.Assay(pr.Validated(45, 50), pr.Validated(95, 100)),
    )  # fmt: skip
    fit = pr.glm(formula, data)
    at = fit.params.to_numpy() - 0.01
    assert_allclose(fit.score(at), jacobian(fit.loglike, at, 1e-5), rtol=1e-6, atol=1e-5)
    assert_allclose(fit.hessian(at), jacobian(fit.score, at, 1e-5), rtol=1e-6, atol=1e-5)


def test_several_infections():
    frame = pd.DataFrame({"x": np.linspace(-2, 2, 1200)})
    risks = pd.DataFrame({"a": special.expit(frame.x - 2), "b": 0.08})
    assay = pr.Assay([pr.Validated(103, 122), 0.9], [pr.Validated(396, 401), pr.Validated(50, 50)])
    data = pr.simulate(frame, risks, pr.protocols.MasterPool(3), assay=assay, seed=1)
    formulas = {"a": "~ x", "b": "~ 1"}
    fit = pr.multiplex_glm(formulas, data, copula="independence")
    rates = fit.params["a"][RATES]
    assert fit.params["b", "specificity"] == 1
    fixed = pr.Assay([rates.iloc[0], 0.9], [rates.iloc[1], 1])
    known = pr.multiplex_glm(formulas, under(data, fixed), copula="independence")
    assert_allclose(fit.llf, known.llf + studies(*rates), atol=1e-5)
    assert (fit.bse[:, "Intercept"] > 1.05 * known.bse[:, "Intercept"]).all()


@pytest.mark.parametrize(
    ("formula", "options"), [("~ 1", {}), ("~ 1", {"cluster": "site"}), ("~ 1 + (1 | site)", {})]
)
def test_a_perfect_study_widens_the_limits(formula, options):
    data = survey(assay=PERFECT, n=4000, level=-4.2)
    fit = pr.glm(formula, data, **options)
    known = pr.glm(formula, under(data, pr.Assay(0.9, 1)), **options)
    assert fit.params["specificity"] == 1
    assert_allclose(fit.params["Intercept"], known.params["Intercept"], atol=1e-4)
    assert 1.2 < fit.bse["Intercept"] / known.bse["Intercept"] < 2
    wide, narrow = (each.predict_interval().iloc[0] for each in (fit, known))
    assert wide.lower < 0.97 * narrow.lower
    # 100 log(limit) = -1.92, since these pools say nothing of the specificity
    assert_allclose(fit.conf_int().loc["specificity"], [np.exp(-0.0192), 1], atol=2e-4)


@pytest.mark.parametrize("assay", [STUDIES, PERFECT], ids=["errors", "perfect"])
def test_a_straight_gam_is_the_glm(assay):
    data = survey(assay=assay, n=4000, level=-4)
    curve, line = pr.gam("~ s(x, knots=5)", data, penalty=1e12), pr.glm("~ x", data)
    assert_allclose(curve.llf, line.llf, atol=1e-5)
    assert_allclose(curve.predict_interval(), line.predict_interval(), rtol=0.01)
    chosen = pr.gam("~ s(x, knots=5) + (1 | site)", data)
    assert chosen.converged and "specificity" in chosen.params


def test_the_sandwich_counts_the_study():
    data = survey(n=6000, level=-3.5)
    plain, clustered = (pr.glm("~ 1", data, cluster=cluster) for cluster in (None, "site"))
    assert_allclose(clustered.bse[RATES], plain.bse[RATES], rtol=1e-4)


def test_a_large_sample_reaches_the_same_maximum():
    fit = pr.glm("~ x", survey(pr.protocols.Dorfman(5), n=100_000))
    assert np.abs(fit.score(fit.params) * fit.bse).max() < 1e-4


def test_select_and_check():
    fit = pr.glm("~ x + g", survey(n=4000))
    assert fit.select().kept == ["x"]
    assert fit.check(seed=0).table.pvalue.min() > 0.01
    assert pickle.loads(pickle.dumps(fit)).loglike(fit.params) == pytest.approx(fit.llf)


def test_the_bootstrap_redraws_the_counts():
    data, rng = survey(assay=pr.Assay(STUDIES.sensitivity, PERFECT.specificity), n=40), 0
    rng = np.random.default_rng(rng)
    drawn = [records_of(resample(data, rng)).tests.assays["pool"] for _ in range(200)]
    assert_allclose(np.std([each.sensitivity.correct for each in drawn]), 4.0, rtol=0.2)
    assert_allclose(np.mean([each.specificity.correct for each in drawn]), 99.5, atol=0.2)


def test_one_assay_under_two_labels_was_validated_once():
    frame = pd.DataFrame({"pool": [1, 1, 2, 2], "result": [1, 1, 0, 0], "own": [1, 0, None, None]})
    data = pr.PooledData.from_individuals(
        frame, pool="pool", result="result", retest="own", assay=STUDIES, retest_assay=STUDIES
    )
    assert evidence_of(data).parameter_labels == RATES


def test_two_assays_share_a_study():
    frame = pd.DataFrame({"size": 1, "n": 1665, "k": [250, 260], "kit": ["a", "b"]})
    kits = {
        kit: pr.Assay(pr.Validated(right, 100), pr.Validated(399, 401))
        for kit, right in (("a", 85), ("b", 84))
    }
    data = pr.PooledData.from_pools(
        frame, size="size", result="k", n_pools="n", assay=kits, assay_column="kit"
    )
    fit = pr.glm("~ 1", data)
    assert list(fit.params.index[1:]) == ["sensitivity[a]", "specificity[a, b]", "sensitivity[b]"]

    def loglike(x):
        risk, rates = special.expit(x[0]), x[1:]
        chances = np.r_[risk * x[[1, 3]] + (1 - risk) * (1 - x[2]), rates]
        return [250, 260, 85, 399, 84] @ np.log(chances) + [1415, 1405, 15, 2, 16] @ np.log1p(
            -chances
        )

    at = fit.params.to_numpy() - 0.001
    assert_allclose(fit.loglike(at), loglike(at))
    assert_allclose(fit.score(at), jacobian(loglike, at, 1e-6), rtol=1e-5)
    assert_allclose(fit.hessian(at), jacobian(fit.score, at, 1e-6), rtol=1e-5, atol=1e-4)
    rng = np.random.default_rng(0)
    for _ in range(60):  # in some, the two sensitivities have the same counts
        assert evidence_of(resample(data, rng)).parameter_labels == list(fit.params.index[1:])


def alone(positives, assay):
    frame = pd.DataFrame({"size": 1, "n": 3330, "k": positives, "g": list("ab")[: len(positives)]})
    return pr.PooledData.from_pools(frame, size="size", result="k", n_pools="n", assay=assay)


@pytest.mark.parametrize("counts", [(399, 401), (100, 100)])
@pytest.mark.parametrize(
    ("formula", "positives", "where"), [("~ 1", [50], ""), ("~ g", [50, 700], r" in 'g\[a\]'")]
)
def test_false_positives_that_could_explain_a_group(counts, formula, positives, where):
    data = alone(positives, pr.Assay(STUDIES.sensitivity, pr.Validated(*counts)))
    with pytest.warns(pr.FitWarning, match=rf"half or more of the positives{where}\. "):
        fit = pr.glm(formula, data)
    lower, upper = special.expit(fit.conf_int(method="profile").loc["Intercept"])
    assert lower == 0
    assert_allclose(pr.prevalence(data, by="g")[["lower", "upper"]].loc[0], [0, upper], rtol=1e-3)


@pytest.mark.parametrize("estimator", [pr.gam, pr.glm_missing, pr.multiplex_glm])
def test_other_fits_warn_of_false_positives_too(estimator):
    frame = pd.DataFrame({"x": np.linspace(-1, 1, 1500)})
    risk = pd.DataFrame({"a": 0.02 + 0 * frame.x, "b": 0.3})
    risk = risk if estimator is pr.multiplex_glm else risk.a
    data = pr.simulate(frame, risk, pr.protocols.Individual(), assay=PERFECT, seed=0)
    if estimator is pr.glm_missing:
        data = incomplete(pr.Assay(0.9, pr.Validated(8, 8)))
    options = {"copula": "independence"} if estimator is pr.multiplex_glm else {}
    with pytest.warns(pr.FitWarning, match="half or more of the positives"):
        estimator("~ s(x, knots=4)" if estimator is pr.gam else "~ x", data, **options)


@pytest.mark.parametrize(
    ("formula", "positives", "message"),
    [("~ 1", [50], "on the boundary, at 0"), ("~ g", [50, 500], r"Separation.*'g\[a\]'")],
)
def test_a_risk_lost_among_false_positives_is_at_zero(formula, positives, message):
    data = alone(positives, pr.Assay(pr.Validated(101, 122), pr.Validated(197, 200)))
    with pytest.warns(pr.FitWarning) as caught:
        assert not pr.glm(formula, data).converged
    assert re.search(message, str(caught[0].message))


def test_tests_that_contradict_the_study_are_reported():
    data = survey(pr.protocols.Dorfman(4), pr.Assay(0.99, 0.99), n=8000)
    with pytest.warns(pr.FitWarning, match="disagree with the validation study: sensitivity"):
        pr.glm("~ x", under(data, STUDIES))


def test_the_point_value_serves_elsewhere():
    point, data = pr.Assay(103 / 122, 396 / 401), survey()
    assert data.n_positive == survey(assay=point).n_positive
    with pytest.warns(pr.FitWarning, match="takes the accuracy as known"):
        curve = pr.local_polynomial("~ x", data, bandwidth=0.8)
    assert "as known" in curve.summary().notes[0]
    same = pr.local_polynomial("~ x", under(data, point), bandwidth=0.8)
    assert_allclose(curve.predict(), same.predict())
    protocol = pr.protocols.Dorfman(5)
    errors = [pr.planning.precision(0.05, protocol, 500, assay=a) for a in (STUDIES, point)]
    assert errors[0].standard_error == errors[1].standard_error


@pytest.mark.parametrize(
    "counts", [(5, 4), (-1, 4), (0, 0), (0, 9), (0.9, 100), ("9", 10), (True, 2), (9, np.inf)]
)
def test_impossible_counts(counts):
    with pytest.raises(pr.DataError, match="is impossible"):
        pr.Validated(*counts)


def test_refusals():
    with pytest.raises(pr.DataError, match="no better than chance"):
        pr.Assay(pr.Validated(2, 100), pr.Validated(3, 100))
    with pytest.raises(pr.DataError, match="cannot identify specificity"):
        pr.glm("~ x", under(survey(), pr.Assay(STUDIES.sensitivity, "estimate")))
    with pytest.raises(pr.DataError, match="with numbers"):
        pr.PooledData.from_diagnoses(
            pd.DataFrame({"d": [0, 1]}), diagnosis="d", pool_size=2, assay=STUDIES
        )
