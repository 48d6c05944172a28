"""The log posterior, in coordinates that have no bounds and are about standard normal.

They are: the coefficients, the logits of any accuracy, the log standard deviation of each penalty,
the entries of each random term's triangle (with logs on its diagonal), and its effects. Unpenalised
coefficients are whitened. Penalised ones and effects are non-centred: they are in units of their
prior's standard deviation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.data._accuracy import CEILING
from poolreg.fitting._densities import Density
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import Regression
from poolreg.fitting._solver import Effort, Point, invert, maximise
from poolreg.fitting.priors._weak import EFFECT_SD
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Band
from poolreg.terms._random import RandomTerm

ROUGH_MODE: Effort = {"tolerance": 1e-3, "max_steps": 60}  # it only centres the coordinates
MAX_VARIANCE = 100  # that whitening allows for, since a flat direction has a huge one at the mode
HIGHEST_START = 0.998  # of an accuracy, whose mode may be at 1, where its logit is infinite
MAX_LOG_SD, MAX_LOGIT = 300, 500  # keep exponentials finite when a trajectory flies off


class Drawn(NamedTuple):
    """Working parameters, with a row for each draw."""

    coefficients: Floats
    accuracy: Floats
    scales: Floats  # by penalty: the root mean square of what its term adds to the predictor
    roots: Floats  # the random terms' parameters
    effects: Floats


class Gradient:
    """A regression's value and gradient, at little more than the cost of the core's pass.

    `bands` are further columns, whose coefficients are random effects.
    """

    def __init__(self, regression: Regression, bands: Sequence[Band] = ()) -> None:
        self._regression = regression
        self._matrix = regression.design.matrix
        self._with_effects = Matrix(self._matrix.dense, [*self._matrix.bands, *bands])
        self._n_stored = self._matrix.n_stored
        self._settings = settings()

    def __call__(
        self, parameters: Floats, effects: Floats | None = None
    ) -> tuple[float, Floats, Floats]:
        """The value, and its gradients in the parameters and in the effects."""
        regression = self._regression
        count = regression.n_coefficients
        stored = self._matrix.to_stored(parameters[:count])
        if effects is not None:
            stored = np.concatenate([stored, effects])
        value, by_stored, by_accuracy = regression.core.gradient(
            self._with_effects, stored, parameters[count:], regression.design.offset, self._settings
        )
        score = self._matrix.rows_from_stored(by_stored[: self._n_stored])
        if len(by_accuracy):
            score = np.concatenate([score, by_accuracy])
        if regression.prior:
            value += regression.prior.add(score, None, parameters)
        return value, score, by_stored[self._n_stored :]


class _Term:
    """One random term's effects: its triangle times standard normals."""

    def __init__(self, term: RandomTerm, priors: Sequence[Density | None], root: int, u: int):
        self._priors = priors
        count = len(term.names)
        self.shape = (count, len(term.clusters))
        self.entries = np.tril_indices(count)
        self.root = slice(root, root + term.n_parameters)  # the triangle's coordinates
        self.u = slice(u, u + count * len(term.clusters))  # those of the standard normals
        self.logged = self.entries[0] == self.entries[1]
        # The logs' Jacobian, and Bartlett's powers: with these, normal entries give a Wishart
        # covariance, whatever the order of the columns.
        self._powers = self.logged * (count - self.entries[0])

    def triangle(self, x: Floats) -> Floats:
        """The triangle's entries, for one point or for rows of them."""
        return np.where(self.logged, np.exp(x[..., self.root]), x[..., self.root])

    def effects(self, x: Floats) -> Floats:
        if self.shape[0] == 1:
            return np.exp(x[..., self.root]) * x[..., self.u]
        triangle = np.zeros((*x.shape[:-1], self.shape[0], self.shape[0]))
        triangle[..., self.entries[0], self.entries[1]] = self.triangle(x)
        effects = triangle @ x[..., self.u].reshape(*x.shape[:-1], *self.shape)
        return np.asarray(effects.reshape(*x.shape[:-1], -1))

    def fill_gradient(self, x: Floats, score: Floats, gradient: Floats) -> float:
        """Fills in its part of the gradient from the effects' score, and returns its log prior."""
        u = x[self.u]
        if self.shape[0] == 1:  # the same in scalars, which take a tenth of the time
            log = float(x[self.root.start])
            density = self._priors[0]
            sd = math.exp(min(log, MAX_LOG_SD))
            value, slope, _ = density(sd) if density else (0.0, 0.0, 0.0)
            gradient[self.u] = sd * score - u
            gradient[self.root] = (score @ u + slope) * sd + 1
            return value + log - float(u @ u) / 2
        entries = self.triangle(x)
        triangle = np.zeros([self.shape[0]] * 2)
        triangle[self.entries] = entries
        score = score.reshape(self.shape)
        gradient[self.u] = (triangle.T @ score).ravel() - u
        slopes = (score @ u.reshape(self.shape).T)[self.entries]
        total = float(self._powers @ x[self.root] - u @ u / 2)
        for k, density in enumerate(self._priors):
            if density:
                value, slope, _ = density(float(entries[k]))
                total += value
                slopes[k] += slope
        gradient[self.root] = np.where(self.logged, slopes * entries, slopes) + self._powers
        return total


