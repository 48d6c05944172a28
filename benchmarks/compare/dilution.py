"""The Fourier kernel against NumPy, and the whole data-driven fit."""

from functools import partial

import numpy as np

import poolreg as pr
from benchmarks.compare._timing import faster, in_units, seconds, unit
from benchmarks.suites.dilution import diluted, study


def with_numpy(negatives, positives, size, thresholds, cutoffs, scale):
    """The same integral, by the same rule with no more nodes, for evenly spaced cut-offs."""
    fastest = max(positives.max() - thresholds.min(), thresholds.max() - negatives.min())
    panels = int(np.ceil(cutoffs[0] * (fastest + 10 * scale) / 20))
    root, mass = np.polynomial.legendre.leggauss(16)
    half = cutoffs[0] / panels / 2
    u = (half * (2 * np.arange(panels * len(cutoffs))[:, None] + 1 + root)).reshape(
        len(cutoffs), -1
    )
    low, high = (np.exp(1j / size * u[..., None] * v).mean(axis=-1) for v in (negatives, positives))
    weight = (
        np.tile(mass * half, panels)
        / (np.pi * u)
        * np.exp(-((scale * u) ** 2) * (1 - 1 / size) / 2)
    )
    count = np.arange(size + 1)
    phi = weight[..., None] * low[..., None] ** (size - count) * high[..., None] ** count
    return 0.5 + (np.exp(-1j * thresholds[:, None] * u[:, None]) @ phi).imag.cumsum(axis=0)


def rows():
    frame, samples = study(1000)
    arguments = *samples, 10, np.linspace(0.1, 1, 50), np.linspace(70, 700, 10)
    ours = partial(pr.kernels.pool_exceedance, *arguments, scale=0.01)
    theirs = partial(with_numpy, *arguments, 0.01)
    np.testing.assert_allclose(ours(), theirs(), atol=1e-7)
    work = "Fourier kernel: pools of 10, 50 thresholds, 10 cut-offs"
    yield faster(work, seconds(ours), "NumPy", seconds(theirs))
    taken = seconds(lambda: pr.local_polynomial("~ x", diluted(frame, samples)))
    yield in_units("Dilution, the whole fit of 1,000 pools of 10", taken, unit("~ x", frame))
