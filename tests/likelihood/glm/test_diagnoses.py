import itertools
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import poolreg as pr
from poolreg.fitting._design import make_design
from poolreg.likelihood.glm._diagnoses import Diagnoses, DiagnosisRegression
from tests.oracles.differences import jacobian

SENSITIVITY, SPECIFICITY = 0.85, 0.93
ASSAY = pr.Assay(SENSITIVITY, SPECIFICITY)


def records(n, sizes, level=-2.0, accuracy=(SENSITIVITY, SPECIFICITY), seed=0):
    """Dorfman diagnoses, in pools that cycle through `sizes`."""
    rng = np.random.default_rng(seed)
    pool = rng.permutation(np.repeat(np.arange(n), np.resize(sizes, n))[:n])
    x, size = rng.normal(size=n), np.bincount(pool)[pool]
    infected = rng.random(n) < special.expit(level + x)

    def test(truth):
        return rng.random(len(truth)) < np.where(truth, accuracy[0], 1 - accuracy[1])

    diagnosis = test(np.bincount(pool, infected) > 0)[pool] & (test(infected) | (size == 1))
    return pd.DataFrame({"x": x, "pool": pool, "size": size, "diagnosis": diagnosis})


def read(frame, assay=ASSAY, **known):
    return pr.PooledData.from_diagnoses(frame, diagnosis="diagnosis", assay=assay, **known)


@cache
def listed(size):
    """Every vector of statuses or diagnoses, and P(diagnoses | statuses) between them."""
    vectors = np.array(list(itertools.product([0, 1], repeat=size)))
    chance = np.array([1 - SPECIFICITY, SENSITIVITY])
    table = np.zeros((len(vectors), len(vectors)))
    for row, status in enumerate(vectors):
        retests = np.where(vectors, chance[status], 1 - chance[status]).prod(axis=1)
        pool = chance[status.max()] if size > 1 else 1
        table[row] = pool * retests
        table[row, 0] += 1 - pool
    return vectors, table


def enumerated(frame, params):
    total, posterior = 0, np.empty(len(frame))
    risk, diagnosis = special.expit(params[0] + params[1] * frame.x.to_numpy()), frame.diagnosis
    tables = {size: listed(size) for size in set(frame["size"])}
    for rows in frame.groupby("pool").indices.values():
        vectors, table = tables[len(rows)]
        seen = (vectors == diagnosis.to_numpy()[rows]).all(axis=1).argmax()
        joint = np.where(vectors, risk[rows], 1 - risk[rows]).prod(axis=1) * table[:, seen]
        total, posterior[rows] = total + np.log(joint.sum()), joint @ vectors / joint.sum()
    return total, posterior


def test_membership_gives_the_exact_likelihood(simd):
    frame = records(240, [4, 1, 6, 2])
    fit = pr.glm("~ x", read(frame, pool="pool"))
    value, posterior = enumerated(frame, fit.params.to_numpy())
    assert fit.llf == pytest.approx(value, abs=1e-9)
    np.testing.assert_allclose(fit.posterior, posterior, atol=1e-10)

    def score(params):
        return jacobian(lambda at: enumerated(frame, at)[0], params, 1e-3)

    np.testing.assert_allclose(score(fit.params), 0, atol=1e-7)
    information = -jacobian(score, fit.params, 1e-3)
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-6)


def test_a_perfect_assay_loses_nothing():
    frame = records(900, [5], accuracy=(1, 1))
    alone = pr.glm("~ x", pr.PooledData.from_individuals(frame, pool=None, result="diagnosis"))
    fit = pr.glm("~ x", read(frame, pr.Assay(), pool="pool"))
    np.testing.assert_allclose(
        [*fit.params, *fit.bse, fit.llf], [*alone.params, *alone.bse, alone.llf]
    )
    by_size = pr.glm("~ x", read(frame, pr.Assay(), pool_size=5))
    np.testing.assert_array_equal(by_size.posterior, frame.diagnosis)


