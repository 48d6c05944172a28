"""The kernel engine: local polynomial moments, and the fits that they give."""

import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from poolreg._typing import Floats, Ints
from poolreg.kernels import _kernel
from poolreg.kernels._arrays import as_floats, as_indices
from poolreg.kernels._config import settings

KERNELS = ("gaussian", "epanechnikov")
_PEAKS = (1 / np.sqrt(2 * np.pi), 0.75)  # each kernel's density at 0


class KernelMoments(NamedTuple):
    """What `kernel_moments` returns. The last axis of each array runs over the points.

    Attributes
    ----------
    weight_sums : array (2 degree + 1, points)
        The sums of ``weight * K(u) * u**k``.
    response_sums : array (degree + 1, points), or (responses, degree + 1, points)
        The sums of ``weight * response * K(u) * u**k``.
    derivatives : array shaped as `response_sums`
        The local polynomial's value and its derivatives in x. NaN where the window holds too
        little data: where the fit might not be good to six digits, or would be less precise
        than a hundredth of an observation at the point.
    """

    weight_sums: Floats
    response_sums: Floats
    derivatives: Floats


def kernel_moments(
    x: ArrayLike,
    responses: ArrayLike,
    at: ArrayLike | None = None,
    *,
    bandwidth: float,
    degree: int = 1,
    kernel: str = "gaussian",
    weights: ArrayLike | None = None,
    pool: ArrayLike | None = None,
) -> KernelMoments:
    """Weighted local polynomial moments and fits, in time linear in observations plus points.

    Here ``u = (x - at) / bandwidth`` and K is a density. Contiguous float64 arrays are read in
    place. Nothing need be sorted, though sorted input is faster.

    Parameters
    ----------
    x : array (n,)
    responses : array (n,) or (responses, n)
    at : array (points,), optional
        The default is `x`.
    bandwidth : float
        The Gaussian's standard deviation, or half the width of the Epanechnikov window.
    degree : 0, 1, 2 or 3
    kernel : "gaussian" or "epanechnikov"
    weights : array (n,), optional
        None may be negative.
    pool : integer array (n,), optional
        Labels from 0 to n - 1, in place of `at`. The result at each observation then leaves out
        that observation's whole pool.

    Returns
    -------
    KernelMoments
        A named tuple of weight_sums, response_sums and derivatives.

    References
    ----------
    Fan and Gijbels, "Local Polynomial Modelling and Its Applications".

    Examples
    --------
    >>> from poolreg.kernels import kernel_moments
    >>> x = np.linspace(0, 1, 101)
    >>> kernel_moments(x, x**2, [0.5], bandwidth=0.1, degree=2).derivatives.round(6).ravel()
    array([0.25, 1.  , 2.  ])
    """
    if kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {KERNELS}, not {kernel!r}")
    if operator.index(degree) not in range(4):
        raise ValueError("degree must be 0, 1, 2 or 3")
    if pool is not None and at is not None:
        raise ValueError("give at or pool, not both: pools are left out at the observations")
    x, responses = as_floats(x, "x"), as_floats(responses, "responses")
    at = x if at is None else as_floats(at, "at")
    if x.ndim != 1 or at.ndim != 1:
        raise ValueError("x and at must be one-dimensional")
    weights = None if weights is None else as_floats(weights, "weights")
    if weights is not None and weights.min(initial=0) < 0:
        raise ValueError("weights cannot be negative")
    labels = None if pool is None else as_indices(pool, "pool")
    widths = np.array([float(bandwidth)])
    smoother = Smoother(x[None], widths, degree, kernel, weights, labels)
    fit = smoother.fit(np.atleast_2d(responses), at[None], labels)
    split = 2 * degree + 1  # the sums of weights come before those of responses
    shape = (*responses.shape[:-1], degree + 1, len(at))
    # The coefficient of u**k becomes the kth derivative in x when multiplied by k! / bandwidth**k.
    derivatives = fit.coefficients
    for order in range(1, degree + 1):
        derivatives[:, order:] *= order / bandwidth
    return KernelMoments(
        fit.sums[:split], fit.sums[split:].reshape(shape), derivatives.reshape(shape)
    )


