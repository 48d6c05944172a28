import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import poolreg as pr
from poolreg.kernels import _missing
from poolreg.kernels._config import settings
from poolreg.terms._links import log_terms
from tests.oracles.differences import jacobian
from tests.oracles.missing import INVERSES, log_weights


def problem(seed, people, nodes):
    """Risk, then normal and choice factors on random columns, some of which depend on status."""
    rng = np.random.default_rng(seed)
    rows = people * nodes
    columns = np.vstack([rng.normal(size=(5, rows)), rng.integers(0, 3, rows)])
    factors = [(0, 1, -1), (1, 2, 0), (2, 2, 5), (1, 2, 1), (2, 2, 5)]
    sizes = [2, *rng.integers(0, 3, 8)]
    start = np.cumsum([0, *sizes])
    column, offset = rng.integers(-1, 5, (start[-1], 2)), rng.integers(-1, 5, (9, 2))
    column[: start[5], 1], offset[:5, 1] = column[: start[5], 0], offset[:5, 0]
    offset[[2, 6]] = -1  # keeps the standard deviations moderate
    parameters = rng.uniform(-0.15, 0.15, start[-1])
    posterior = rng.dirichlet([1, 1], people)
    layout = factors, start, column, offset
    return (
        layout,
        parameters,
        columns / [[2], [2], [2], [2], [2], [1]],
        rng.normal(size=(people, nodes)),
        posterior,
    )


def run(layout, parameters, columns, log_weight, posterior=None, link=0, terms=None):
    return _missing.integrate(
        layout, parameters, link, columns, log_weight, terms, posterior, settings()
    )


@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 21), st.integers(0, 2))
def test_weights_match_the_oracle(simd, seed, people, nodes, link):
    layout, parameters, columns, rule, _ = problem(seed, people, nodes)
    expected = log_weights(layout, parameters, list(INVERSES.values())[link], columns, rule)
    found = run(layout, parameters, columns, rule, link=link)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("link", range(3))
@pytest.mark.parametrize(("people", "nodes"), [(501, 1), (70, 13), (2, 500)])
def test_derivatives(simd, link, people, nodes):
    layout, at, columns, rule, posterior = problem(people, people, nodes)
    _, direction, score, information = run(layout, at, columns, rule, posterior, link)
    slopes = jacobian(lambda p: run(layout, p, columns, rule, link=link)[0], at)
    np.testing.assert_allclose(direction, slopes[:, 1] - slopes[:, 0], atol=1e-8)
    np.testing.assert_allclose(score, np.einsum("is,isp->p", posterior, slopes), atol=1e-7)
    bend = jacobian(lambda p: run(layout, p, columns, rule, posterior, link)[2], at)
    np.testing.assert_allclose(information, -bend, atol=1e-7)


def test_given_link_terms(simd):
    layout, at, columns, rule, posterior = problem(3, 90, 7)
    padded = np.vstack([columns, np.zeros(630)])
    eta = at[:2] @ padded[layout[2][:2, 0]] + padded[layout[3][0, 0]]
    given_terms = run(
        layout, at, columns, rule, posterior, 0, log_terms(pr.Link(INVERSES["probit"]), eta)
    )
    for found, expected in zip(
        given_terms, run(layout, at, columns, rule, posterior, 1), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_extreme_and_absent_nodes(simd):
    layout, at, columns, rule, posterior = problem(4, 10, 9)
    rule[:, 3] = -np.inf
    plain, tiny = (run(layout, at, columns, rule - shift, posterior) for shift in (0, 5000))
    np.testing.assert_allclose(plain[0], log_weights(layout, at, INVERSES["logit"], columns, rule))
    np.testing.assert_allclose(tiny[0], plain[0] - 5000)
    np.testing.assert_allclose(tiny[3], plain[3], atol=1e-9)
    rule[0], columns[:, 10] = -np.inf, np.nan
    weights = run(layout, at, columns, rule, posterior)[0]
    assert (weights[0] == -np.inf).all() and np.isnan(weights[1]).all()
    assert run(layout, at, columns[:, :0], rule[:0], posterior[:0])[0].shape == (0, 2)


def test_threads_give_the_same_bits(monkeypatch):
    arguments, found = problem(5, 3000, 11), []
    for threads in "1", "3":
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        found.append(run(*arguments))
    assert all(map(np.array_equal, *found))


def test_bad_input_is_refused():
    layout, at, columns, rule, posterior = problem(6, 4, 3)
    factors, start, column, offset = layout
    for bad in [
        ([], start, column, offset),
        (factors[1:], start, column, offset),
        (factors[:-1], start, column, offset),
        ([*factors, (2, 1, 0)], start, column, offset),
        ([*factors[:-1], (3, 2, 0)], start, column, offset),
        ([*factors[:-1], (2, 2, 6)], start, column, offset),
        ([*factors[:-1], (2, 2**62, 0)], start, column, offset),
        (factors, start[::-1].copy(), column, offset),
        (factors, start[1:], column, offset),
        (factors, start, column + 6, offset),
        (factors, start, column, offset - 9),
        (factors, start, column * [0, 0] + [0, 1], offset),
    ]:
        with pytest.raises(ValueError):
            run(bad, at, columns, rule, posterior)
    for arguments in [
        (at[1:], columns, rule),
        (at, columns[:, 1:], rule),
        (at, columns[:, :0], rule[:, :0]),
        (at, columns, rule, posterior[1:]),
        (at, columns, rule, None, 3),
        (at, columns, rule, None, 0, np.zeros((6, 5))),
    ]:
        with pytest.raises(ValueError):
            run(layout, *arguments)
