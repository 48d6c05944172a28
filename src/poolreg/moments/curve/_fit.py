"""The fitted prevalence curve, and what can be read from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, quote, suggest, warn
from poolreg._typing import Bools, Floats
from poolreg.data._pooled import facts_of
from poolreg.data._table import Columns, Frame, Table, as_list
from poolreg.fitting._estimates import normal_quantile
from poolreg.moments._checks import say_if_thin
from poolreg.moments._pseudo import CountedModel, PoolModel
from poolreg.moments.curve._covariates import Covariates, Points
from poolreg.moments.curve._limits import score_limits
from poolreg.moments.curve._pool_size import errors_by_size
from poolreg.moments.curve._sample import GREATEST_SCALE, LEAST_SCALE, Sample
from poolreg.moments.curve._smoothing import Smoothing
from poolreg.results._fit import Fit
from poolreg.results._rows import interval_frame
from poolreg.results._summary import Summary

# Where the estimated chance of a specimen is below this, dividing by it would give noise.
_LEAST_PRESENT = 0.01
# That chance is noisy within this many standard errors of zero. An average is doubted if it is so
# for more than one individual in this many.
_NOISY_WITHIN, _NOISY_ONE_IN = 3, 10
# A summary shows the curve at these quantiles, or at up to so many levels, to fit on a screen.
_SHOWN_QUANTILES, _MOST_SHOWN_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9), 12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalPolynomialFit(Fit):
    """What `local_polynomial` returns. Predictions are NaN, with a warning, far from the data."""

    degree: int  #: Of the local polynomial.
    _covariates: Covariates
    _sample: Sample
    _model: PoolModel
    _choice: Smoothing

    @property
    def _bandwidth(self) -> Floats:
        return self._choice.bandwidth

    @property
    def bandwidth(self) -> "float | pd.Series[float]":
        """A number for one covariate, and a Series by term for several."""
        if len(self._bandwidth) == 1:
            return float(self._bandwidth[0])
        by_term = pd.Series(self._bandwidth, index=self._covariates.names)
        return by_term[list(self._covariates.written)]

    @property
    def q(self) -> float:
        """The estimated chance that a member of a pool adds no positive specimen to it."""
        return self._model.mean_clear

    def summary(self, alpha: float = 0.05) -> Summary:
        covariates, model = self._covariates, self._model
        widths = zip(covariates.names, self._bandwidth, strict=True)
        prevalence = f"{(1 - model.mean_clear) / (1 - model.missing):.4f}"
        if model.missing > 0:
            prevalence += " among specimens"
        facts = {"formula": covariates.formula.text} | facts_of(self.data)
        facts |= {
            "estimator": _describe(model),
            "smoother": f"degree {self.degree}, {self._sample.kernel} kernel",
            "bandwidth": ", ".join(f"{name} {h:.4g}" for name, h in widths)
            + f" ({self._choice.rule})",
            "overall prevalence": prevalence,
        }
        sizes = pd.DataFrame(
            {
                "pools": model.n_pools.astype(int),
                "weight": self._choice.weights / self._choice.weights.max(),
            },
            index=pd.Index(model.size, name="size"),
        )
        tables = {"Prevalence": self._landmarks(alpha), "Pools": sizes}
        return Summary("Local polynomial prevalence curve", facts, tables, self._notes)

    def prevalence_between(self, a: float, b: float, covariate: str | None = None) -> float:
        """The prevalence among those whose covariate is from `a` to `b`, both included.

        It is the mean of the curve over everyone there, with or without a specimen. Dips below 0
        count as they are, since raising them to 0 first would bias a low prevalence upwards.

        Parameters
        ----------
        a, b : float
            In the units of the formula's term.
        covariate : str, optional
            Which term, if there are several continuous ones.

        Examples
        --------
        >>> frame = pd.DataFrame({"age": np.linspace(20, 60, 20_000)})
        >>> data = pr.simulate(frame, frame.age / 400, pr.protocols.MasterPool(4), seed=1)
        >>> round(pr.local_polynomial("~ age", data).prevalence_between(30, 50), 1)
        0.1
        """
        names = [term.name for term in self._covariates.continuous]
        if not names:
            raise DataError("prevalence_between needs a continuous covariate. Use predict.")
        if covariate is None and len(names) == 1:
            covariate = names[0]
        if covariate not in names:
            raise DataError(f"Give as covariate one of the continuous terms: {listing(names)}.")
        if not (isinstance(a, Real) and isinstance(b, Real) and a <= b):
            raise DataError(f"a and b must be numbers with a <= b, not {quote(a)} and {quote(b)}.")
        table = self._table(None)
        x = self._covariates.encode(table).x[names.index(covariate)]
        risk = self._risk_to_average(table.take(np.flatnonzero((x >= a) & (x <= b))))
        return float(risk[_known(risk, f"with {covariate} from {a} to {b}")].mean().clip(0, 1))

    def predict_marginal(
        self, newdata: Frame | None = None, *, over: Columns, bandwidth: float | None = None
    ) -> Floats:
        """Prevalence given some of the covariates, averaged over the others.

        Use it when specimens are missing at random only given auxiliary variables: fit with them,
        and then average them out. Each individual's fitted risk is smoothed by a local constant.

        Parameters
        ----------
        newdata : data frame, optional
            It need not have the columns that are averaged over.
        over : str or list of str
            The terms to average over.
        bandwidth : float, optional
            Of that last smoothing, for the continuous covariates. The default is half the fit's, or
            the normal reference rule's if that is narrower.

        Examples
        --------
        >>> frame = pd.DataFrame({"age": np.linspace(20, 60, 20_000), "ill": [0, 1] * 10_000})
        >>> data = pr.simulate(frame, 0.05 + frame.ill / 10, pr.protocols.MasterPool(4), seed=1)
        >>> fit = pr.local_polynomial("~ age + ill", data)
        >>> fit.predict_marginal({"age": [40]}, over="ill").round(1)
        array([0.1])
        """
        covariates = self._covariates
        dropped = as_list(over)
        for name in dropped:
            if name not in (*covariates.names, *self._linear_names()):
                raise DataError(f"{quote(name)} is not a term. {suggest(name, covariates.names)}")
        remaining = covariates.without(dropped)
        if not remaining.names:
            raise DataError("Keep at least one covariate, or use predict().mean().")
        widths = self._bandwidth[[covariates.names.index(name) for name in remaining.names]] / 2
        widths[len(remaining.continuous) :] = 0
        if bandwidth is not None:
            if not (isinstance(bandwidth, Real) and LEAST_SCALE <= bandwidth <= GREATEST_SCALE):
                raise DataError(f"bandwidth must be a number above 0, not {quote(bandwidth)}.")
            widths[: len(remaining.continuous)] = bandwidth
        fitted_rows, table = self._table(None), self._table(newdata)
        risk = self._risk_to_average(fitted_rows)
        known = _known(risk, "in the data")
        ordered = (False,) * len(remaining.discrete)
        pool = np.zeros(known.sum(), np.int64)
        points = remaining.encode(fitted_rows).take(known)
        fitted = Sample(points, ordered, pool, risk[None, known], self._sample.kernel)
        at = remaining.encode(table)
        marginal = fitted.smooth(at, widths, 0)[0]
        if bandwidth is None and remaining.continuous:
            # A straight curve has a wide bandwidth, over which a local constant would flatten it.
            widths[: len(at.x)] = np.minimum(widths[: len(at.x)], fitted.reference_bandwidth())
            marginal = _or_else(fitted.smooth(at, widths, 0)[0], marginal)
        return say_if_thin(marginal.clip(0, 1), table)

    def pool_size_errors(self, n_tests: int, sizes: Iterable[int] = range(1, 51)) -> pd.DataFrame:
        """For a new study with this many tests, the curve's expected error by pool size.

        This fit is the pilot. It must have one continuous covariate and a plug-in bandwidth. The
        new study is taken to have the same assay, and to lose specimens in the same way.

        Returns
        -------
        DataFrame
            By pool size: individuals, the best bandwidth, and error, which is the mean integrated
            squared error over the central range, weighted by the covariate's density.
        """
        return errors_by_size(self._sample, self._model, self._choice, n_tests, sizes)

    def optimal_pool_size(self, n_tests: int, sizes: Iterable[int] = range(1, 51)) -> int:
        """The pool size with the least error in `pool_size_errors`.

        Examples
        --------
        >>> frame = pd.DataFrame({"age": np.linspace(20, 60, 20_000)})
        >>> design, assay = pr.protocols.MasterPool(4), pr.Assay(0.9, 0.95)
        >>> data = pr.simulate(frame, frame.age / 2000, design, assay=assay, seed=1)
        >>> pr.local_polynomial("~ age", data).optimal_pool_size(500, sizes=[1, 5, 50])
        5
        """
        errors = self.pool_size_errors(n_tests, sizes)["error"]
        best = int(errors.index[int(errors.argmin())])
        if len(errors) > 1 and best == errors.index.max():
            warn(f"The error is still falling at a pool size of {best}. Try larger sizes.")
        return best

    def _predict(self, table: Table) -> Floats:
        return say_if_thin(self._risk(table).clip(0, 1), table)

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        frame = self._interval(self._covariates.encode(table), table, alpha)
        say_if_thin(frame["estimate"].to_numpy(), table)
        return frame

    def _risk(self, table: Table, bandwidth: Floats | None = None) -> Floats:
        """The estimated risk of each row, which may stray outside [0, 1]."""
        at = self._covariates.encode(table)
        widths = self._bandwidth if bandwidth is None else bandwidth
        curve = self._ratio(self._sample.smooth(at, widths, self.degree))[0]
        return curve + self._linear_terms(table)[0]

    def _risk_to_average(self, table: Table) -> Floats:
        """The risk of each row, with levels kept apart if some people have no specimen.

        Borrowing draws every level towards those that gave most specimens. An average removes the
        noise that borrowing saves, and keeps that bias.
        """
        risk = self._risk(table)
        apart = self._bandwidth.copy()
        apart[len(self._covariates.continuous) :] = 0
        if np.array_equal(apart, self._bandwidth) or self._model.hidden:
            self._check_ratio(table)  # a ratio's bandwidths already allow for who gave specimens
            return risk
        complete = len(self._sample) == len(self._table(None))
        return risk if complete else _or_else(self._risk(table, apart), risk)

    def _check_ratio(self, table: Table) -> None:
        """Warns if the chance of a specimen is noisy, which biases the ratio even on average."""
        if not (self._model.hidden and self._covariates.discrete):
            return
        at = self._covariates.encode(table)
        _, present, factor = self._sample.smooth(at, self._bandwidth, self.degree, variance=True)
        noisy = present < _NOISY_WITHIN * np.sqrt(factor * self._sample.responses[1].var())
        if noisy.sum() > len(noisy) / _NOISY_ONE_IN:
            warn(
                f"For {noisy.mean():.0%} of these individuals, their level holds too few specimens "
                "to estimate the chance of giving one, so the average may be biased. Merge sparse "
                "levels, or give specimen= instead of n_specimens=."
            )

    def _ratio(self, fitted: Floats) -> tuple[Floats, Floats]:
        """The curve, and the chance of a specimen, from the smoothed pseudo-responses."""
        if not self._model.hidden:
            return fitted[0], np.ones(1)
        present = np.where(fitted[1] > _LEAST_PRESENT, fitted[1], np.nan)
        return fitted[0] / present, present.clip(0, 1)

    def _linear_names(self) -> list[str]:
        return []

    def _linear_terms(self, table: Table | None, at: Points | None = None) -> tuple[Floats, Floats]:
        """What any linear terms add to the curve and, given its points `at`, to the variance.

        Without a table, the terms are taken at their means.
        """
        return np.zeros(1), np.zeros(1)

    def _interval(self, at: Points, table: Table | None, alpha: float) -> pd.DataFrame:
        z = normal_quantile(alpha)
        fitted = self._sample.smooth(at, self._bandwidth, self.degree, variance=True)
        curve, present = self._ratio(fitted)
        shift, linear_variance = self._linear_terms(table, at)
        risk = (curve + shift).clip(0, 1)
        share = self._model.people * self._choice.weights**2

        def variance(p: float) -> Floats:
            of_one = share @ self._model.variance(np.array([p]), present) / share.sum()
            return np.asarray(fitted[-1] * of_one + linear_variance)

        return interval_frame(risk, *score_limits(risk, variance, z))

    def _landmarks(self, alpha: float) -> pd.DataFrame:
        """The curve along each covariate, with the others at their median or commonest level."""
        x, codes = self._sample.points
        centre = [*np.median(x, axis=1), *(np.bincount(row).argmax() for row in codes)]
        labels, columns = [], []
        for k, term in enumerate(self._covariates.continuous + self._covariates.discrete):
            if term.levels is None:
                values = np.unique(np.quantile(x[k], _SHOWN_QUANTILES))
                shown = [f"{value:.6g}" for value in values]
            else:
                values = np.unique(codes[k - len(x)])[:_MOST_SHOWN_LEVELS]
                shown = [str(level) for level in term.levels[values]]
            labels += [f"{term.name} = {text}" for text in shown]
            columns += [[*centre[:k], value, *centre[k + 1 :]] for value in values]
        grid = np.array(columns, float).T
        at = Points(grid[: len(x)], grid[len(x) :].astype(np.int64))
        return self._interval(at, None, alpha).set_axis(labels)


def _or_else(values: Floats, fallback: Floats) -> Floats:
    return np.where(np.isnan(values), fallback, values)


def _known(risk: Floats, who: str) -> Bools:
    """Which risks are not NaN, with a warning if some are. `who` describes the individuals."""
    known: Bools = ~np.isnan(risk)
    if not known.any():
        raise DataError(f"There is nobody {who} for whom the curve can be estimated.")
    if not known.all():
        warn(
            f"There is too little data near {(~known).sum():,} of the {len(known):,} individuals "
            f"{who}. The average is over the rest."
        )
    return known


def _describe(model: PoolModel) -> str:
    if model.dilutes:
        return "corrected for dilution"
    if model.hidden or isinstance(model, CountedModel):
        return "missing specimens, known by their count in each pool"
    return "missing specimens, known by individual" if model.missing else "complete pools"