def rates(size, prevalence):
    """P(positive diagnosis) without and with the infection, by enumeration."""
    vectors, table = listed(size)
    mates = np.where(vectors[:, 1:], prevalence, 1 - prevalence).prod(axis=1)
    return np.bincount(vectors[:, 0], mates * (table @ vectors[:, 0]))


def two_steps(frame, weights):
    """Weighted versions of Lin's (4.6) and (4.7), and the two rates of each row."""
    by_row = np.empty((len(frame), 2))
    for size, rows in frame.groupby("size").indices.items():
        share = np.average(frame.diagnosis[rows], weights=weights[rows])
        found = optimize.brentq(
            lambda p, c=size, s=share: rates(c, p) @ [1 - p, p] - s, 0, 1, xtol=1e-15
        )
        by_row[rows] = rates(size, found)
    x, diagnosis, gain = np.c_[np.ones(len(frame)), frame.x], frame.diagnosis, by_row @ [-1, 1]

    def gradient(params):
        risk = special.expit(x @ params)
        residual = diagnosis.to_numpy() - by_row[:, 0] - gain * risk
        return (weights * residual * gain * risk * (1 - risk)) @ x

    return optimize.root(gradient, [-2, 1], tol=1e-13).x, by_row


@pytest.mark.parametrize("sizes", [[5], [1, 2, 4]])
def test_the_moment_estimator_is_lins(sizes):
    frame = records(1400, sizes)
    fit = pr.glm("~ x", read(frame, pool_size=5 if sizes == [5] else "size"))
    params, by_row = two_steps(frame, np.ones(len(frame)))
    np.testing.assert_allclose(fit.params, params, rtol=1e-8)
    risk = special.expit(params[0] + params[1] * frame.x.to_numpy())
    joint = np.where(frame[["diagnosis"]], by_row, 1 - by_row) * np.c_[1 - risk, risk]
    np.testing.assert_allclose(fit.posterior, joint[:, 1] / joint.sum(axis=1), rtol=1e-7)


def test_the_sandwich_follows_each_persons_influence(monkeypatch):
    """Less its term for pool-mates, it is the infinitesimal jackknife of both steps."""
    monkeypatch.setattr(Diagnoses, "between_mates", lambda *_: 0)
    frame, step = records(72, [2, 4], level=-1), 1e-5
    moved = [[two_steps(frame, 1 + s * unit)[0] for unit in np.eye(72)] for s in (step, -step)]
    influence = np.subtract(*moved) / (2 * step)
    fit = pr.glm("~ x", read(frame, pool_size="size"))
    np.testing.assert_allclose(fit.cov_params(), influence.T @ influence, rtol=1e-5)


def test_the_term_for_pool_mates_matches_enumeration():
    rng, n, size = np.random.default_rng(0), 8, 4
    frame = pd.DataFrame({"diagnosis": np.arange(n) < 2})
    diagnoses = Diagnoses(read(frame, pool_size=size), np.arange(n))
    risk, (weight, centre) = rng.random(n), rng.normal(size=(2, 3, n))
    vectors, table = listed(size)
    expected = np.zeros((3, 3))
    for i, j in np.ndindex(n, n):
        risks = np.r_[risk[[i, j]], [diagnoses.prevalence[0]] * (size - 2)]
        chance = np.where(vectors, risks, 1 - risks).prod(axis=1) @ table
        first = np.outer(weight[:, i], vectors[:, 0]) - centre[:, [i]]
        second = np.outer(weight[:, j], vectors[:, 1]) - centre[:, [j]]
        expected += (size - 1) / n * (first * chance) @ second.T
    np.testing.assert_allclose(diagnoses.between_mates(risk, weight, centre), expected)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", pr.Link(special.expit)])