class Posterior:
    """The log posterior and its gradient, as the sampler takes them.

    `regression` carries the prior. `bands` are the columns of the random `terms`.
    """

    def __init__(
        self, regression: Regression, terms: Sequence[RandomTerm] = (), bands: Sequence[Band] = ()
    ) -> None:
        assert regression.prior
        self._gradient = Gradient(regression, bands)
        design = regression.design
        count, fixed = regression.n_coefficients, len(regression.lower)
        self._accuracy = slice(count, fixed)
        self._scales = slice(fixed, fixed + len(design.roughness))
        self._penalised = np.flatnonzero(design.roughness.any(axis=0))
        unpenalised = np.setdiff1d(np.arange(count), self._penalised)
        self._unpenalised = unpenalised if len(self._penalised) else slice(count)
        self._roughness = _per_unit_variance(regression)[:, self._penalised]
        self._centre, self._whitening = self._find_centre(regression)
        self._terms = []
        root = self._scales.stop
        self.size = root + sum(term.n_parameters for term in terms)
        for term in terms:
            places = range(root - self._scales.stop, root - self._scales.stop + term.n_parameters)
            priors = [regression.prior.spreads.get(place) for place in places]
            self._terms.append(_Term(term, priors, root, self.size))
            root, self.size = self._terms[-1].root.stop, self._terms[-1].u.stop
        self.hierarchical = self.size > fixed

    def _find_centre(self, regression: Regression) -> tuple[Floats, Floats]:
        """The mode, with moderate penalties and no random effects, and its covariance's root."""
        ridge = np.zeros(len(regression.lower))
        ridge[self._penalised] = self._roughness.sum(axis=0)

        def objective(at: Floats) -> Point:
            penalty = Point(float(ridge @ at**2) / 2, ridge * at, -np.diag(ridge))
            return regression(at).plus(penalty, -1)

        bounds = regression.lower, regression.upper
        mode = maximise(objective, regression.start(), *bounds, **ROUGH_MODE)
        if not mode.point.usable:
            raise DataError("The results have probability zero where sampling would start.")
        covariance = invert(mode.point.information, np.isinf(regression.upper))
        values, vectors = np.linalg.eigh(covariance[self._unpenalised][:, self._unpenalised])
        # The symmetric root stays near the axes, along which a level without positives is skewed.
        return mode.parameters, (vectors * np.sqrt(values.clip(0, MAX_VARIANCE))) @ vectors.T

    def start(self, seed: int) -> Floats:
        """Chains start apart, so that R-hat can tell whether they meet."""
        x = np.random.default_rng(seed).uniform(-1, 1, self.size)
        x[self._accuracy] += special.logit(self._centre[self._accuracy].clip(max=HIGHEST_START))
        x[self._accuracy.stop :] /= 2
        x[self._penalised] /= 2
        x[self._scales] -= 1
        return x

    def _spreads(self, x: Floats) -> tuple[Floats, Floats]:
        """Each penalty's multiple, and each penalised coefficient's prior standard deviation."""
        multiples = np.exp(-2 * x[..., self._scales])
        return multiples, (multiples @ self._roughness) ** -0.5

    def _parameters(self, x: Floats) -> Floats:
        """The regression's parameters, for one point or for rows of them."""
        if len(self._whitening) == len(self._centre):
            return np.asarray(self._centre + x[..., : len(self._centre)] @ self._whitening)
        parameters = np.empty((*x.shape[:-1], len(self._centre)))
        unpenalised = self._unpenalised
        parameters[..., unpenalised] = (
            self._centre[unpenalised] + x[..., unpenalised] @ self._whitening
        )
        if self._accuracy.stop > self._accuracy.start:
            parameters[..., self._accuracy] = CEILING * special.expit(x[..., self._accuracy])
        if len(self._penalised):
            parameters[..., self._penalised] = x[..., self._penalised] * self._spreads(x)[1]
        return parameters

    @np.errstate(all="ignore")  # a trajectory may fly off; the sampler then counts a divergence
    def __call__(self, x: Floats) -> tuple[float, Floats]:
        parameters = self._parameters(x)
        effects = None
        if self._terms:
            effects = np.concatenate([term.effects(x) for term in self._terms])
        logits = x[self._accuracy].tolist()
        if not all(abs(logit) < MAX_LOGIT for logit in logits):
            return -math.inf, np.zeros(self.size)
        value, score, by_effect = self._gradient(parameters, effects)
        if len(self._whitening) == self.size:
            return value, self._whitening @ score
        gradient = np.empty(self.size)
        gradient[self._unpenalised] = self._whitening @ score[self._unpenalised]
        # The prior is flat in the accuracy, and so not in its logit.
        for k, logit in enumerate(logits, self._accuracy.start):
            right, wrong = 1 / (1 + math.exp(-logit)), 1 / (1 + math.exp(logit))
            value += math.log(right * wrong)
            gradient[k] = CEILING * score[k] * right * wrong + wrong - right
        if len(self._penalised):
            u = x[self._penalised]
            multiples, spreads = self._spreads(x)
            by_u = score[self._penalised] * spreads
            squares = 1 / multiples / EFFECT_SD**2  # of the scales, in units of their prior's
            value += float(x[self._scales].sum() - (u @ u + squares.sum()) / 2)
            gradient[self._penalised] = by_u - u
            gradient[self._scales] = (
                multiples * (self._roughness @ (by_u * u * spreads**2)) + 1 - squares
            )
        for term in self._terms:
            first = term.u.start - self._terms[0].u.start
            value += term.fill_gradient(
                x, by_effect[first : first + math.prod(term.shape)], gradient
            )
        return value, gradient

    def drawn(self, x: Floats) -> Drawn:
        """The working parameters, from rows of coordinates."""
        parameters = self._parameters(x)
        none = x[:, :0]  # gives the stacks their rows when there is no term
        return Drawn(
            parameters[:, : self._accuracy.start],
            parameters[:, self._accuracy],
            np.exp(x[:, self._scales]),
            np.hstack([none, *(term.triangle(x) for term in self._terms)]),
            np.hstack([none, *(term.effects(x) for term in self._terms)]),
        )


def _per_unit_variance(regression: Regression) -> Floats:
    """The penalties, scaled so that each alone would give its term a mean square of 1."""
    roughness = regression.design.roughness
    if not len(roughness):
        return roughness
    squares = np.diagonal(regression.design.matrix.products(regression.shares())[1])
    variances = (squares / np.where(roughness > 0, roughness, np.inf)).sum(axis=1)
    return np.asarray(roughness * variances[:, None])
