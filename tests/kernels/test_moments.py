import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from poolreg.kernels import _kernel
from poolreg.kernels._arrays import as_floats
from poolreg.kernels._config import settings
from poolreg.kernels._moments import KERNELS, Smoother, ascending, kernel_moments
from tests.oracles.smoothing import hat, index_criterion, kernel_sums, surface_sums

LAYOUTS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "ties": lambda rng, n: rng.integers(0, 12, n) / 4,
    "one heavy tie": lambda rng, n: np.where(rng.random(n) < 0.9, 0.5, rng.normal(size=n)),
    "outliers": lambda rng, n: np.r_[rng.normal(size=n - 3), -1e12, 40, 1e9],
    "skewed": lambda rng, n: rng.lognormal(0, 1.5, n),
    "far from zero": lambda rng, n: 1e12 + rng.normal(size=n),
    "two clusters": lambda rng, n: rng.random(n) + 5 * rng.integers(0, 2, n),
}


def compare(x, y, weights, at, pool, bandwidth, degree, kernel):
    """Checks sums, and fits where the engine gives them. Returns where it does."""
    options = {"bandwidth": bandwidth, "degree": degree, "kernel": kernel}
    found = kernel_moments(x, y, at, weights=weights, pool=pool, **options)
    at = x if at is None else at
    sums = kernel_sums(x, weights, at, bandwidth, 2 * degree + 1, kernel, pool)
    assert_allclose(found.weight_sums, sums, rtol=1e-9, atol=1e-9)
    for response, result in zip(y, found.response_sums, strict=True):
        sums = kernel_sums(x, weights * response, at, bandwidth, degree + 1, kernel, pool)
        assert_allclose(result, sums, rtol=1e-9, atol=1e-9)
    given = np.isfinite(found.derivatives[0, 0])
    scale = np.array([bandwidth**k / math.factorial(k) for k in range(degree + 1)])
    chosen = np.flatnonzero(given)
    for i in chosen[:: 1 + len(chosen) // 60]:
        kept = weights if pool is None else weights * (pool != pool[i])
        exact = y @ hat(x, at[i], bandwidth, degree, kernel, kept).T
        error = np.abs(found.derivatives[..., i] * scale - exact).max()
        assert error < 1e-6 * max(1, np.abs(exact).max())
    return given


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_matches_direct_sums(simd, kernel, layout):
    rng, n = np.random.default_rng(1), 403
    x, y, weights = LAYOUTS[layout](rng, n), rng.normal(size=(2, n)), rng.uniform(0.2, 2, n)
    grid = np.median(x) + rng.uniform(-7, 7, 301)
    for degree, bandwidth in enumerate([0.03, 0.3, 0.6, 1.1]):
        assert compare(x, y, weights, grid, None, bandwidth, degree, kernel).any()
        pool = rng.integers(0, 80, n)
        assert compare(x, y, weights, None, pool, bandwidth, degree, kernel).mean() > 0.5


@given(st.integers(0, 2**32), st.integers(4, 150), st.integers(0, 3), st.floats(-3, 2))
def test_any_sample(seed, n, degree, log_bandwidth):
    rng = np.random.default_rng(seed)
    x = LAYOUTS[rng.choice(list(LAYOUTS))](rng, n)
    weights, pool = rng.integers(0, 3, n).astype(float), rng.integers(0, n, n)
    arguments = 10**log_bandwidth, degree, rng.choice(KERNELS)
    compare(x, rng.normal(size=(1, n)), weights, None, pool if seed % 2 else None, *arguments)


@pytest.mark.parametrize("kernel", KERNELS)
def test_large_pools_are_left_out(simd, kernel):
    rng = np.random.default_rng(2)
    pool = rng.permutation(np.repeat(np.arange(6), [300, 129, 128, 1, 2, 40]))
    x, y = rng.normal(size=600), rng.normal(size=(1, 600))
    assert compare(x, y, np.ones(600), None, pool, 0.5, 2, kernel).mean() > 0.9


@pytest.mark.parametrize("kernel", KERNELS)
def test_sparse_points_beside_a_crowd(kernel):
    rng = np.random.default_rng(3)
    x = np.r_[rng.random(30_000), np.ones(30_000), 1 + rng.random(12)]
    at = np.linspace(0.9, 2.2, 50)
    for degree in 1, 3:
        y = rng.random((1, len(x)))
        assert compare(x, y, np.ones(len(x)), at, None, 0.15, degree, kernel).any()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("bandwidth", [0.4, 1e5])
def test_derivatives_of_a_cubic_are_exact(simd, kernel, bandwidth):
    x, at = np.random.default_rng(4).uniform(-1, 1, 500), np.r_[np.linspace(-1, 1, 41), 9e4]
    cubic = np.polynomial.Polynomial([1, -2, 0.5, 3])
    found = kernel_moments(x, cubic(x), at, bandwidth=bandwidth, degree=3, kernel=kernel)
    exact = [cubic.deriv(k)(at[:-1]) for k in range(4)]
    assert_allclose(found.derivatives[:, :-1], exact, atol=1e-6)
    assert np.isnan(found.derivatives[:, -1]).all()


@pytest.mark.parametrize("kernel", KERNELS)
def test_thin_windows_are_nan(simd, kernel):
    x = np.r_[np.linspace(0, 1, 100), np.full(50, 10.0), 20]
    fit = kernel_moments(x, np.sin(x), [0.5, 5, 10, 20, 1e300], bandwidth=0.1, kernel=kernel)
    assert_array_equal(np.isnan(fit.derivatives[0]), [False, True, True, True, True])
    alone = kernel_moments(x, x, bandwidth=0.1, degree=0, kernel=kernel, pool=np.arange(151))
    assert_array_equal(np.flatnonzero(np.isnan(alone.derivatives[0])), [150])


@pytest.mark.parametrize("n_covariates", [1, 2, 3])
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("kernel", KERNELS)
def test_surfaces_and_variances(simd, kernel, degree, n_covariates):
    rng = np.random.default_rng(5)
    x, y, weights = rng.random((n_covariates, 300)), rng.normal(size=(2, 300)), rng.random(300)
    at, pool = rng.random((n_covariates, 11)), rng.integers(0, 11, 300)
    bandwidth = np.array([0.4, 0.5, 0.7])[:n_covariates]
    smoother = Smoother(x, bandwidth, degree, kernel, weights, pool)
    fit, without = smoother.fit(y, at), smoother.fit(y, at, np.arange(11))
    factor = smoother.variance_factor(fit, at)
    for i, point in enumerate(at.T):
        matrix = hat(x, point, bandwidth, degree, kernel, weights)
        assert_allclose(fit.coefficients[..., i], y @ matrix.T, atol=1e-9)
        assert factor[i] == pytest.approx(matrix[0] @ matrix[0], rel=1e-9)
        matrix = hat(x, point, bandwidth, degree, kernel, weights * (pool != i))
        assert_allclose(without.coefficients[..., i], y @ matrix.T, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_large_surfaces_match_direct_sums(simd, layout):
    rng, n = np.random.default_rng(7), 2500
    x, y = np.array([LAYOUTS[layout](rng, n) for _ in "xy"]), rng.normal(size=(2, n))
    pool = np.where(rng.random(n) < 0.3, 0, rng.integers(-1, 400, n))
    some = np.r_[0:n:97, n - 3 : n]
    for degree, widths, weights in [(0, [0.2, 0.7], None), (1, [0.9, 0.5], rng.random(n))]:
        bandwidth, own = np.array(widths), 1 if weights is None else weights
        smoother = Smoother(x, bandwidth, degree, "gaussian", weights, pool)
        others = own * ((pool[some, None] != pool) | (pool < 0))
        for found, kept, power in [
            (smoother.sums(y, x), own, 1),
            (smoother.sums(y, x, pool), others, 1),
            (smoother._sums(weights, y, x, None, len(KERNELS)), own, 2),
        ]:
            exact = surface_sums(x, y, kept, x[:, some], bandwidth, degree, power)
            assert_allclose(found[:, some], exact, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("bandwidths", [[1e5, 1e5], [0.3, 1e5], [1e5, 0.3]], ids=str)
def test_a_large_plane_is_exact(bandwidths):
    x = np.random.default_rng(8).random((2, 2000))
    y = 1 + 2 * x[:1] - 3 * x[1:]
    fitted = Smoother(x, np.array(bandwidths), 1).fit(y, x).coefficients[0]
    assert_allclose(fitted[0], y[0], atol=1e-9)
    assert_allclose(fitted[1:].T / bandwidths, np.tile([2, -3], (2000, 1)), atol=1e-6)


@pytest.mark.parametrize("leave_out", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_index_criterion_matches_direct_sums(simd, layout, leave_out):
    rng = np.random.default_rng(9)
    sizes = rng.permutation([129, 128, 1, 1, 2, *rng.integers(1, 7, 20)])
    pool, start = np.repeat(np.arange(25), sizes), np.append(0, sizes.cumsum())
    index, turn = 3 * LAYOUTS[layout](rng, len(pool)), rng.normal(size=len(pool))
    by_pool = *rng.normal(size=(2, 25)), sizes.astype(float)
    value, gradient = _kernel.index_criterion(index, start, *by_pool, leave_out, True, settings())
    exact = index_criterion(index + 1e-30j * turn, pool, *by_pool, leave_out)
    assert value == pytest.approx(exact.real, rel=1e-8)
    assert gradient @ turn == pytest.approx(exact.imag / 1e-30, rel=1e-6)


@pytest.mark.parametrize("start", [[0, 2, 4], [1, 2, 3], [0, 3, 3], [0, 5, 3], [0, 3]], ids=str)
def test_index_pools_are_checked(start):
    with pytest.raises(ValueError):
        _kernel.index_criterion(np.ones(3), np.array(start), *np.ones((3, 2)), True, True, (1, 0))


def test_surfaces_and_indices_give_the_same_bits_on_threads(monkeypatch):
    rng, results = np.random.default_rng(10), []
    x, by_pool = rng.normal(size=(2, 40_000)), rng.uniform(1, 2, (3, 8000))
    for threads in "1", "3":
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        found = _kernel.index_criterion(x[0], 5 * np.arange(8001), *by_pool, True, True, settings())
        results.append(np.append(Smoother(x, np.array([0.1, 2]), 1).sums(x, x), found[1]))
    assert_array_equal(*results)


@pytest.mark.parametrize("kernel", KERNELS)
def test_threads_give_the_same_bits(monkeypatch, kernel):
    rng = np.random.default_rng(6)
    x, y, pool = rng.normal(size=200_000), rng.random(200_000), np.arange(200_000) // 5
    results = []
    for threads in "1", "3":
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        results.append(kernel_moments(x, y, bandwidth=0.05, kernel=kernel, pool=pool).derivatives)
    assert_array_equal(*results)


@pytest.mark.parametrize(
    "change",
    [
        {"x": [0, np.nan, 2]},
        {"x": [[0, 1, 2]]},
        {"responses": [1, np.inf, 2]},
        {"responses": [1, 2]},
        {"responses": np.zeros((1, 1, 3))},
        {"at": [np.inf]},
        {"weights": [1, -1, 1]},
        {"weights": [1, np.nan, 1]},
        {"weights": [1]},
        {"pool": [0, 1, 3]},
        {"pool": [0, -2, 1]},
        {"pool": [0, 1]},
        {"pool": [0, 1, 2], "at": [0]},
        {"bandwidth": 0},
        {"bandwidth": np.nan},
        {"bandwidth": np.inf},
        {"degree": 4},
        {"kernel": "box"},
    ],
)
def test_bad_input(change):
    with pytest.raises(ValueError):
        kernel_moments(**{"x": [0, 1, 2], "responses": [1, 0, 1], "bandwidth": 1} | change)


@pytest.mark.parametrize("kernel", KERNELS)
def test_empty_and_extreme_input(kernel):
    options = {"bandwidth": 1, "kernel": kernel}
    assert np.isnan(kernel_moments([], [], [0], **options).derivatives).all()
    assert kernel_moments([1], [1], [], **options).derivatives.shape == (2, 0)
    ends = kernel_moments([-1.7e308, 1.7e308], [3, 4], degree=0, **options)
    assert_allclose(ends.derivatives, [[3, 4]])


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.floats(1, 1 + 1e-14)))
def test_ascending_order(values):
    x = np.array(values, float)
    order, values = ascending(x)
    assert (values == x[order]).all()
    assert_array_equal(np.sort(order), np.arange(len(x)))
    assert_array_equal(x[order], np.sort(x))


@pytest.mark.parametrize("n", [30, 3000, 40_000])
def test_ascending_order_is_stable_at_any_spread(n):
    rng = np.random.default_rng(11)
    powers = [rng.choice([-1, 1], n) * 10 ** rng.uniform(-320, top, n) for top in (-305, 9, 308)]
    for x in [layout(rng, n) for layout in LAYOUTS.values()] + powers:
        order, values = ascending(x)
        assert_array_equal(order, x.argsort(kind="stable"))
        assert_array_equal(values, x[order])


def test_needs_only_numpy_and_copies_nothing():
    code = "import sys, poolreg.kernels._moments; assert not {'pandas', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    x = np.arange(5.0)
    x.flags.writeable = False
    assert as_floats(x, "x") is x
    assert_allclose(kernel_moments(x, x, bandwidth=1).derivatives, [x, np.ones(5)], atol=1e-9)
