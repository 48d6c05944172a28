import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import poolreg as pr
from poolreg.fitting._lasso import CRITERIA, Lasso
from tests.oracles.lasso import criterion_value, minimise

FORMULA = "~ a + b + c + d"
ASSAY = pr.Assay(0.95, 0.98)


def people(n=5000):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)) / 2, columns=list("abcd"))


def pooled(frame, several=False, shown=None):
    risks = special.expit(pd.DataFrame({"ct": frame.a - 0.6 * frame.b - 3, "ng": frame.c - 3}))
    options = {"copula": ("gumbel", 0.6)} if several else {}
    return pr.simulate(
        frame if shown is None else shown, risks if several else risks.ct, pr.protocols.Dorfman(4),
        assay=ASSAY, seed=1, **options,
    )  # fmt: skip


@pytest.fixture(scope="module")
def single():
    return pr.glm(FORMULA, pooled(people()))


@pytest.fixture(scope="module")
def double():
    return pr.multiplex_glm(FORMULA, pooled(people(), several=True))


def problem(fit):
    """The penalised labels, their estimates, and the inverse of their covariance."""
    labels = fit.params.index[fit.params.index.get_level_values(-1).isin(list("abcd"))]
    precision = np.linalg.inv(fit.cov_params().loc[labels, labels])
    return labels, fit.params[labels].to_numpy(), precision


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("name", ["single", "double"])
def test_the_choice_solves_the_lasso_and_beats_a_grid(request, name, criterion):
    fit = request.getfixturevalue(name)
    chosen, (labels, estimate, precision) = fit.select(criterion), problem(fit)
    group, penalties = np.arange(len(labels)) // 4, np.atleast_1d(chosen.penalty)

    def solve(penalties):
        solution = minimise(estimate, precision, penalties[..., group] / abs(estimate))
        value = criterion_value(
            criterion, estimate, precision, solution, group, penalties, fit.nobs
        )
        return solution, value

    solution, value = solve(penalties)
    np.testing.assert_allclose(chosen.params[labels], solution, rtol=1e-8)
    assert chosen.kept == list(labels[solution != 0])
    grid = np.array(list(itertools.product(np.geomspace(1e-3, 500, 80), repeat=len(penalties))))
    assert value <= solve(grid)[1].min() + 1e-6
    np.testing.assert_allclose(chosen.path.query("chosen")[criterion], value, atol=1e-4)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(1, 4), st.sampled_from(CRITERIA))
def test_paths_match_coordinate_descent(seed, size, n_groups, criterion):
    """Strong correlations make terms leave, return and change sign. A group may be empty."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(size + 6, size)) + rng.normal(size=(size + 6, 1))
    estimate, group = rng.normal(size=size), np.sort(rng.integers(0, n_groups, size))
    precision = columns.T @ columns
    lasso = Lasso(precision * np.outer(estimate, estimate), group, n_groups, criterion, 1000)
    found = [lasso.best(), *lasso.path(rng.uniform(0, 2, n_groups), group[0])]
    penalties, shares, values = map(np.array, zip(*found, strict=True))
    expected = minimise(estimate, precision, penalties[:, group] / abs(estimate))
    np.testing.assert_allclose(shares * estimate, expected, atol=1e-8)
    assert ((shares == 0) == (expected == 0)).all() and not shares[-1, group == group[0]].any()
    wanted = criterion_value(criterion, estimate, precision, expected, group, penalties, 1000)
    np.testing.assert_allclose(values, wanted, atol=1e-6)


def test_exact_ties_and_zero_estimates():
    z = np.array([1, 1, 0, 5, 5.0])
    best = Lasso(np.diag(z**2), np.zeros(5, int), 1, "bic", 1000).best()
    np.testing.assert_allclose(best.shares, [0, 0, 0, 24 / 25, 24 / 25], rtol=1e-6)


def test_each_infection_keeps_its_own_terms(double):
    chosen = double.select()
    assert chosen.kept == [("ct", "a"), ("ct", "b"), ("ng", "c")]
    assert list(chosen.penalty.index) == ["ct", "ng"]
    assert chosen.params.index.equals(double.params.index)
    assert chosen.params["copula"]["delta"] == double.params["copula"]["delta"]
    frame = people(5).assign(Intercept=1)
    risks = [special.expit(frame @ chosen.params[name]) for name in ("ct", "ng")]
    np.testing.assert_allclose(chosen.predict(frame), np.transpose(risks), rtol=1e-10)
    np.testing.assert_allclose(chosen.predict_joint(frame)[["ng", "ct+ng"]].sum(axis=1), risks[1])
    assert list(chosen.path.loc["ng"].n_terms) == [4, 3, 2, 1, 0]
    assert "3 of 8 terms" in chosen.summary().as_text()


def test_the_path_runs_from_the_full_fit_to_no_terms(single):
    chosen = single.select()
    path = chosen.path
    assert chosen.kept == ["a", "b"] and path.penalty.is_monotonic_increasing
    np.testing.assert_allclose(path.iloc[0, 4:].astype(float), single.params.iloc[1:])
    assert not path.iloc[-1, 4:].any()
    np.testing.assert_allclose(path[path.chosen].iloc[0, 4:].astype(float), chosen.params.iloc[1:])
    expected = special.expit(people(9).assign(Intercept=1) @ chosen.params)
    np.testing.assert_allclose(chosen.predict(people(9)), expected, rtol=1e-10)
    assert chosen.predict().mean() == pytest.approx(single.predict().mean(), rel=0.03)


def test_units_and_origins_do_not_matter(single):
    frame = people()
    shown = frame.assign(a=frame.a * 1e-9, b=frame.b + 2000, d=1.7e9 + 3e7 * frame.d)
    moved, chosen = pr.glm(FORMULA, pooled(frame, shown=shown)).select(), single.select()
    assert moved.kept == chosen.kept and moved.penalty == pytest.approx(chosen.penalty, rel=1e-6)
    np.testing.assert_allclose(moved.predict(), chosen.predict(), rtol=1e-6)


def test_models_with_nothing_to_select_or_no_intercept(single, double):
    constant = pr.glm("~ 1", single.data)
    assert constant.select().params.equals(constant.params) and constant.select().kept == []
    assert "0 of 0" in str(constant.select("eric").summary())
    assert len(pr.glm("~ 0 + a + d", single.data).select().path.columns) == 4 + 2
    chosen = pr.multiplex_glm(["~ 1", "~ c + d"], double.data).select("eric")
    assert chosen.kept == [("ng", "c")] and "ct" in str(chosen.summary())


@pytest.mark.parametrize("name", ["single", "double"])
def test_a_selection_pickles_and_repeats(request, name):
    chosen = request.getfixturevalue(name).select("aic")
    copy = pickle.loads(pickle.dumps(chosen))
    assert copy._refit(copy.data).params.equals(chosen.params)


def test_refusals(single):
    with pytest.raises(pr.DataError, match="criterion='cv' is not known"):
        single.select("cv")
    with pytest.raises(pr.DataError, match="too narrow"):
        single.select().predict_interval()
    frame = people(500)
    with pytest.warns(pr.FitWarning, match="Separation"):
        separated = pr.glm("~ a", pr.simulate(frame, frame.a > 1, pr.protocols.Individual()))
    with pytest.raises(pr.DataError, match="did not converge"):
        separated.select()
    with pytest.raises(pr.DataError, match="Centre a covariate"):
        pr.glm("~ I(a + 3e3) + I((a + 3e3)**2) + I((a + 3e3)**3)", single.data).select()
