"""What `glm` returns."""

from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np
from scipy import special, stats

from poolreg._errors import DataError
from poolreg._typing import Floats
from poolreg.data._pooled import records_of
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._estimates import ChiSquareTest
from poolreg.fitting._regression import posterior
from poolreg.fitting.random._laplace import Laplace
from poolreg.fitting.random._marginal import REAL_GAIN, Marginal
from poolreg.fitting.random._quadrature import Quadrature
from poolreg.likelihood.glm._diagnoses import own_posterior
from poolreg.results._check import check
from poolreg.results._fit import LikelihoodFit, count_parameters
from poolreg.results._regression_fit import RegressionFit, random_effects, variance_components
from poolreg.results._sampling import sample
from poolreg.results._selection import SelectedFit, select
from poolreg.results._summary import Summary

NO_DEVIANCE = 1e-4  # a smaller statistic is that of a variance estimated at zero


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMFit(RegressionFit):
    """What `glm` returns."""

    # These are functions of a fit's parts, which `glm_missing` does not offer.
    check = check
    sample = sample

    def summary(self, alpha: float = 0.05) -> Summary:
        return self._summary("Pooled-testing regression", "Coefficients", alpha)

    def select(self, criterion: str = "bic") -> "SelectedFit[GLMFit]":
        """Choose terms by the adaptive lasso. The intercept is not penalised.

        Parameters
        ----------
        criterion : "bic", "aic" or "eric"
            What chooses the penalty.

        Returns
        -------
        SelectedFit
            With `params`, in which dropped terms are exactly zero, `kept`, `path` and `predict`.
        """
        self._refuse_prior("select")
        terms = range(self._formula.has_intercept, len(self._predictor.coefficients))
        groups = {records_of(self.data).infections[0]: terms}
        return select(SelectedFit, self, groups, criterion, self._shifted)

    def _shifted(self, step: Floats) -> Self:
        coefficients = self._predictor.coefficients + step
        return replace(self, _predictor=replace(self._predictor, coefficients=coefficients))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiagnosisFit(GLMFit):
    """What `glm` returns for diagnoses without pool membership. `llf`, `aic` and `bic` are NaN."""

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """Not offered, since there is no likelihood."""
        raise DataError("Without pool membership there is no likelihood. Use wald_test instead.")

    def _posterior(self) -> Floats:
        return own_posterior(self.data, self.predict())

    def _facts(self) -> dict[str, str]:
        facts = {name: text for name, text in super()._facts().items() if name != "log-likelihood"}
        return facts | {"method": "least squares, with sandwich standard errors"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(GLMFit):
    """What `glm` returns for random effects. Its plots and its bootstrap average over clusters."""

    _marginal: Marginal

    variance_components = property(variance_components)
    random_effects = property(random_effects)

    def summary(self, alpha: float = 0.05) -> Summary:
        return self._summary("Pooled-testing mixed model", "Coefficients", alpha)

    def select(self, criterion: str = "bic") -> NoReturn:
        """Not offered with random effects."""
        raise DataError("select takes no random effects. Compare models with lr_test instead.")

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """The likelihood-ratio test of a smaller model, which may lack random effects.

        A variance of zero is on a boundary, so the p-value is from a mixture of chi-squares.

        References
        ----------
        Self and Liang, "Asymptotic properties of maximum likelihood estimators and likelihood ratio
        tests under nonstandard conditions".
        """
        smaller = self._comparable(smaller)
        llf, n_variances = smaller.llf, self._marginal.joint.n_variances
        if isinstance(smaller, MixedFit):
            n_variances -= smaller._marginal.joint.n_variances
            llf = _like_for_like(smaller._marginal, self._marginal, llf)
        statistic, df = self._deviance_from(llf, REAL_GAIN), self._df - count_parameters(smaller)
        # Under the smaller model, each further variance is estimated at zero half of the time.
        at_zero = np.arange(min(n_variances, int(df)) + 1)
        tails = np.where(df > at_zero, special.chdtrc((df - at_zero).clip(1), statistic), 0)
        pvalue = float(stats.binom.pmf(at_zero, at_zero[-1], 0.5) @ tails)
        return ChiSquareTest(statistic, pvalue if statistic > NO_DEVIANCE else 1.0, df)

    def _for_prediction(self) -> Self:
        return replace(super()._for_prediction(), _marginal=None)  # type: ignore[arg-type]

    def _posterior(self) -> Floats:
        """Under quadrature it is averaged over the effects; otherwise it is at their modes."""
        marginal, table = self._marginal, records_of(self.data).table
        if not isinstance(marginal.integral, Quadrature):
            return super()._posterior()
        assert self._random
        eta, (codes,) = self._predictor.at(table).eta, self._random.find(table)
        sd, accuracy = np.split(marginal.parameters[marginal.joint.spread.start :], [1])
        parts = (
            weights[codes] * posterior(self.data, self.link, eta + sd * nodes[codes], accuracy)
            for nodes, weights in zip(
                *marginal.integral.posterior(marginal.parameters), strict=True
            )
        )
        return np.asarray(sum(parts))


@one_blas_thread()
def _like_for_like(smaller: Marginal, larger: Marginal, llf: float) -> float:
    """The smaller model's log-likelihood, by Laplace's approximation if the larger one's is."""
    if isinstance(smaller.integral, Laplace) or isinstance(larger.integral, Quadrature):
        return llf
    joint = smaller.joint
    return Laplace(joint).solve(smaller.parameters, joint.lower, joint.upper)[0].point.value
