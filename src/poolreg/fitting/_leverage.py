"""How closely a fit follows each cluster, and what that does to sandwich errors.

A fit follows a cluster that carries much of the information on some term, so the cluster's score
is too small. With three exposed sites among forty, a 5% test would reject 20% of the time.

References
----------
Bell and McCaffrey, "Bias reduction in standard errors for linear regression with multi-stage
samples".
Tipton and Pustejovsky, "Small-sample adjustments for tests of moderators and model fit using robust
variance estimation in meta-regression".
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from poolreg._typing import Floats, Ints
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._solver import invert

# Leverages add up to the number of coefficients, so few clusters can have more than this. Below it,
# the correction would change a variance by less than 0.2%.
SLIGHT = 0.002
FOLLOWED = 1 - 1e-7  # a leverage at which the fit follows the cluster wholly
AT_ONCE = 2**22  # rows times directions, which bounds memory
ROUNDING = 1e-15  # the least eigenvalue of a correlation matrix that has any digits
TINY = 1e-300  # stands for a zero that is divided by


@dataclass(frozen=True)
class Leverage:
    """Each cluster's share of the information, as directions and the leverage along each.

    The directions are orthonormal within a cluster, in coordinates where all the information is the
    identity. They are sorted by cluster, and those of slight leverage are left out.
    """

    whiten: Floats  # (coefficient, coordinate): takes a score or a gradient to those coordinates
    directions: Floats  # (direction, coordinate)
    leverages: Floats
    cluster: Ints  # of each direction
    n_clusters: int

    @classmethod
    def of(cls, matrix: Matrix, weights: Floats, codes: Ints, outside: Floats) -> "Leverage":
        """`weights` are the rows' information, and `outside` that of any prior or penalty."""
        information = matrix.products(weights)[1] + outside
        covariance = invert(information, np.ones(len(information), bool))
        scale = np.sqrt(np.diagonal(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        whiten = scale[:, None] * vectors * np.sqrt(values.clip(ROUNDING))

        totals = np.bincount(codes, weights * matrix.variances(covariance))
        order, ends = np.argsort(codes, kind="stable"), np.cumsum([0, *np.bincount(codes)])
        stored, to_coordinates = matrix.stored(), matrix.to_stored(whiten)
        spectra = [(np.empty((0, len(whiten))), np.empty(0), np.empty(0, np.int64))]
        for cluster in np.flatnonzero(totals > SLIGHT):
            rows = order[ends[cluster] : ends[cluster + 1]]
            leverages, directions = _spectrum(
                np.sqrt(weights[rows, None]) * (stored[rows] @ to_coordinates)
            )
            kept = leverages > SLIGHT
            spectra.append((directions[kept], leverages[kept], np.full(kept.sum(), cluster)))
        directions, leverages, clusters = map(np.concatenate, zip(*spectra, strict=True))
        return cls(whiten, directions, leverages.clip(max=FOLLOWED), clusters, len(totals))

    def _by_cluster(self, by_direction: Floats) -> Floats:
        """Sums over the first axis."""
        places = np.arange(len(self.cluster) + 1)
        entries = np.ones(len(self.cluster)), self.cluster, places
        adding = scipy.sparse.csc_array(entries, (self.cluster.max(initial=0) + 1, len(places) - 1))
        return np.asarray(adding @ by_direction)

    def corrected(self, scores: Floats) -> Floats:
        """The clusters' scores, by row, as large as they would be at the true coefficients."""
        along = np.einsum("dk,dk->d", (scores @ self.whiten)[self.cluster], self.directions)
        gain = np.where(self.leverages < FOLLOWED, 1 / np.sqrt(1 - self.leverages) - 1, 0)
        added = self._by_cluster((gain * along)[:, None] * self.directions)
        added = np.pad(added, [(0, len(scores) - len(added)), (0, 0)])
        return np.asarray(scores + np.linalg.solve(self.whiten.T, added.T).T)

    def degrees_of_freedom(self, gradient: Floats) -> Floats:
        """Satterthwaite's, for the function of the coefficients that each row differentiates."""
        return self._satterthwaite(gradient[:, : len(self.whiten)] @ self.whiten)

    def of_rows(self, matrix: Matrix) -> Floats:
        """The same for the linear predictor of each row."""
        stored, to_coordinates = matrix.stored(), matrix.to_stored(self.whiten)
        step = max(AT_ONCE // max(*self.directions.shape), 1)
        parts = (stored[k : k + step] @ to_coordinates for k in range(0, stored.shape[0], step))
        return np.concatenate([np.empty(0), *map(self._satterthwaite, parts)])

    def _satterthwaite(self, coordinates: Floats) -> Floats:
        """1 over the sum of the clusters' squared shares of the variance, and of their overlaps.

        The overlaps come from the fit that the clusters' residuals have in common, and to add them
        up would take every pair of clusters. The lesser of two short cuts is used: one is exact for
        groups of equal clusters, and the other for one group of any. The result errs a little low.
        """
        unit = coordinates / np.abs(coordinates).max(axis=1, keepdims=True, initial=TINY)
        unit /= np.linalg.norm(unit, axis=1, keepdims=True).clip(TINY)
        parts = (self.directions @ unit.T) ** 2 * self.leverages[:, None]
        shares = self._by_cluster(parts)
        gains = self._by_cluster(parts * (self.leverages / (1 - self.leverages))[:, None])
        if_equal = (shares * gains).sum(axis=0)
        if_one_group = gains.sum(axis=0) ** 2 - (gains**2).sum(axis=0)
        spread = (shares**2).sum(axis=0) + np.minimum(if_equal, if_one_group)
        return np.asarray((1 / spread.clip(1 / (self.n_clusters - 1))).clip(1))

    def joint_degrees_of_freedom(self, gradient: Floats) -> float:
        """Those of the Wishart distribution nearest to the covariance of several functions."""
        if len(gradient) == 1:
            return float(self.degrees_of_freedom(gradient)[0])
        coordinates = gradient[:, : len(self.whiten)] @ self.whiten
        coordinates /= np.abs(coordinates).max(axis=1, keepdims=True, initial=TINY)
        loadings = self.directions @ np.linalg.qr(coordinates.T)[0]
        spread = 0.0
        for of_cluster in np.split(
            np.arange(len(loadings)), np.flatnonzero(np.diff(self.cluster)) + 1
        ):
            shares, leverages = loadings[of_cluster], self.leverages[of_cluster]
            overlap = shares @ shares.T
            inflated, lengths = leverages / (1 - leverages), np.diagonal(overlap)
            spread += leverages @ overlap**2 @ inflated + leverages @ lengths * (inflated @ lengths)
        count = len(gradient)
        return float(np.clip(count * (count + 1) / max(spread, TINY), 1, self.n_clusters - 1))


def _spectrum(rows: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of rows'rows, and its eigenvectors as rows, by way of the shorter side."""
    if len(rows) < rows.shape[1]:
        _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
        return singular**2, vectors
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return values, vectors.T