def test_derivatives_match_differences(link):
    data = read(records(300, [3, 1]), pool_size="size")
    fit = pr.glm("~ x + offset(x**2 / 9)", data, link=link)
    design = make_design(fit._formula.encode(data._records.table), data._evidence.rows)
    model, at = DiagnosisRegression(data, design, fit.link), np.array([-1.2, 0.4])
    np.testing.assert_allclose(model(at).score, jacobian(lambda p: model(p).value, at), rtol=1e-7)
    np.testing.assert_allclose(model(at).information, -jacobian(lambda p: model(p).score, at), 1e-6)


@pytest.mark.parametrize("known", [{"pool": "pool"}, {"pool_size": "size"}])
def test_recovers_the_truth_in_any_order_and_units(known):
    frame = records(20_000, [10, 3])
    fit = pr.glm("~ x", read(frame, **known))
    assert fit.converged and (abs(fit.params - [-2, 1]) < 4 * fit.bse).all()
    moved = frame.assign(x=1.7e9 + 3e7 * frame.x).iloc[::-1]
    other = pr.glm("~ x", read(moved, **known))
    np.testing.assert_allclose(other.predict_interval()[::-1], fit.predict_interval(), rtol=1e-6)
    assert pr.glm("~ x + I(pool % 3)", fit.data).select().kept == ["x"]


def test_a_fit_without_membership_has_no_likelihood():
    frame = records(900, [5]).astype({"diagnosis": float, "size": float})
    frame.loc[:4, ["diagnosis", "size"]] = np.nan
    fit = pickle.loads(pickle.dumps(pr.glm("~ x", read(frame, pool_size="size"))))
    assert np.isnan([fit.llf, fit.aic, fit.bic]).all() and fit.nobs == 895
    np.testing.assert_allclose(fit._refit(read(frame[5:], pool_size=5)).params, fit.params)
    np.testing.assert_array_equal(fit.posterior[:5], fit.predict()[:5])
    assert "sandwich" in str(fit.summary()) and "likelihood" not in str(fit.summary())
    assert fit.wald_test("x").pvalue == pytest.approx(fit.pvalues["x"])
    with pytest.raises(pr.DataError, match="wald_test"):
        fit.lr_test(pr.glm("~ 1", fit.data))


@pytest.mark.parametrize("known", [{"pool": "pool"}, {"pool_size": 5}])
def test_fewer_positives_than_errors_would_give(known):
    frame = records(3000, [5]).assign(diagnosis=np.arange(3000) < 3)
    with pytest.warns(pr.FitWarning, match="prevalence is on the boundary"):
        assert not pr.glm("~ 1", read(frame, **known)).converged


@pytest.mark.parametrize(
    ("change", "known", "message"),
    [
        ({}, {}, "Give pool"),
        ({}, {"pool": "pool", "pool_size": 5}, "Give pool"),
        *[({}, {"pool_size": size}, "whole number") for size in (0, 2.5, True, 10**30)],
        ({"size": 0}, {"pool_size": "size"}, "at least 1"),
        ({"size": np.nan}, {"pool_size": "size"}, "needs its pool's size"),
        ({}, {"pool": "pool", "assay": pr.Assay("estimate")}, "with numbers"),
        ({"pool": np.nan}, {"pool": "pool"}, "needs a pool"),
        ({"diagnosis": [None] + [1] * 49}, {"pool": "pool"}, "row 0.*Others in that pool"),
        ({"diagnosis": None}, {"pool": "pool"}, "holds no diagnosis"),
        ({"diagnosis": None}, {"pool_size": 5}, "holds no diagnosis"),
        ({"diagnosis": 0}, {"pool_size": 5}, "No pool is positive"),
        ({"diagnosis": 1}, {"pool_size": 5}, "All pools are positive"),
        ({"x": np.nan}, {"pool_size": 5}, "'x' is missing"),
    ],
)
def test_bad_input(change, known, message):
    with pytest.raises(pr.DataError, match=message):
        pr.glm("~ x", read(records(50, [5]).assign(**change), **known))
