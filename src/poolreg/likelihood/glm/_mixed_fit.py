"""What `glm` returns for a formula with random effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np
import scipy.sparse
from scipy import special, stats

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.data._pooled import records_of
from poolreg.data._table import Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._estimates import ChiSquareTest
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import Regression, posterior
from poolreg.fitting.random._effects import Effects
from poolreg.fitting.random._laplace import Laplace
from poolreg.fitting.random._marginal import Marginal
from poolreg.fitting.random._quadrature import Quadrature
from poolreg.fitting.sampling._posterior import Drawn
from poolreg.kernels._engine import Band
from poolreg.likelihood.glm._components import component_limits
from poolreg.results._cluster_fit import ClusterFit, Linearise
from poolreg.results._first_pools import Fitted
from poolreg.results._fit import LikelihoodFit, check_same_tests
from poolreg.results._sampled_fit import shifted
from poolreg.results._summary import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(ClusterFit):
    """What `glm` returns for random effects. Its plots and its bootstrap average over clusters."""

    _found: Marginal
    _effects: Effects

    def _for_prediction(self) -> Self:
        return replace(super()._for_prediction(), _found=None, _effects=None)  # type: ignore[arg-type]

    def _sd_limits(self, z: float) -> Floats:
        return component_limits(self._found, z)

    def _cluster_effects(self, k: int, weights: Floats) -> tuple[Floats, Floats]:
        joint, count = self._found.joint, len(self._terms[k].clusters)
        every = scipy.sparse.identity(joint.size, format="csr")
        own = every[joint.starts[k] : joint.starts[k] + len(weights) * count]
        mix = scipy.sparse.kron(weights[None], scipy.sparse.identity(count))
        rows = scipy.sparse.csr_array(mix @ own)
        return np.asarray(rows @ self._effects.values), self._effects.variances(rows)

    def summary(self, alpha: float = 0.05) -> Summary:
        count = len(self._found.joint.fixed)
        tables = {"Coefficients": self._estimates.table(alpha).iloc[:count]}
        return self._summary("Pooled-testing mixed model", tables, alpha)

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"method": self._found.integral.name}

    def _fixed(self, table: Table) -> tuple[Floats, Matrix]:
        coefficients = self._parameters[: self._spans[0].start]
        return self._scaling.predictor(self._formula.encode(table), coefficients)

    def _effect_rows(self, table: Table) -> scipy.sparse.csr_array:
        return self._effects.rows(table, self._known_codes(table))

    def _conditional(
        self, table: Table, known: bool, variance: bool = False
    ) -> tuple[Floats, Floats]:
        (eta, matrix), covariance = self._fixed(table), self._estimates.working_covariance
        total = matrix.variances(covariance) if variance else np.empty(0)
        if not known:
            return eta, total
        rows = self._effect_rows(table)
        if variance:
            total = self._joint_variances(matrix, total, 1.0, rows @ self._effects.drift)
            total += self._effects.variances(rows)
        return eta + rows @ self._effects.values, total

    def _given(self, table: Table, codes: list[Ints]) -> tuple[Floats, Linearise]:
        (eta, matrix), rows = self._fixed(table), self._effects.rows(table, codes)

        def linearise(weights: scipy.sparse.csr_array) -> tuple[Floats, Floats]:
            by_effect, fixed = scipy.sparse.csr_array(weights @ rows), matrix.sums(weights)
            gradient = by_effect @ self._effects.drift
            gradient[:, : fixed.shape[1]] += fixed
            if not by_effect.count_nonzero():
                return gradient, np.zeros(len(gradient))
            return gradient, self._effects.variances(by_effect)

        return eta + rows @ self._effects.values, linearise

    def _to_sample(self) -> tuple[Regression, Sequence[Band], Sequence[str]]:
        return self._found.joint.regression, self._found.joint.bands, ()

    def _drawn_predictor(self, drawn: Drawn, table: Table, known: bool) -> Floats:
        steps = drawn.coefficients - self._parameters[: self._spans[0].start]
        eta = shifted(*self._fixed(table), steps)
        return eta + (self._effect_rows(table) @ drawn.effects.T).T if known else eta

    def _posterior(self) -> Floats:
        integral, table = self._found.integral, records_of(self.data).table
        if not isinstance(integral, Quadrature):
            return super()._posterior()
        eta, (codes,) = self._fixed(table)[0], self._codes(table)
        sd, accuracy = self._parameters[self._spans[0]], self._parameters[self._spans[0].stop :]
        parts = (
            weights[codes] * posterior(self.data, self.link, eta + sd * nodes[codes], accuracy)
            for nodes, weights in zip(*integral.posterior(self._parameters), strict=True)
        )
        return np.asarray(sum(parts))

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """The likelihood-ratio test of a smaller model, which may lack random effects.

        A variance of zero is on a boundary, so the p-value is from a mixture of chi-squares.
        """
        check_same_tests(self, smaller)
        extra, llf = sum(len(term.names) for term in self._terms), smaller.llf
        if isinstance(smaller, MixedFit):
            extra -= sum(len(term.names) for term in smaller._terms)
            joint, integral = smaller._found[:2]
            if isinstance(integral, Quadrature) and not isinstance(
                self._found.integral, Quadrature
            ):
                with one_blas_thread():  # like is compared with like
                    llf = (
                        Laplace(joint)
                        .solve(smaller._parameters, joint.lower, joint.upper)[0]
                        .point.value
                    )
        level = 0 < llf - self.llf < 1e-3  # within the error of an integral
        statistic, _, df = super().lr_test(replace(smaller, llf=self.llf if level else llf))
        extra = min(extra, int(df))
        free = df - np.arange(extra + 1)
        tails = np.where(free > 0, special.chdtrc(free.clip(1), statistic), 0)
        pvalue = float(stats.binom.pmf(np.arange(extra + 1), extra, 0.5) @ tails)
        return ChiSquareTest(statistic, pvalue if statistic > 1e-4 else 1.0, df)

    def select(self, criterion: str = "bic") -> NoReturn:
        """Not offered with random effects."""
        raise DataError("select takes no random effects. Compare models with lr_test instead.")

    def _fitted(self) -> Fitted:
        joint, table = self._found.joint, records_of(self.data).table
        regression, covariance = joint.regression, self._estimates.working_covariance
        rows = self._effect_rows(table)[regression.evidence.rows.index]
        typical = regression.predictor(self._parameters)

        def spread(by_eta: scipy.sparse.csr_array, by_accuracy: Floats) -> Floats:
            by_effect = scipy.sparse.csr_array(by_eta @ rows)
            slopes = by_effect @ self._effects.drift
            slopes[:, joint.fixed] += np.c_[regression.design.matrix.sums(by_eta), by_accuracy]
            return np.asarray(slopes @ covariance @ slopes.T + self._effects.covariance(by_effect))

        accuracy = self._parameters[joint.spread.stop :]
        return Fitted(regression, typical + rows @ self._effects.values, accuracy, spread, typical)
