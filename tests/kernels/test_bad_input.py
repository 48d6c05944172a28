"""Whatever a kernel is fed, it raises or gives the answer that it would for tidy arrays."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from poolreg import kernels
from poolreg.kernels import _config, _engine, _evidence, _planning, _prevalence

RNG = np.random.default_rng(0)
N = 12
X, Y, W = RNG.random((3, N))
TEST, MEMBER = np.r_[np.arange(N) // 4, 3, 3], np.r_[np.arange(N), 0, 5]


def regress(test, member, table, dense, first, values, coefficients, offset, multiplicity):
    plan = _evidence.Plan(N, test, member, np.arange(4), 4, 1, None)
    bands, outcomes = [(5, first, values)], (table, None, None)
    options = 0, None, True, 1, _config.settings(), None, None
    sums, by_position, *_ = _evidence.regress(
        plan, outcomes, dense, bands, coefficients, offset, multiplicity, *options
    )
    return (*sums, by_position)


def regress_clusters(first, starts, columns, coefficients, group, value, weight):
    plan = _evidence.Plan(N, TEST, MEMBER, np.arange(4), 4, 1, None)
    sums, *more = _evidence.regress(
        plan, (-np.ones((4, 1, 2)), None, None), X[None], [(2, first, None)], coefficients,
        None, None, 1, None, False, 1, _config.settings(), (1, starts, columns),
        (3, group, value, weight),
    )  # fmt: skip
    return (*sums, *more)


def gather(rows, column, centres):
    shuffle = _evidence.Shuffle(rows, N)
    return _evidence.gather(shuffle, [None, column], centres, centres, _config.settings())


def tally(kernel, *arguments):
    return [kernel(*arguments, lambda role, size: W[: size + 1], _config.settings())]


CALLS = {
    "splitting": (
        lambda risk, people, sizes, most: tally(
            _planning.splitting, risk, people, sizes, True, most
        ),
        [X, np.array([N, 7]), np.array([[5, 2, 1], [4, 3, 2]]), 3],
    ),
    "grids": (
        lambda *arguments: tally(_planning.grids, *arguments),
        [X, np.array([N, 7]), np.array([[2, 4], [3, 3]])],
    ),
    "best_pools": (
        lambda risk, chances: [_planning.best_pools(risk, chances, _config.settings())],
        [np.sort(X) / 5, np.c_[W[:4] / 9, 1 - Y[:4] / 9]],
    ),
    "prevalence": (
        lambda cells, starts, z: [_prevalence.estimate(cells, starts, 0, 0, z, _config.settings())],
        [
            np.array([[5, 3, 1, 0.9, 1], [20, 2, 2, 1, 0.95], [1, 4, 0, 1, 1]]),
            np.array([0, 2, 3]),
            1.96,
        ],
    ),
    "prevalence_cells": (
        lambda strata, *tests: _prevalence.gather(strata, 2, *tests, _config.settings()),
        [
            np.array([1, 0, 1]),
            np.array([5, 70, 5]),
            np.array([1.0, 2, 3]),
            np.array([True, False, False]),
            np.array([0, 1, 0]),
            np.array([[1, 1], [0.9, 0.95]]),
        ],
    ),
    "prevalence_at": (
        lambda *arguments: [_prevalence.evaluate(*arguments, _config.settings())],
        [
            np.array([[5, 3, 1, 0.9, 1], [70, 2, 1, 1, 1]]),
            np.array([0, 1, 2]),
            np.array([1, 1, 0]),
            np.array([-3.0, -5, 0]),
        ],
    ),
    "evidence": (kernels.evidence, [np.c_[X, Y], TEST, MEMBER, RNG.random((4, 2)), np.c_[W, X]]),
    "spline": (kernels.smoothing_spline_details, [X, Y, W, 0.1]),
    "moments": (
        lambda x, y, at, h, w: kernels.kernel_moments(x, y, at, bandwidth=h, weights=w)[:2],
        [X, Y, X[:3], 0.3, W],
    ),
    "moments by pool": (
        lambda x, y, pool, h: kernels.kernel_moments(
            x, y, bandwidth=h, pool=pool, kernel="epanechnikov"
        )[:2],
        [X, Y, np.arange(N) // 3, 0.4],
    ),
    "fourier": (
        lambda *arguments: [kernels.pool_exceedance(*arguments[:-1], scale=arguments[-1])],
        [X, Y + 1, 3, X[:2], W[:2] * 20, 0.1],
    ),
    "regress": (
        regress,
        [
            TEST,
            MEMBER,
            -RNG.random((4, 1, 2)),
            np.array([X, Y]),
            np.arange(N) % 2,
            RNG.random((N, 4)),
            X[:7],
            W,
            W + 1,
        ],
    ),
    "regress with clusters": (
        regress_clusters,
        [
            np.arange(N) % 2,
            np.array([0, 1, 3]),
            np.array([0, 0, 1]),
            X[:4],
            np.arange(N) % 3,
            X[:3],
            W[:3],
        ],
    ),
    "number": (lambda labels: [_evidence.number(labels)[1]], [TEST]),
    "gather": (gather, [MEMBER, X, Y[:2]]),
    "products": (
        lambda dense, first, values, weights: _engine.products(
            dense, [(5, first, values)], weights
        ),
        [np.array([X, Y]), np.arange(N) % 2, RNG.random((N, 4)), W],
    ),
}


def misaligned(array):
    buffer = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    buffer[...] = array
    return buffer


def read_only(array):
    return np.broadcast_to(array, array.shape)


LAYOUTS = [
    lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    lambda a: a[::-1].copy()[::-1],
    lambda a: a.astype(a.dtype.newbyteorder()),
    np.asfortranarray,
    misaligned,
    read_only,
]
SHAPES = [
    lambda a: a[:0],
    lambda a: a[:-1],
    lambda a: a[..., :1],
    lambda a: a[None],
    lambda a: a.ravel()[0],
    lambda a: np.concatenate([a, a]),
    lambda a: a.astype(str),
    lambda a: a + 1j,
    lambda a: None,
]
FLOATS = [np.nan, np.inf, -np.inf, -1.0, 0.0, 1e308, -1e308, 5e-324]
INTEGERS = [-1, -2, 0, N, 2**31, 2**62, -(2**63)]


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_memory_layout_gives_the_same_answer(simd, name, layout):
    function, arguments = CALLS[name]
    found = function(*(layout(a) if np.ndim(a) else a for a in arguments))
    for part, right in zip(found, function(*arguments), strict=True):
        assert_allclose(part, right, rtol=1e-13)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=300)
@given(data=st.data())
def test_spoiled_arguments(name, data):
    function, arguments = CALLS[name][0], list(CALLS[name][1])
    has_nan = False
    for k in data.draw(st.sets(st.integers(0, len(arguments) - 1), min_size=1, max_size=2)):
        array = np.array(arguments[k])
        if array.ndim and data.draw(st.booleans()):
            arguments[k] = data.draw(st.sampled_from(SHAPES))(array)
            continue
        value = data.draw(st.sampled_from(FLOATS if array.dtype == float else INTEGERS))
        array.flat[data.draw(st.integers(0, array.size - 1) | st.just(slice(None)))] = value
        arguments[k], has_nan = array if array.ndim else array.item(), has_nan or value != value
    try:
        found = function(*arguments)
    except (ValueError, TypeError):
        return
    finite = all(np.isfinite(part).all() for part in found)
    if name not in ("regress", "regress with clusters", "gather", "products"):
        assert not has_nan, "a public kernel refuses NaN"
    for part, again in zip(found, function(*arguments), strict=True):
        np.testing.assert_array_equal(part, again)  # nothing was read from stray memory
    given_values = np.abs(np.hstack([np.ravel(a) for a in arguments if a is not None]))
    extreme = ((given_values > 1e300) | ((given_values > 0) & (given_values < 1e-300))).any()
    assert (
        finite
        or extreme
        or name
        in ("evidence", "prevalence", "regress", "regress with clusters", "gather", "products")
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda x: kernels.smoothing_spline(x, x, x, 1.0),
        lambda x: kernels.kernel_moments(x, x, x[:3], bandwidth=0.1, weights=x).derivatives,
        lambda x: kernels.pool_exceedance(x, x, 2, x[:1], [1.0]),
    ],
)
def test_suitable_arrays_are_not_copied(call):
    x = read_only(np.linspace(1, 2, 100_000))
    tracemalloc.start()
    result = call(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes + x.nbytes / 2