def ascending(x: Floats) -> tuple[Ints, Floats]:
    """A stable argsort of finite values, and the values in that order; far faster than NumPy's."""
    return _kernel.ascending(x, settings())


class LocalFit(NamedTuple):
    """A local polynomial at each point, with NaN where the window holds too little data.

    Its terms are the powers of u = (x - point) / bandwidth or, with several covariates, 1 and the u
    of each.
    """

    sums: Floats  # (row, point)
    coefficients: Floats  # (response, term, point)
    inverse_row: Floats  # (term, point): the first row of the inverse of the local matrix


@dataclass(frozen=True)
class Smoother:
    """Local polynomials in one covariate, or of degree 0 or 1 in two or three."""

    x: Floats  # (covariate, observation)
    bandwidth: Floats  # by covariate
    degree: int
    kernel: str = "gaussian"
    weights: Floats | None = None
    pool: Ints | None = None
    typical_weight: float | None = None  # the default is the mean of those that are not zero

    def sums(self, responses: Floats, at: Floats, left_out: Ints | None = None) -> Floats:
        """The kernel sums at each point: rows for the local matrix, and then for each response.

        `left_out` gives, for each point, a pool whose observations do not count.
        """
        return self._sums(self.weights, responses, at, left_out, KERNELS.index(self.kernel))

    def fit(self, responses: Floats, at: Floats, left_out: Ints | None = None) -> LocalFit:
        sums = self.sums(responses, at, left_out)
        typical = self.typical_weight
        if typical is None and self.weights is not None:
            typical = float(self.weights.sum() / max(np.count_nonzero(self.weights), 1))
        # A window is judged thin against the weight of one typical observation at its centre.
        one_person = (typical or 1.0) * _PEAKS[KERNELS.index(self.kernel)] ** len(self.x)
        solved = _kernel.solve(
            sums, self._entries(), self._sizes(), len(responses), one_person, settings()
        )
        return LocalFit(sums, *solved)

    def variance_factor(self, fit: LocalFit, at: Floats) -> Floats:
        """A fitted value is a weighted sum of responses. This is the sum of the squared weights."""
        squares = None if self.weights is None else self.weights**2
        squared_kernel = KERNELS.index(self.kernel) + len(KERNELS)  # as the core numbers it
        sums = self._sums(squares, np.empty((0, self.x.shape[1])), at, None, squared_kernel)
        row = fit.inverse_row
        return np.asarray(np.einsum("ap,abp,bp->p", row, sums[self._entries()], row).clip(0))

    def _sums(
        self,
        weights: Floats | None,
        responses: Floats,
        at: Floats,
        left_out: Ints | None,
        kernel: int,
    ) -> Floats:
        sample = weights, responses, None if left_out is None else self.pool
        options = self.degree, kernel, settings()
        if len(self.x) == 1:
            return _kernel.moments(self.x[0], *sample, at[0], left_out, self.bandwidth[0], *options)
        return _kernel.surface_moments(self.x, *sample, at, left_out, self.bandwidth, *options)

    def _entries(self) -> Ints:
        """The row of the sums that holds each entry of the local matrix."""
        term = np.arange(1 + self.degree * len(self.x))
        if len(self.x) == 1:
            return np.add.outer(term, term)
        high, low = np.maximum.outer(term, term), np.minimum.outer(term, term)
        return np.asarray(high * (high + 1) // 2 + low)

    def _sizes(self) -> Floats:
        """How large each term's square can be, which is small if the bandwidth dwarfs the data."""
        if not self.degree or not self.x.size:
            return np.ones(1 + self.degree * len(self.x))
        with np.errstate(over="ignore"):
            span = np.minimum(np.ptp(self.x, axis=1) / self.bandwidth, 1)
        span[span == 0] = 1
        return np.append(1.0, span[:, None] ** (2 * np.arange(1, self.degree + 1)))
