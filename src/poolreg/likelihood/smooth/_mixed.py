"""What `gam` returns for a formula with random effects, which are terms with a ridge penalty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse

from poolreg._errors import quote, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._table import Frame, Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._clustered import ClusteredEstimates
from poolreg.fitting._estimates import variances
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._solver import invert
from poolreg.fitting.penalties._restricted import Smoothness, log_determinant
from poolreg.likelihood.smooth._fit import TITLE, GAMFit
from poolreg.results._cluster_fit import ClusterFit, Linearise
from poolreg.results._predictor import Panel
from poolreg.results._summary import Summary
from poolreg.terms._additive import with_effects
from poolreg.terms._random import RandomTerm

VAGUE = 0.75  # a variance of the clusters' effects, given the tests, that is too large
NONE = 1e-3  # effective degrees of freedom for each cluster, below which a spread is zero


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedGAMFit(GAMFit, ClusterFit):
    """What `gam` returns for random effects.

    The clusters' effects are the last coefficients, and their spreads the last parameters. `llf` is
    at the estimated effects, and the information criteria count their effective number.
    """

    _smoothness: Smoothness

    @classmethod
    def of(
        cls, fit: GAMFit, terms: Sequence[RandomTerm], smoothness: Smoothness, df: Floats
    ) -> "MixedGAMFit":
        """Adds the standard deviations. `df` is that of each linear term."""
        if fit.converged:
            fit = _levelled(
                fit, np.concatenate(_places(terms, len(fit._scaling.scale))), smoothness
            )
        count, plain, best = len(terms), fit._estimates, smoothness.restricted
        size, first = len(fit._parameters), len(plain.names)
        spread, variance = np.exp(-smoothness.logs[-count:] / 2), np.zeros((count, count))
        kept = np.array([fit._kept[own].mean() for own in _places(terms, len(fit._scaling.scale))])
        spread *= kept > NONE
        wild = np.zeros(count, bool)
        if best:
            variance = invert(best.solution.point.information, best.solution.free)[-count:, -count:]
            wild = smoothness.logs[-count:] <= best.lower[-count:]
        notes = _doubts(terms, wild, spread**2 * (1 - kept) > VAGUE)
        units = np.array([abs(term.basis.item()) for term in terms])
        none = {
            first + k: (np.arange(2.0), np.zeros(2)) for k in np.flatnonzero(spread == 0).tolist()
        }
        estimates = ClusteredEstimates.of(
            plain,
            df,
            names=plain.names.append(pd.Index([term.reported[0] for term in terms], dtype=object)),
            values=np.r_[plain.values, spread * units],
            jacobian=scipy.linalg.block_diag(plain.jacobian, np.diag(units)),
            working_covariance=scipy.linalg.block_diag(
                plain.working_covariance, variance * np.outer(spread, spread) / 4
            ),
            proportion=np.r_[plain.proportion, np.zeros(count, bool)],
            boundary=dict(plain.boundary) | none,
            spread=np.arange(first + count) >= first,
        )
        changes = {
            "converged": fit.converged and not wild.any(),
            "_estimates": estimates,
            "_surface": fit._surface and replace(fit._surface, idle=list(estimates.names[first:])),
            "_parameters": np.r_[fit._parameters, spread],
            "_terms": tuple(terms),
            "_notes": (*fit._notes, *notes),
        }
        spans = tuple(slice(k, k + 1) for k in range(size, size + count))
        return cls(**vars(fit) | changes, _spans=spans, _smoothness=smoothness)

    def _for_prediction(self) -> Self:
        light = self._smoothness._replace(restricted=None)
        return replace(super()._for_prediction(), _smoothness=light)

    def summary(self, alpha: float = 0.05) -> Summary:
        linear = self._estimates.table(alpha).iloc[: -len(self._terms)]
        return self._summary(TITLE, self._tables(linear), alpha)

    def predict_interval(
        self, newdata: Frame | None = None, alpha: float = 0.05, *, clusters: str = "known"
    ) -> pd.DataFrame:
        """`predict` with pointwise limits. They allow for a known cluster's uncertain effect."""
        if clusters == "average":
            return super().predict_interval(newdata, alpha, clusters=clusters)
        return self._with_limits(
            lambda fit, level: ClusterFit.predict_interval(fit, newdata, level, clusters=clusters),
            alpha,
        )

    _predictor, _means = ClusterFit._predictor, ClusterFit._means

    def _panels(self) -> list[Panel]:
        return super()._panels() + self._caterpillars()

    def _with(self, table: Table, known: bool) -> tuple[Matrix, Floats, Floats | float]:
        none = [np.full(len(table), -1)] * len(self._terms)
        codes = self._known_codes(table) if known else none
        widen = partial(with_effects, terms=self._terms, codes=codes, table=table)
        return self._evaluate(table, widen)

    def _given(self, table: Table, codes: list[Ints]) -> tuple[Floats, Linearise]:
        widen = partial(with_effects, terms=self._terms, codes=codes, table=table)
        matrix, eta, _ = self._evaluate(table, widen)

        def linearise(weights: scipy.sparse.csr_array) -> tuple[Floats, Floats]:
            fixed = matrix.sums(weights)
            gradient = np.pad(fixed, [(0, 0), (0, len(self._parameters) - fixed.shape[1])])
            return gradient, np.zeros(len(gradient))

        return eta, linearise

    def _fixed(self, table: Table) -> tuple[Floats, Matrix]:
        matrix, eta, _ = self._with(table, known=False)
        return eta, matrix

    def _conditional(
        self, table: Table, known: bool, variance: bool = False
    ) -> tuple[Floats, Floats]:
        (matrix, eta, extra), covariance = (
            self._with(table, known),
            self._estimates.working_covariance,
        )
        return eta, matrix.variances(covariance) + extra if variance else np.empty(0)

    @one_blas_thread()
    def _sd_limits(self, z: float) -> Floats:
        last = range(len(self._smoothness.logs))[-len(self._terms) :]
        logs = np.array([[self._smoothness.limit(j, side) for side in (z, -z)] for j in last])
        return np.asarray(np.exp(-logs / 2) * [[abs(term.basis.item())] for term in self._terms])

    def _cluster_effects(self, k: int, weights: Floats) -> tuple[Floats, Floats]:
        assert self._checked
        places, covariance = _places(self._terms, len(self._scaling.scale)), self._checked[1]
        # As in `glm`, the variances take the other coefficients as known.
        own, before = places[k], slice(places[0][0])
        across = covariance[own, before]
        explained = variances(
            across, invert(covariance[before, before], np.ones(before.stop, bool))
        )
        left = (np.diagonal(covariance)[own] - explained).clip(0)
        return weights[0] * self._parameters[own], weights[0] ** 2 * left


