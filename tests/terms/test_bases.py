"""Each basis's diagonal penalty is the integral that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from poolreg.terms._columns import Sparse
from poolreg.terms.smooth._curve import Curve
from poolreg.terms.smooth._cycle import Cycle
from poolreg.terms.smooth._surface import Surface
from poolreg.terms.smooth._tensor import Tensor

RNG = np.random.default_rng(0)
X, Z = 5 + 3 * RNG.random(40), 2 * RNG.random(40)


def columns(basis, *x):
    found = basis.curved([np.ravel(each) for each in x])
    if isinstance(found, np.ndarray):
        return found
    return Sparse(np.arange(found.coding.shape[1]), *found).in_full()


def bend(basis, at, first, second, h=1e-4):
    """A second derivative, along two axes."""
    a, b = h * np.eye(len(at))[[first, second]]
    corners = [(a + b, 1), (a - b, -1), (b - a, -1), (-a - b, 1)]
    return sum(sign * columns(basis, *map(np.add, at, step)) for step, sign in corners) / (4 * h**2)


def midpoints(low, high, n=4000):
    return low + (high - low) * (np.arange(n) + 0.5) / n, (high - low) / n


def check(integral, basis, j=0, tolerance=1e-3):
    weights = basis.roughness[j] / basis.units[j]
    scale = np.sqrt(np.where(weights > 0, weights, 1))
    assert_allclose(integral / np.outer(scale, scale), np.diag(weights > 0), atol=tolerance)


@pytest.mark.parametrize("basis", [Curve.place(X, 7), Cycle.place(3.0, 7), Cycle.place(3.0, 8)])
def test_curves(basis):
    x, width = midpoints(5, 8)
    second = bend(basis, [x], 0, 0)
    check(width * second @ second.T, basis)


def test_a_cycle_joins_smoothly():
    basis, x = Cycle.place(3.0, 6), np.array([-1e-3, 0, 1e-3, 0.7])
    assert_allclose(columns(basis, x), columns(basis, x + 300), atol=1e-10)
    assert_allclose(np.diff(columns(basis, x[:3]), 2), 0, atol=1e-4)


@pytest.mark.parametrize("second", [Curve.place(Z, 4), Cycle.place(2.0, 4)])
def test_a_tensor_product_along_its_first_axis(second):
    basis, (x, width) = Tensor((Curve.place(X, 5), second)), midpoints(5, 8)
    knots = second.centre + second.span * second.knots if second.straight else np.arange(4) / 2
    bends = bend(basis, np.meshgrid(x, knots), 0, 0)
    check(width * bends @ bends.T / 4, basis)
    assert basis.roughness.shape == (2, 20 - 1 - len(basis.straight))


def test_a_surface_over_the_whole_plane():
    basis, (t, width) = Surface.place([X, Z], 9), midpoints(-6, 6, 300)
    at = np.meshgrid(6.5 + np.sinh(t), 1 + np.sinh(t))
    area = np.outer(np.cosh(t), np.cosh(t)).ravel() * width**2
    parts = [bend(basis, at, a, b, 5e-3) for a in (0, 1) for b in (0, 1)]
    check(sum(part * area @ part.T for part in parts), basis, tolerance=0.02)
    at_points = columns(basis, X, Z)
    assert_allclose(at_points @ at_points.T / 40, np.eye(6), atol=1e-8)
