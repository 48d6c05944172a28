import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from poolreg.kernels import pool_exceedance
from tests.oracles.fourier import exceedance

RNG = np.random.default_rng(0)
NEGATIVES, POSITIVES = RNG.normal(0.1, 0.02, 53), RNG.lognormal(0, 0.5, 38)
ERRORS = {
    "normal": lambda u: np.exp(-((0.01 * u) ** 2) / 2),
    "laplace": lambda u: 1 / (1 + (0.01 * u) ** 2),
    "skewed": lambda u: 1 / (1 - 0.01j * u),
}


@pytest.mark.parametrize("name", ERRORS)
@pytest.mark.parametrize("size", [1, 2, 10, 100])
def test_against_adaptive_quadrature(simd, name, size):
    thresholds, cutoffs = [0.11, 0.6], [300, 7.0]
    error = ERRORS[name] if name == "skewed" else name
    found = pool_exceedance(
        NEGATIVES, POSITIVES, size, thresholds, cutoffs, error=error, scale=0.01
    )
    exact = [
        [exceedance(NEGATIVES, POSITIVES, size, t, cutoff, ERRORS[name]) for t in thresholds]
        for cutoff in cutoffs
    ]
    assert_allclose(found, exact, rtol=0, atol=1e-7)


def test_a_normal_error_needs_no_cutoff(simd):
    """Then it is the chance that resampled readings, plus a smaller error, exceed the threshold."""
    pairs = [(NEGATIVES, NEGATIVES), (NEGATIVES, POSITIVES), (POSITIVES, POSITIVES)]
    for threshold in 0.1, 0.5, 1.2, 40:
        exact = [
            special.ndtr((np.add.outer(*pair) / 2 - threshold) / (0.01 * 0.5**0.5)).mean()
            for pair in pairs
        ]
        found = pool_exceedance(NEGATIVES, POSITIVES, 2, [threshold], [np.inf], scale=0.01)
        assert_allclose(found[0, 0], exact, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-150), (0, 1e150), (1e6, 1)])
def test_units_do_not_matter(shift, unit):
    def table(shift, unit):
        low, high, thresholds = (shift + unit * v for v in (NEGATIVES, POSITIVES, np.r_[0.1, 0.2]))
        return pool_exceedance(
            low, high, 15, thresholds, [400 / unit], error="laplace", scale=0.01 * unit
        )

    assert_allclose(table(shift, unit), table(0, 1), atol=1e-7)


def test_threads_do_not_change_a_bit(monkeypatch):
    found = []
    for threads in "13":
        monkeypatch.setenv("POOLREG_NUM_THREADS", threads)
        found.append(pool_exceedance(NEGATIVES, POSITIVES, 9, [0.2], [90, 3000], scale=0.001))
    assert_array_equal(*found)