def _doubts(terms: Sequence[RandomTerm], wild: Bools, vague: Bools) -> list[str]:
    """The warnings issued."""
    found = []
    for term, runs_off, little in zip(terms, wild, vague, strict=True):
        if runs_off:
            found.append(
                f"The standard deviation of {quote(term.label)} runs off: its clusters are nearly "
                "all or nothing. The estimates mean nothing. Use larger clusters, or cluster= and "
                "no random effect."
            )
        elif little:
            found.append(
                f"The clusters of {quote(term.label)} differ much and each shows little, so "
                "Laplace's approximation is poor: their standard deviation and the average risk "
                "may be too low. Compare with .sample(), or with pr.glm and a curve such as "
                "bs(x, df=5), which integrates one random intercept exactly."
            )
    return [warn(message) for message in found]


def _places(terms: Sequence[RandomTerm], n_coefficients: int) -> list[Ints]:
    counts = [len(term.clusters) for term in terms]
    return np.split(np.arange(n_coefficients - sum(counts), n_coefficients), np.cumsum(counts)[:-1])


def _levelled(fit: GAMFit, effects: Ints, smoothness: Smoothness) -> GAMFit:
    """With the level of the risk that integrating over the effects would give.

    At their joint mode it is too high where clusters have few positives. Laplace's approximation
    adds half a log determinant, and this is a Newton step on that, in the level alone.
    """
    assert fit._checked and fit._surface
    (model, covariance), at, estimates = fit._checked, fit._parameters, fit._estimates
    diagonal = np.exp(smoothness.logs) @ model.roughness
    here = model.likelihood(at)
    level = np.where(np.isinf(model.upper), here.information[0], 0)
    level[effects] = 0
    along = covariance @ level / np.sqrt(level @ covariance @ level)  # one standard error
    among = np.isin(np.arange(len(at)), effects)
    there = model.likelihood((at + 1e-3 * along).clip(model.lower, model.upper))
    slope = (
        log_determinant(there, diagonal, among) - log_determinant(here, diagonal, among)
    ) / 2e-3
    moved = (at - slope * along).clip(model.lower, model.upper)
    if not np.isfinite(slope) or not (point := model.likelihood(moved)).usable:
        return fit
    estimates = replace(estimates, values=estimates.values + estimates.jacobian @ (moved - at))
    maximum = fit._surface.maximum
    maximum = maximum._replace(solution=maximum.solution._replace(parameters=moved))
    surface = replace(fit._surface, maximum=maximum, estimates=estimates)
    return replace(fit, llf=point.value, _parameters=moved, _estimates=estimates, _surface=surface)
