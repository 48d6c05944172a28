"""Cubic splines: their basis, and the weighted natural smoothing spline."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from poolreg._typing import Floats
from poolreg.kernels import _spline
from poolreg.kernels._arrays import as_floats
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Band


def b_splines(sequence: Floats, x: Floats) -> Band:
    """The cubic B-splines at `x`.

    `sequence` has three extra knots at each end. Beyond the other knots, the splines continue as
    straight lines.
    """
    return Band(len(sequence) - 4, *_spline.basis(sequence, x, settings()))


class Spline(NamedTuple):
    """What `smoothing_spline_details` returns, in the order of the input."""

    values: Floats  #: The fitted curve.
    slopes: Floats  #: Its first derivative.
    variances: Floats  #: The Bayesian variance of each value, if y has variance 1 / weights.
    leverages: Floats  #: The diagonal of the smoother matrix.


def smoothing_spline(
    x: ArrayLike, y: ArrayLike, weights: ArrayLike | None, penalty: float
) -> Floats:
    """The fitted values that minimise Σ w (y − f(x))² + penalty ∫ f″², in the order of the input.

    Time and memory are O(n). Ties and near ties lose no accuracy.

    Parameters
    ----------
    x : (n,) array
        In any order.
    y : (n,) or (n, m) array
        Each column is smoothed.
    weights : (n,) array or None
        May be zero, but must be positive at two distinct x. None means ones.
    penalty : float
        0 interpolates, and infinity gives the least-squares line.

    Examples
    --------
    >>> from poolreg.kernels import smoothing_spline
    >>> smoothing_spline([0, 1, 2], [0, 3, 0], None, np.inf)
    array([1., 1., 1.])
    """
    return _smooth(x, y, weights, penalty, full=False)[0]


def smoothing_spline_details(
    x: ArrayLike, y: ArrayLike, weights: ArrayLike | None, penalty: float
) -> Spline:
    """As `smoothing_spline`, with more at each point.

    Returns
    -------
    Spline
        `values` and `slopes`, which give the whole spline by cubic Hermite interpolation;
        `variances`, the Bayesian variance of each value if y has variance 1 / weights; and
        `leverages`, the diagonal of the smoother matrix.

    Examples
    --------
    >>> from poolreg.kernels import smoothing_spline_details
    >>> smoothing_spline_details([0, 1, 2], [0, 3, 0], None, np.inf).leverages.round(3)
    array([0.833, 0.333, 0.833])
    """
    values, slopes, variances = _smooth(x, y, weights, penalty, full=True)
    leverages = variances * (1 if weights is None else as_floats(weights, "weights"))
    return Spline(values, slopes.reshape(values.shape), variances, leverages)


def _smooth(
    x: ArrayLike, y: ArrayLike, weights: ArrayLike | None, penalty: float, *, full: bool
) -> tuple[Floats, Floats, Floats]:
    response = as_floats(y, "y")
    values, slopes, variances = _spline.smooth(
        as_floats(x, "x"),
        response[:, None] if response.ndim == 1 else response,
        None if weights is None else as_floats(weights, "weights"),
        float(penalty),
        full,
        settings(),
    )
    return values.reshape(response.shape), slopes, variances
