"""Differences and ratios of prevalence between groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError, check_choice, quote, suggest
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._dates import with_by
from poolreg.data._keys import Keys, group_rows, names_in
from poolreg.data._levels import match_levels
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._table import Columns, Table
from poolreg.fitting._estimates import normal_quantile
from poolreg.likelihood.prevalence._cells import Cells
from poolreg.likelihood.prevalence._estimator import check_offered
from poolreg.likelihood.prevalence._likelihoods import Likelihood
from poolreg.likelihood.prevalence._limits import DEFAULT, Fitted, fit_strata
from poolreg.likelihood.prevalence._roots import HIGHEST, LOWEST, nearest_root
from poolreg.likelihood.prevalence._segments import Segments
from poolreg.likelihood.prevalence._strata import Strata
from poolreg.likelihood.prevalence._tables import check_per, for_each_infection, make_table

# A log ratio beyond this comes of an estimate of 0, and is no place to start a search for limits.
FURTHEST_START = 20


def prevalence_difference(
    data: PooledData,
    group: str,
    *,
    reference: Any = None,
    by: Columns | None = None,
    scale: str = "difference",
    interval: str | None = None,
    alpha: float = 0.05,
    per: float = 1,
) -> pd.DataFrame:
    """Compare the prevalence in each level of `group` with that in a reference level.

    Individuals are taken to be independent, and nothing is adjusted for many comparisons.

    Parameters
    ----------
    data : PooledData
    group : str
        A column, or a function of dates such as "year(Collected)".
    reference : optional
        The level to compare with. By default the first, of those that were tested.
    by : str or list of str, optional
        Compare within each of these strata.
    scale : "difference" or "ratio"
    interval : "skew-score", "score" or "lrt", optional
        By default skew-corrected score limits for master pools, and otherwise "lrt", those of the
        profile likelihood.
    alpha : float
    per : float
        Multiplies a difference and its limits. A ratio has no unit.

    Returns
    -------
    DataFrame
        The `by` columns and `group`, then estimate, lower, upper and pvalue. The estimate compares
        those of `prevalence`. The p-value is that of the test which the limits invert.
        ``attrs["reference"]`` is the reference level.

    Examples
    --------
    >>> result = pr.prevalence_difference(screening, "sex", reference="female", scale="ratio")
    >>> list(result.columns), result.attrs["interval"]
    (['sex', 'estimate', 'lower', 'upper', 'pvalue'], 'lrt')
    """
    check_choice("scale", scale, ("difference", "ratio"))
    if interval is not None:
        check_offered("interval", interval, ("skew-score", "score", "lrt"))
    check_per(per)
    z = normal_quantile(alpha)
    names = names_in(by)
    records = records_of(data)
    if np.ndim(group) or group in names:
        raise DataError("group must name one column, which is not also in by.")
    keys = group_rows(records.all_rows, [*names, group])
    level, pairs = _pair_up(data, keys, group, reference)

    def analyse(data: PooledData) -> pd.DataFrame:
        strata = Strata.of(records_of(data), keys)
        fitted = fit_strata(data, strata, "firth", interval, z)
        both_tested = (strata.n_tests[pairs] > 0).all(axis=0) & (pairs[1] >= 0)
        lowest, highest, unit = (0, np.inf, 1) if scale == "ratio" else (-1, 1, per)
        results = np.tile([[np.nan], [lowest], [highest], [np.nan]], len(both_tested))
        if both_tested.any():
            results[:, both_tested] = _compare(
                fitted, strata, pairs[:, both_tested], scale, interval, z
            )
        results[:3] *= unit
        columns = dict(zip(("estimate", "lower", "upper", "pvalue"), results, strict=True))
        labels = keys.frame.take(pairs[0])
        return make_table(labels, columns | fitted.accuracy, fitted.notes, keys.warnings)

    result = for_each_infection(data, "prevalence_difference", analyse)
    result.attrs["reference"] = level
    return result


def _compare(
    fitted: Fitted, strata: Strata, pairs: Ints, scale: str, interval: str | None, z: float
) -> Floats:
    """Rows of estimates, limits and p-values. Each pair gets the method that suits its design."""

    def run(likelihood: Likelihood, chosen: Ints, interval_used: str) -> Floats:
        test = _Test.of(
            likelihood, strata, chosen, scale == "ratio", interval_used, exact=interval != "lrt"
        )
        return test.compare(fitted.estimates[0], z)

    asked = interval or DEFAULT
    diluted = evidence_of(fitted.data).dilutes
    by_score = isinstance(fitted.likelihood, Cells) and not (diluted and asked == DEFAULT)
    results = run(fitted.likelihood, pairs, asked if by_score else "lrt")
    if not fitted.master_pools or asked != DEFAULT:
        return results
    cells, known, uncertain = fitted.master_pools
    if (both_master := (known | uncertain)[pairs].all(axis=0)).any():
        alone = run(cells, pairs[:, both_master], DEFAULT)
        profiled = results[:, both_master]
        # As for one stratum, an uncertain accuracy may only widen the limits.
        widest = np.maximum(alone, profiled)
        widest[1] = np.minimum(alone[1], profiled[1])
        results[:, both_master] = np.where(known[pairs[:, both_master]].all(axis=0), alone, widest)
    return results


def _pair_up(data: PooledData, keys: Keys, group: str, reference: Any) -> tuple[Any, Ints]:
    """The reference level, and the pairs to compare.

    The pairs are two rows: the other strata, and their references, or -1 where that is absent.
    """
    records = records_of(data)
    codes, levels = Table(keys.frame).levels(group)
    has_catch = np.bincount(keys.of_row, records.caught) > 0  # an empty trap has no species, say
    table = with_by(records.table, [group])
    table.refuse(
        group,
        table.levels(group)[0] < 0,
        "Every row needs a group: fill it in, or give it a label.",
    )
    if len(np.unique(codes[has_catch])) < 2:
        raise DataError(f"{quote(group)} has one level, so there is nothing to compare.")
    if reference is None:
        tested = Strata.of(records, keys).n_tests > 0
        chosen = codes[tested if tested.any() else has_catch].min()
    elif (chosen := match_levels(pd.Series([reference]), levels)[0]) < 0:
        raise DataError(
            f"{quote(group)} has no level {quote(reference)}. {suggest(reference, levels)}"
        )
    outer = group_rows(Table(keys.frame), list(keys.frame.columns[:-1])).of_row
    references = np.full(outer.max() + 1, -1)
    references[outer[codes == chosen]] = np.flatnonzero(codes == chosen)
    others = np.flatnonzero(has_catch & (codes != chosen))
    return levels.tolist()[chosen], np.stack([others, references[outer[others]]])


@dataclass(frozen=True)
class _Test:
    """The test of each pair's contrast, in a coordinate s in which a step of 1 is moderate.

    A ratio is exp(s), and a difference `centre + width * sinh(s)`.
    """

    likelihood: Likelihood
    strata: Strata
    pairs: Ints
    ratio: bool
    interval: str
    centre: Floats  # the estimated difference
    width: Floats  # roughly its standard error
    best: Floats  # the most likely s
    best_value: Floats  # the log-likelihood there
    skewed: Floats  # 0 where the skewness is not corrected for
    at_zero: Bools  # (side of the pair, pair): those whose likelihood ratio is made exact

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        strata: Strata,
        pairs: Ints,
        ratio: bool,
        interval: str,
        exact: bool,
    ) -> "_Test":
        """With `exact`, strata whose estimate is 0 get an exact test; see `z_without_positives`."""
        logits = likelihood.maximum()[pairs]
        p = special.expit(logits.clip(2 * LOWEST, HIGHEST))
        error = special.expit(strata.guess[pairs]) / np.sqrt(strata.n_positive[pairs] + 0.5)
        best = np.log(p[0] / p[1]) if ratio else np.zeros(pairs.shape[1])
        here = Segments(pairs, p, np.zeros_like(p))  # of no length, so at the estimates
        best_value = likelihood.held(here, np.zeros(len(best)))[0]
        skewed = (interval == "skew-score") * np.isfinite(logits).any(axis=0).astype(float)
        return cls(
            likelihood,
            strata,
            pairs,
            ratio,
            interval,
            centre=p[0] - p[1],
            width=np.hypot(*error),
            best=best,
            best_value=best_value,
            skewed=skewed,
            at_zero=(logits == -np.inf) & exact,
        )

    def contrast(self, s: Floats) -> Floats:
        return np.exp(s) if self.ratio else (self.centre + self.width * np.sinh(s)).clip(-1, 1)

    def statistic(self, s: Floats) -> Floats:
        """The test statistic for the contrast at s: a normal deviate, which falls as s rises."""
        segments = (
            Segments.of_ratio(self.pairs, s)
            if self.ratio
            else Segments.of_difference(self.pairs, self.contrast(s))
        )
        value, logits = self.likelihood.held(segments, segments.start(self.strata.guess))
        side = np.sign(self.best - s)
        root = np.sqrt(2 * np.maximum(self.best_value - value, 0))  # of the deviance
        if self.interval == "lrt":
            raised_from_zero = np.where(side < 0, *self.at_zero)
            exact = -special.ndtri_exp(np.minimum(-(root**2) / 2, np.log(0.5)))
            return np.asarray(side * np.where(raised_from_zero, exact, root))
        # The score loses its power where pools saturate, and its correction runs wild where few
        # positives are expected. As for one stratum, the deviance may differ by a factor of 2.
        score = side * self._score(segments, logits)
        return np.asarray(side * score.clip(root / np.sqrt(2), root * np.sqrt(2)))

    def _score(self, segments: Segments, logits: Floats) -> Floats:
        """The score statistic at these logits, with any correction for skewness."""
        assert isinstance(self.likelihood, Cells)
        moments = self.likelihood.moments(self.pairs.ravel(), logits.ravel())
        _, score, information, skewness = moments.reshape(4, 2, -1)
        error = np.array([[1], [-1]]) * (segments.span[::-1] if self.ratio else 1)
        error = error / np.sqrt(information)
        share = error / np.hypot(*error)
        correction = self.skewed * (share**3 * skewness).sum(axis=0) / 6
        shifted = (share * score / np.sqrt(information)).sum(axis=0) + correction
        # The z for which the score less correction × (z² − 1) is z.
        return np.asarray(2 * shifted / (1 + np.sqrt(np.maximum(1 + 4 * correction * shifted, 0))))

    def compare(self, prevalence: Floats, z: float) -> Floats:
        """Rows of estimates, lower and upper limits, and p-values."""
        first, second = prevalence[self.pairs]
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = first / second if self.ratio else first - second
        guess = np.subtract(*special.log_expit(self.strata.guess[self.pairs]))
        start = np.where(np.abs(self.best) < FURTHEST_START, self.best, guess)
        everywhere = np.ones(len(start), bool)
        lower = self.contrast(nearest_root(lambda s: self.statistic(s) - z, start, everywhere))
        upper = self.contrast(nearest_root(lambda s: self.statistic(s) + z, start, everywhere))
        null = np.zeros(len(start)) if self.ratio else np.arcsinh(-self.centre / self.width)
        pvalue = 2 * special.ndtr(-np.abs(self.statistic(null)))
        return np.stack([estimate, np.fmin(lower, estimate), np.fmax(upper, estimate), pvalue])
