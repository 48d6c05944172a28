from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from poolreg.kernels import _multiplex
from poolreg.kernels._config import settings
from poolreg.terms._copula import FAMILIES, Copula
from tests.oracles import copulas
from tests.oracles.differences import jacobian

CASES = [(f, k) for f in FAMILIES for k in (2, 3, 4) if f != "gaussian" or k == 2]


def strengths(copula):
    every = [-0.98, -0.4, -1e-7, 0, 1e-7, 0.004, 0.3, 0.7, 0.98] if copula.n_parameters else [0]
    return [strength for strength in every if strength >= copula.limits[0]]


@cache
def textbook(family, infections, strength):
    """Ordinary, tiny, nearly certain and tied risks, and their log cells."""
    rng = np.random.default_rng(infections)
    centres = [-2, 0, 0, 2, -12, -30, 5] + [0, -4, 1] * (infections == 2)
    logits = rng.normal(centres, 2, (infections, len(centres)))
    logits = np.c_[logits, np.full(infections, -3), np.linspace(-25, 12, infections)]
    log_risks, delta = special.log_expit(logits), Copula(family, infections).delta(strength)[0]
    return log_risks, np.array([copulas.log_cells(family, delta, row) for row in log_risks.T])


@pytest.mark.parametrize(("family", "infections"), CASES)
def test_cells_match_the_textbook(simd, family, infections):
    copula = Copula(family, infections)
    for strength in strengths(copula):
        log_risks, expected = textbook(family, infections, strength)
        found = copula.log_cells(log_risks, strength)[0]
        # A cell's error is small beside the rarest risk among its infections, and for two
        # infections beside the cell itself.
        has = np.arange(1 << infections)[:, None] >> np.arange(infections) & 1
        rarest = (has * log_risks.T[:, None, :]).min(axis=2)
        np.testing.assert_allclose(np.exp(found - rarest), np.exp(expected - rarest), atol=1e-11)
        if infections == 2:
            visible = expected - rarest > -600
            visible[:, 0] &= expected[:, 0] > -12
            np.testing.assert_allclose(found[visible], expected[visible], rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize(("family", "infections"), CASES)
def test_gradient_matches_differences(simd, family, infections):
    copula = Copula(family, infections)
    log_risks = special.log_expit(np.random.default_rng(0).normal(-1, 1.5, (infections, 9)))
    for strength in strengths(copula)[1:-1]:
        expected = jacobian(
            lambda step, at=strength: copula.log_cells(log_risks + step[:-1, None], at + step[-1])[
                0
            ][:, -1],
            np.zeros(infections + 1),
        )
        np.testing.assert_allclose(copula.log_cells(log_risks, strength)[1], expected, atol=1e-7)


@pytest.mark.parametrize(("family", "infections"), CASES)
@given(data=st.data())
def test_cells_add_up_to_the_risks(family, infections, data):
    copula = Copula(family, infections)
    risks = np.array(data.draw(st.tuples(*[st.floats(0, 1)] * infections)))
    with np.errstate(divide="ignore"):
        cells, slopes = copula.log_cells(
            np.log(risks)[:, None], data.draw(st.floats(*copula.limits))
        )
    has = np.arange(1 << infections)[:, None] >> np.arange(infections) & 1
    np.testing.assert_allclose(np.exp(cells[0]) @ has, risks, rtol=1e-9, atol=1e-270)
    assert np.exp(cells).sum() == pytest.approx(1, abs=1e-10)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_delta_and_its_derivatives(family):
    copula = Copula(family, 2)
    for strength in 0.0, 0.3, 0.9:
        slopes = jacobian(lambda at: copula.delta(at[0])[:2], [strength])[:, 0]
        np.testing.assert_allclose(copula.delta(strength)[1:], slopes, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_missing_risk_spoils_only_its_own_cells(simd, family):
    cells = Copula(family, 2).log_cells(np.array([[-1, np.nan, -2], [-2, -1, np.nan]]), 0.5)[0]
    assert np.isfinite(cells[0]).all() and np.isnan(cells[1:]).all()


@pytest.mark.parametrize(
    ("code", "shape"),
    [(5, (2, 3)), (-1, (2, 3)), (4, (3, 3)), (1, (1, 3)), (1, (70, 3)), (1, (3,))],
)
def test_the_binding_refuses_bad_input(code, shape):
    with pytest.raises(ValueError):
        _multiplex.tabulate((code, 0.5, 1, 0), np.full(shape, -1.0), settings())
