"""Designs too wide for exact sums, and narrow ones that are treated as if they were."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import poolreg as pr
from poolreg.data import _approximation, _evidence, _posteriors
from tests.oracles.arrays import grid_posteriors
from tests.oracles.designs import grid, random_design, reed_solomon, simulate_plates, study

ASSAY = pr.Assay(0.9, 0.99)


@pytest.fixture
def both(monkeypatch):
    def build(*arguments, assay=ASSAY):
        exact = pr.PooledData.from_matrix(*arguments, assay=assay)
        monkeypatch.setattr(_evidence, "WIDEST", 2)
        forced = pr.PooledData.from_matrix(*arguments, assay=assay)
        assert exact.exact
        assert not forced.exact
        return exact, forced

    return build


@pytest.fixture(scope="module")
def records():
    return study(random_design(14, 50, 3), 25, 0.03, ASSAY, np.random.default_rng(0), 0.8)


def test_a_wide_array_against_inclusion_and_exclusion():
    results = np.r_[np.arange(20) < 4, np.arange(20) < 3]
    data = pr.PooledData.from_matrix(grid(20, 2), results, assay=ASSAY)
    assert not data.exact
    assert "approximate" in repr(data)
    right = grid_posteriors(results.reshape(2, 20), 0.01, ASSAY)
    assert_allclose(pr.decode(data, 0.01).posterior, right, atol=0.01)


@pytest.mark.parametrize("assay", [ASSAY, pr.Assay(0.9, 1), pr.Assay(1, 0.95)], ids=repr)
@pytest.mark.parametrize("method", ["lattices", "chains"])
def test_posteriors_match_the_exact_ones(both, monkeypatch, assay, method):
    if method == "chains":
        monkeypatch.setattr(_posteriors, "LATTICE_EFFORT", 0)
        monkeypatch.setattr(_posteriors, "FIRST_SIZE", 1)
    arguments = study(random_design(14, 50, 3), 2, 0.05, assay, np.random.default_rng(1), 0.8)
    risk = arguments[2].risk
    exact, forced = (pr.decode(data, risk).posterior for data in both(*arguments, assay=assay))
    assert_allclose(forced, exact, atol=0.01)


@pytest.mark.parametrize(
    ("estimator", "formula", "assay"),
    [
        (pr.glm, "~ x", ASSAY),
        (pr.glm, "~ x", pr.Assay("estimate", 0.99)),
        (pr.gam, "~ s(x)", ASSAY),
    ],
    ids=["glm", "accuracy", "gam"],
)
def test_estimates_match_the_exact_ones(both, records, estimator, formula, assay):
    exact, forced = (estimator(formula, data) for data in both(*records, assay=assay))
    assert (abs(forced.params - exact.params) < exact.bse / 20).all()
    assert_allclose(forced.bse, exact.bse, rtol=0.03)
    assert "approximate" in str(forced.summary())
    assert "approximate" not in str(exact.summary())
    assert pickle.loads(pickle.dumps(forced)).loglike(forced.params) == pytest.approx(
        forced.loglike(forced.params), abs=1e-9
    )


def test_close_models_are_compared_on_one_sample(both, records):
    exact, forced = both(*records)
    right = pr.glm("~ x + I(x**2)", exact).lr_test(pr.glm("~ x", exact)).statistic
    larger, smaller = pr.glm("~ x + I(x**2)", forced), pr.glm("~ x", forced)
    found = larger.lr_test(replace(smaller, llf=smaller.llf + 1)).statistic
    assert np.sqrt(found) == pytest.approx(np.sqrt(right), abs=0.05)


def test_an_accuracy_fitted_at_its_bound(both):
    arguments = study(grid(6, 2), 30, 0.03, pr.Assay(), np.random.default_rng(4))
    with pytest.warns(pr.FitWarning, match="specificity"):
        exact, forced = (
            pr.glm("~ x", d) for d in both(*arguments, assay=pr.Assay(0.99, "estimate"))
        )
    assert exact.params["specificity"] == forced.params["specificity"] == 1
    assert (abs(forced.params - exact.params) < exact.bse / 20)[:2].all()


def test_prevalence_matches_the_exact_one(both, records):
    exact, forced = (pr.prevalence(data) for data in both(*records))
    names, error = ["estimate", "lower", "upper"], (exact.upper - exact.lower)[0] / 3.92
    assert_allclose(forced[names], exact[names], atol=error / 20)
    assert "approximate" in forced.attrs["note"]


def test_settling_leaves_the_fit_and_the_blocks_as_they_were():
    arguments = study(grid(8, 2), 30, 0.04, pr.Assay(), np.random.default_rng(2), 0.5)
    settled, whole = (
        pr.PooledData.from_matrix(*arguments, assay=pr.Assay(rate, rate)) for rate in (1, 1 - 1e-13)
    )
    assert settled._evidence.plan.table < whole._evidence.plan.table
    assert settled.protocol == whole.protocol
    assert settled._evidence.plan.blocks().max() == 29
    found, right = pr.glm("~ x", settled), pr.glm("~ x", whole)
    assert_allclose(found.params, right.params, atol=1e-7)
    assert_allclose(found.cov_params(), right.cov_params(), atol=1e-7)


def test_a_published_design_is_decoded_the_same_each_time():
    design, positive = reed_solomon(384), [7, 100, 333]
    data = pr.PooledData.from_matrix(design, design[:, positive].any(axis=1), assay=ASSAY)
    found = pr.decode(data)
    assert_array_equal(np.flatnonzero(found.posterior > 0.5), positive)
    assert found.equals(pr.decode(data))


def test_crowded_plates_warn(monkeypatch):
    monkeypatch.setattr(_posteriors, "LATTICE_EFFORT", 0)
    monkeypatch.setattr(_posteriors, "CHAIN_EFFORT", 1e7)
    monkeypatch.setattr(_approximation, "LARGEST_SIZE", 1000)
    design, rng = reed_solomon(384), np.random.default_rng(3)
    with pytest.warns(pr.FitWarning, match="more positives than the design can resolve") as caught:
        pr.decode(pr.PooledData.from_matrix(design, np.arange(48) > 4, assay=ASSAY), 0.01)
    assert all(part in str([w.message for w in caught]) for part in ["every pool", "off by"])
    with pytest.warns(pr.FitWarning, match="every pool could have one"):
        pr.prevalence(pr.PooledData.from_matrix(design, np.arange(48) > 4, assay=ASSAY))
    with pytest.warns(pr.FitWarning, match="more positives than the design can resolve"):
        pr.prevalence(simulate_plates(design, 10, 0.06, ASSAY, rng))


@pytest.mark.parametrize("assay", [pr.Assay(), ASSAY], ids=["perfect", "imperfect"])
def test_a_plate_with_every_pool_positive(monkeypatch, assay):
    monkeypatch.setattr(_approximation, "LARGEST_SIZE", 1000)
    data = pr.PooledData.from_matrix(reed_solomon(343), np.ones(42), assay=assay)
    with pytest.warns(pr.FitWarning, match="every pool could have one"):
        found = pr.prevalence(data).iloc[0]
    assert found.lower < 0.1 and found.estimate == found.upper == 1


def test_what_needs_exact_sums_names_a_remedy():
    design = reed_solomon(343)
    with pytest.raises(pr.DataError, match="one sensitivity"):
        pr.PooledData.from_matrix(design, np.zeros(42), assay=pr.Assay(lambda size: 0.9))
    test, member = np.nonzero(design)
    tests = pd.DataFrame({"test": test, "id": member, "a": 0, "b": 0})
    with pytest.raises(pr.DataError, match="one infection at a time"):
        pr.PooledData.from_tests({"id": range(343)}, tests, result=["a", "b"])
