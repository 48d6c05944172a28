"""The solver, the profile and the root finders, on functions whose answers are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from poolreg.fitting._boundary import allow_for_bounds, boundary_profiles
from poolreg.fitting._profile import Maximum, Profile, profile_limits
from poolreg.fitting._regression import warm_start
from poolreg.fitting._solver import Point, invert, maximise
from poolreg.likelihood.prevalence._peaks import maxima_by_climbing, maxima_on_grid
from poolreg.likelihood.prevalence._roots import nearest_root, where_moved


def quadratic(seed, size):
    rng = np.random.default_rng(seed)
    root, top = rng.normal(size=(size + 2, size)), rng.normal(size=size)
    information = root.T @ root

    def objective(x):
        return Point(-(x - top) @ information @ (x - top) / 2, information @ (top - x), information)

    return objective, top, root


def poisson(counts):
    """Counts whose log means are the first parameter, and the sum of both."""
    columns = np.array([[1.0, 0], [1, 1]])

    def objective(x):
        means = np.exp(columns @ x)
        value = counts @ (columns @ x) - means.sum()
        return Point(value, (counts - means) @ columns, columns.T * means @ columns)

    return objective


def at_maximum(objective, start, lower=-np.inf, upper=np.inf):
    lower, upper = (np.broadcast_to(bound, len(start)) for bound in (lower, upper))
    return Maximum(objective, maximise(objective, np.array(start), lower, upper), lower, upper)


@pytest.mark.parametrize("size", [1, 4, 20])
@pytest.mark.parametrize("seed", range(5))
def test_a_quadratic_within_bounds(seed, size):
    objective, top, root = quadratic(seed, size)
    solution = maximise(objective, np.zeros(size), -0.5, 0.7)
    right = optimize.lsq_linear(root, root @ top, (-0.5, 0.7), method="bvls").x
    assert solution.status == "converged"
    assert_allclose(solution.parameters, right, atol=1e-9)
    assert (solution.free == ((right > -0.5 + 1e-9) & (right < 0.7 - 1e-9))).all()


@pytest.mark.parametrize("trusted", [False, True])
def test_held_parameters_keep_their_start(trusted):
    objective, top, root = quadratic(0, 5)
    start, held = np.arange(5.0), np.array([True, False, False, True, False])
    solution = maximise(objective, start, held=held, trust_last_step=trusted)
    right = np.linalg.lstsq(root[:, ~held], root @ top - root[:, held] @ start[held], rcond=None)[0]
    assert (solution.parameters[held] == start[held]).all() and (solution.free == ~held).all()
    assert_allclose(solution.parameters[~held], right)
    assert solution.point.value == pytest.approx(objective(solution.parameters).value)


def test_a_curved_valley():
    def objective(x):
        return Point(-optimize.rosen(x), -optimize.rosen_der(x), optimize.rosen_hess(x))

    assert_allclose(maximise(objective, np.array([-1.2, 1, -0.5])).parameters, 1, atol=1e-9)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-np.inf, 0)])
def test_a_saddle_is_left(bounds):
    def objective(x):
        a, b = x
        value = a**2 - a**4 - b**2
        return Point(value, np.array([2 * a - 4 * a**3, -2 * b]), np.diag([12 * a**2 - 2, 2]))

    solution = maximise(objective, np.zeros(2), *bounds)
    assert solution.status == "converged"
    assert_allclose(np.abs(solution.parameters), [0.5**0.5, 0], atol=1e-9)


def test_steps_out_of_reach_are_shortened():
    def objective(x):
        if x[0] <= 0:
            return Point.out_of_reach(1)
        return Point(np.log(x[0]) - 10 * x[0], 1 / x - 10, np.diag(1 / x**2))

    assert maximise(objective, np.array([3.0])).parameters == pytest.approx(0.1)
    assert maximise(objective, np.array([-1.0])).status == "failed"


def test_a_maximum_at_infinity_and_too_few_steps_are_told_apart():
    assert maximise(poisson(np.array([5, 0])), np.zeros(2)).status == "drifting"
    assert maximise(poisson(np.array([500, 3])), np.zeros(2), max_steps=2).status == "failed"


@pytest.mark.parametrize("size", [3, 20])
def test_the_inverse_in_any_units(size):
    root, units = quadratic(1, size)[2], np.geomspace(1e-3, 1e3, size)
    information, free = root.T @ root, np.arange(size) != 1
    covariance = invert(information * np.outer(units, units), free) * np.outer(units, units)
    assert_allclose(covariance[np.ix_(free, free)], np.linalg.inv(information[np.ix_(free, free)]))
    assert not covariance[1].any() and invert(np.ones((2, 2)), np.ones(2, bool))[0, 0] > 1e12


def test_a_warm_start_stops_at_the_first_sample_that_fails():
    objective, top, _ = quadratic(0, 3)

    def fit_sample(thinning, start, tolerance):
        return maximise(lambda x: objective(x - thinning), start, max_steps=50 * (thinning != 2))

    assert_allclose(warm_start(fit_sample, np.zeros(3), [(3, 0), (2, 0), (1, 0)]), top + 3)


def test_profile_limits_of_a_ratio_of_counts():
    """Given their total, the second count is binomial."""
    maximum, z = at_maximum(poisson(np.array([12, 3])), [0.0, 0]), 1.96

    def excess(log_ratio):
        at, best = (stats.binom.logpmf(3, 15, p) for p in (1 / (1 + np.exp(-log_ratio)), 0.2))
        return best - at - z**2 / 2

    estimate = np.log(3 / 12)
    right = [optimize.brentq(excess, estimate, end) - estimate for end in (-9, 9)]
    profile = Profile.of_parameter(maximum, 1)
    assert_allclose([profile.limit(side, 0.1, 50, 1e-9) for side in (-z, z)], right, rtol=1e-7)
    assert_allclose(profile_limits(maximum, np.array([[0, 3.0]]), z), [3 * np.array(right)], 2e-4)
    assert profile.limit(-z, 0.1, 0.5, 1e-9) == -np.inf


@pytest.mark.parametrize("aided", [False, True])
def test_the_profile_of_an_estimate_at_its_bound(aided):
    """Fifty results that are all right, beside a mean that follows the accuracy."""

    def objective(x):
        gap, accuracy = x[0] - 2 * x[1], x[1]
        score = np.array([-gap, 2 * gap + 50 / accuracy])
        information = np.array([[1, -2], [-2, 4 + 50 / accuracy**2]])
        return Point(50 * np.log(accuracy) - gap**2 / 2, score, information)

    maximum, aided = (
        at_maximum(objective, [0, 0.9], [-np.inf, 0.01], [np.inf, 1]),
        np.array([aided]),
    )
    profiles, right = boundary_profiles(maximum, aided), np.expm1(-(1.96**2) / 100)
    assert list(profiles) == [1] and profiles[1].distance(1.96) == pytest.approx(right, rel=5e-3)
    covariance = invert(maximum.solution.point.information, maximum.solution.free)
    added = allow_for_bounds(covariance, maximum.solution, profiles, aided) - covariance
    assert_allclose(added, aided * (right / 1.96) ** 2 * np.array([[4, 2], [2, 1]]), rtol=1e-2)


def test_roots_are_the_nearest_to_their_starts():
    start, wanted = np.array([0.1, 3.0, 7.0, 1.0]), np.array([True, True, True, False])
    assert_allclose(nearest_root(np.cos, start, wanted), [np.pi / 2, np.pi / 2, 2.5 * np.pi, 1])
    levels = np.array([-2, 0.3, 2])
    roots = nearest_root(lambda x: levels - np.tanh(x), np.zeros(3), np.ones(3, bool))
    assert_allclose(roots, [-np.inf, np.arctanh(0.3), np.inf])


def test_only_what_moved_is_evaluated_again():
    asked = []
    square = where_moved(lambda places, x: asked.append(list(places)) or x**2)
    square(np.array([1.0, 2, 3]))
    assert list(square(np.array([1.0, 5, 3]))) == [1, 25, 9] and asked == [[0, 1, 2], [1]]


def test_many_summits_at_once():
    tops = np.random.default_rng(0).uniform(-0.8, 0.8, (6, 2))

    def height(which, x):
        gap = x - tops[which]
        return which - np.cosh(gap[..., 0] + gap[..., 1] / 2) - gap[..., 1] ** 2

    heights, places = maxima_by_climbing(height, np.zeros((6, 2)), np.full(2, 1e-4))
    assert_allclose(heights, np.arange(6) - 1, atol=1e-8)
    assert_allclose(places, tops, atol=1e-5)
    grid = np.stack(np.meshgrid(*map(np.polynomial.chebyshev.chebpts1, (13, 9)), indexing="ij"), -1)
    assert_allclose(
        maxima_on_grid(np.array([height(k, grid) for k in range(6)])), heights, atol=1e-7
    )
