"""What `gam` returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from poolreg._errors import DataError
from poolreg._plotting import Panel
from poolreg.fitting._estimates import ChiSquareTest
from poolreg.results._check import check
from poolreg.results._fit import LikelihoodFit, check_same_tests, count_parameters
from poolreg.results._regression_fit import (
    RegressionFit,
    has_random_effects,
    random_effects,
    variance_components,
)
from poolreg.results._sampling import sample
from poolreg.results._smooth_panels import TermPanels
from poolreg.results._summary import Summary

# A smaller model chooses its own penalties, and so may reach a log-likelihood this much higher:
# about what one degree of freedom gains by chance, once in twenty.
OTHER_PENALTIES = 2


@dataclass(frozen=True)
class Smoothing:
    """How much freedom the penalties left a fit.

    If F takes the unpenalised estimates to the penalised ones, the effective degrees of freedom are
    the trace of F. See Wood, "Generalized Additive Models: An Introduction with R".
    """

    penalties: Mapping[str, float]  # of the smooths, in their covariates' units
    smooths: pd.DataFrame  # see `GAMFit.smooths`
    n_parameters: float  # before any penalty
    total_edf: float  # with the linear terms and any random effects
    noise_gain: float  # in twice the log-likelihood, expected from noise: the trace of 2F - F²


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAMFit(RegressionFit):
    """What `gam` returns. Information criteria count effective degrees of freedom."""

    _smoothing: Smoothing

    # These are functions of a fit's parts, which `glm_missing` does not offer.
    check = check
    sample = sample

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each curve or surface: edf, penalty and number of knots.

        A `te` has two penalties, which `penalty` gives.
        """
        return self._smoothing.smooths.copy()

    @property
    def penalty(self) -> "float | pd.Series[float]":
        """The penalty used; if the smooths have several, a Series. `gam` accepts either."""
        penalties = pd.Series(self._smoothing.penalties, name="penalty", dtype=float)
        return float(penalties.iloc[0]) if len(penalties) == 1 else penalties

    @property
    def edf(self) -> float:
        """Effective degrees of freedom of the smooths together; a straight line has 1."""
        return float(self.smooths["edf"].sum())

    @property
    def _df(self) -> float:
        return self._smoothing.total_edf

    def summary(self, alpha: float = 0.05) -> Summary:
        smooths = {"Smooth terms": self.smooths}
        return self._summary("Pooled-testing additive model", "Linear terms", alpha, smooths)

    def _panels(self) -> list[Panel]:
        caterpillars = self._random.caterpillars() if self._random else []
        return TermPanels(self, self._formula).all() + caterpillars

    def lr_test(self, smaller: LikelihoodFit) -> ChiSquareTest:
        """An approximate likelihood-ratio test of a smaller model, on the same tests.

        A fit gains more likelihood from noise than its `edf` suggests, so the degrees of freedom
        are the difference in what each is expected to gain, and at least 1.

        References
        ----------
        Hastie and Tibshirani, "Generalized Additive Models".
        """
        check_same_tests(self, smaller)
        ours = self._smoothing
        if isinstance(smaller, GAMFit):
            n_parameters, noise_gain = (
                smaller._smoothing.n_parameters,
                smaller._smoothing.noise_gain,
            )
            edf = smaller._smoothing.total_edf
        elif has_random_effects(smaller):
            raise DataError(
                "The likelihood of pr.glm integrates over random effects, and that of pr.gam is at "
                "their estimates, so the two cannot be compared. Read the smooths' edf and limits."
            )
        else:
            edf = noise_gain = n_parameters = count_parameters(smaller)
        if n_parameters >= ours.n_parameters and edf >= ours.total_edf:  # either alone can mislead
            self._refuse_as_smaller(smaller)
        self._check_nests(smaller)
        slack = OTHER_PENALTIES + max(noise_gain - ours.noise_gain, 0)
        df = max(ours.noise_gain - noise_gain, 1)
        return ChiSquareTest.of(self._deviance_from(smaller.llf, slack), df)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedGAMFit(GAMFit):
    """What `gam` returns for random effects.

    `llf` is at the estimated effects, and the information criteria count their effective number.
    """

    variance_components = property(variance_components)
    random_effects = property(random_effects)
