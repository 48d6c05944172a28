import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline, CubicSpline

from poolreg.kernels import smoothing_spline, smoothing_spline_details
from poolreg.kernels._smoothing import b_splines
from tests.oracles.spline import penalty_matrix, reinsch


@given(st.integers(0, 2**32), st.integers(3, 40), st.floats(-25, 12))
def test_near_ties_match_high_precision(seed, n, log_penalty):
    rng = np.random.default_rng(seed)
    x = np.cumsum(10 ** rng.uniform(-12, 0, n))
    y, weights, order = rng.normal(size=n), 10 ** rng.uniform(-4, 2, n), rng.permutation(n)
    found = smoothing_spline(x[order], y[order], weights[order], 10**log_penalty)
    assert_allclose(found, reinsch(x, y, weights, 10**log_penalty)[order], atol=1e-9)


@pytest.mark.parametrize("penalty", [1e-14, 1e-3, 1e8])
def test_a_large_input(penalty, monkeypatch):
    rng = np.random.default_rng(0)
    x, weights = np.sort(rng.random(50_000)), rng.uniform(0.1, 2, 50_000)
    y = np.sin(9 * x) + rng.normal(size=len(x))
    found = smoothing_spline(x, y, weights, penalty)
    assert_allclose(found, reinsch(x, y, weights, penalty), atol=1e-9)
    monkeypatch.setenv("POOLREG_NUM_THREADS", "1")
    assert_array_equal(smoothing_spline(x, y, weights, penalty), found)


def test_ties_zero_weights_leverages_and_several_responses():
    rng = np.random.default_rng(1)
    knots = np.arange(25) + rng.uniform(0, 0.5, 25)
    index = rng.permutation(np.r_[0:25, rng.integers(0, 25, 2500)])
    y, weights = rng.normal(size=(len(index), 3)), rng.random(len(index))
    weights[np.isin(index, [0, 1, 9, 24])] = 0
    incidence = np.eye(25)[index]
    inverse = np.linalg.inv(incidence.T * weights @ incidence + 40 * penalty_matrix(knots))
    values = inverse @ (incidence.T * weights) @ y
    found = smoothing_spline_details(knots[index], y, weights, 40)
    assert_allclose(found.values, values[index], atol=1e-10)
    assert_allclose(
        found.slopes, CubicSpline(knots, values, bc_type="natural")(knots[index], 1), atol=1e-10
    )
    assert_allclose(found.variances, np.diag(inverse)[index])
    assert_allclose(found.leverages, np.diag(inverse)[index] * weights)


def test_the_limits_interpolate_and_fit_a_line():
    x, y = np.random.default_rng(2).normal(size=(2, 30))
    assert_allclose(smoothing_spline(x, y, None, 0), y)
    assert_allclose(smoothing_spline(x, y, None, np.inf), np.polyval(np.polyfit(x, y, 1), x))


@pytest.mark.parametrize("unit", [1e-80, 1e80])
def test_units_do_not_matter(unit):
    x, y, weights = np.random.default_rng(3).random((3, 30))
    found = smoothing_spline(x * unit, y, weights / unit**2, 0.01 * unit)
    assert_allclose(found, smoothing_spline(x, y, weights, 0.01))


@pytest.mark.parametrize("count", [2, 3, 8, 33])
@pytest.mark.parametrize("clamped", [True, False])
def test_b_splines_match_scipy_and_go_on_straight(count, clamped):
    rng = np.random.default_rng(count)
    sequence = np.sort(rng.normal(size=count + 6))
    sequence = np.pad(sequence[3:-3], 3, "edge") if clamped else sequence
    x = np.r_[rng.normal(size=70_000), sequence]
    inside, band = x.clip(sequence[3], sequence[-4]), b_splines(sequence, x)
    splines = BSpline(sequence, np.eye(count + 2), 3)
    right = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    found = np.zeros_like(right)
    np.put_along_axis(found, band.first[:, None] + np.arange(4), band.values, axis=1)
    np.testing.assert_allclose(found, right, atol=1e-10)


@pytest.mark.parametrize("sequence", [[0, 1, 2], [0] * 9, [0, 1, 2, 3, np.nan, 5, 6, 7]])
def test_b_splines_refuse_bad_knots(sequence):
    with pytest.raises(ValueError, match="knot"):
        b_splines(np.array(sequence, float), np.zeros(2))


def test_b_splines_stay_in_bounds_at_any_point():
    band = b_splines(np.arange(10.0), np.array([np.nan, np.inf, -np.inf]))
    assert set(band.first) <= {0, 1, 2}
