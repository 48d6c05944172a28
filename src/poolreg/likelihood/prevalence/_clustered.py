"""Prevalence averaged over clusters, under nested normal intercepts on the logit scale.

The estimate is the mean, over the sampled clusters, of each one's posterior mean prevalence. The
mean under the fitted normal would rest on a tail that no one saw.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError, listing, quietly, quote, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._accuracy import CEILING
from poolreg.data._clusters import Clusters
from poolreg.data._keys import describe
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._table import Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._clustered import student_quantile
from poolreg.fitting._design import make_design
from poolreg.fitting._estimates import logit_limits, variances
from poolreg.fitting._finish import Finished, finish
from poolreg.fitting._prepare import Encoded, Model, prepare
from poolreg.fitting.random._averages import average_risk, widening
from poolreg.fitting.random._marginal import ZERO, Marginal, solve_marginal
from poolreg.fitting.random._posterior_means import posterior_risks
from poolreg.kernels._engine import Band
from poolreg.likelihood.prevalence._cluster_limits import (
    bounded_limits,
    rests_on_saturated,
    robust_errors,
    size_correction,
    upper_without_positives,
)
from poolreg.likelihood.prevalence._limits import Fitted
from poolreg.likelihood.prevalence._strata import Strata
from poolreg.terms._bars import RandomCall
from poolreg.terms._columns import Columns, Sparse
from poolreg.terms._formula import Formula
from poolreg.terms._links import as_link
from poolreg.terms._random import random_terms

ASSUMED_SD = 1.0  # when the strata say little of it
LARGEST_SD = 6.0  # clusters are then all or nothing, and the integrals become unreliable beyond
FEW_POSITIVE = 5  # pools, below which the spread is barely known
FALSE_ALARM = 0.01  # results less likely than this are not put down to the assay's errors
RAN_OFF = 1e-3  # expected infections among all those tested: a fit with fewer is heading for 0
# The limits allow for prevalence going with a cluster's size from a z of 1, beyond which a term
# lowers a model's mean squared error. If that is plain (p < 0.01) and changes an estimate by half,
# there is a warning too.
SIZE_IS_LIKELY, SIZE_IS_PLAIN, SIZE_MATTERS = 1, 2.58, 1.5
HELD_LOGIT = 40  # of a stratum that stays at 0 or 1
LOGIT = as_link("logit")


class _Level(NamedTuple):
    """The clusters of one level that had a test. A cluster counts afresh in each stratum."""

    name: str
    of_unit: Ints  # -1 in a cluster with no test
    stratum: Ints  # by cluster

    def total(self, by_unit: Floats) -> Floats:
        return np.bincount(self.of_unit + 1, by_unit, len(self.stratum) + 1)[1:].astype(float)


@one_blas_thread()
def over_clusters(
    strata: Strata, plain: Fitted, names: list[str], alpha: float
) -> tuple[Floats, dict[str, float], list[str]]:
    """Rows of estimates and limits, the other parameters, and any warnings.

    `plain` is the fit for independent individuals. A stratum whose estimate there is 0 or 1 stays
    so and says nothing of the variances, unless one of its clusters is plainly infected.
    """
    data, levels = plain.data, _find_levels(plain.data, strata, names)
    result, accuracy = plain.estimates.copy(), plain.accuracy
    fitted = (result[0] > 0) & (result[0] < 1)
    fitted |= (result[0] == 0) & _has_infected_cluster(plain, strata, levels[-1])
    while fitted.any():
        with quietly():
            marginal, finished = _fit(data, strata, levels, fitted, result[0] == 1)
        ran_off = _normal_means(marginal)[0] * strata.n_individuals[fitted] < RAN_OFF
        if not ran_off.any():
            break
        result[:2, np.flatnonzero(fitted)[ran_off]] = 0
        fitted[fitted] = ~ran_off

    if fitted.any():
        covariance = finished.estimates.working_covariance
        result[:, fitted], notes = _summarise(
            marginal, covariance, plain, strata, levels, fitted, alpha
        )
        parameters, spread = marginal.parameters, marginal.joint.spread
        sds = np.abs(parameters[spread]) * (np.abs(parameters[spread]) > ZERO)
        accuracy = dict(zip(accuracy, parameters[spread.stop :].tolist(), strict=True))
        sd = float(np.linalg.norm(sds))
        tests = records_of(data).tests
        positives = tests.positive_first_pools() @ fitted[strata.of_unit[tests.a_member]]
        if positives < FEW_POSITIVE:
            sd = max(sd, ASSUMED_SD)
            notes.append(
                f"With {positives:.0f} positive pool(s) the spread between clusters is barely "
                "known, so the upper limits may be too low."
            )
        notes = [warn(note) for note in (*finished.notes, *notes)]
    else:
        sds, sd = np.full(len(levels), np.nan), ASSUMED_SD
        message = (
            "No stratum has an estimate between 0 and 1, so the spread between clusters is "
            f"unknown. The limits take its standard deviation to be {ASSUMED_SD:g}."
        )
        notes = [warn(note) for note in (message, *plain.notes["warnings"])]

    if (empty := result[0] == 0).any():
        # All the variance is put between the outermost clusters, which errs on the wide side.
        tests, outermost = records_of(data).tests, levels[0]
        sizes = outermost.total((tests.depth > 0) * tests.individuals)[empty[outermost.stratum]]
        stratum = _among(empty, outermost.stratum)
        result[2, empty] = upper_without_positives(sizes, stratum, result[2, empty], sd)
    spreads = {f"sd[{level.name}]": float(sd) for level, sd in zip(levels, sds, strict=True)}
    return result, accuracy | spreads, notes


def _among(chosen: Bools, stratum: Ints) -> Ints:
    """For those entries of `stratum` that are chosen, their places among the chosen strata."""
    return np.asarray((np.cumsum(chosen) - 1)[stratum[chosen[stratum]]])


def _find_levels(data: PooledData, strata: Strata, names: list[str]) -> list[_Level]:
    """From the outermost in. One that only repeats the strata, as districts may, is left out."""
    table, tests, levels = records_of(data).table, records_of(data).tests, []
    for k, name in enumerate(names):
        clusters, of_row = Clusters.of(table, names[: k + 1])
        key = strata.of_unit * len(clusters) + tests.of_units(of_row)
        tested = np.unique(key[tests.depth > 0])
        if len(tested) > np.count_nonzero(strata.n_tests):
            of_unit = pd.Index(tested).get_indexer(pd.Index(key))
            levels.append(_Level(name, np.asarray(of_unit, np.int64), tested // len(clusters)))
    if not levels:
        raise _one_cluster_each(names, "No stratum has")
    return levels


def _one_cluster_each(names: list[str], which: str) -> DataError:
    return DataError(
        f"{which} more than one level of {listing(names)} among those tested, so nothing can be "
        "learnt of how clusters differ. Use larger strata, or leave the cluster out; each answer "
        "is then for that cluster alone."
    )


def _by_cluster(data: PooledData, level: _Level, by_test: Floats) -> Floats:
    """A total over tests. One that mixes clusters is shared among them."""
    tests = records_of(data).tests
    each = by_test * tests.frequency / np.bincount(tests.test)
    return level.total(np.bincount(tests.member, each[tests.test], tests.n_units).astype(float))


def _has_infected_cluster(plain: Fitted, strata: Strata, level: _Level) -> Bools:
    """By stratum: whether some cluster has more positive tests than errors could explain."""
    chance = _chance_of_errors(plain, level, truth=0)
    stands_out = chance * np.bincount(level.stratum)[level.stratum] < FALSE_ALARM
    return np.bincount(level.stratum, stands_out, len(strata)) > 0


def _is_saturated(plain: Fitted, level: _Level) -> Bools:
    """By cluster: whether most tests were positive, and errors could explain the rest."""
    positive = records_of(plain.data).tests.result[:, 0] == 1
    mostly = _by_cluster(plain.data, level, np.where(positive, 1.0, -1.0)) > 0
    return mostly & (_chance_of_errors(plain, level, truth=1) > FALSE_ALARM)


def _chance_of_errors(plain: Fitted, level: _Level, truth: int) -> Floats:
    """By cluster: the chance of so many wrong results or more, were `truth` that of every pool."""
    evidence = evidence_of(plain.data)
    wrong = evidence.tests.result[:, 0] != truth
    accuracy = np.minimum(list(plain.accuracy.values()), CEILING)
    expected = _by_cluster(plain.data, level, evidence.error_chances(accuracy, truth))
    observed = _by_cluster(plain.data, level, wrong.astype(float))
    return np.where(observed >= 1, special.gammainc(observed.clip(1), expected), 1)  # Poisson's


def _fit(
    data: PooledData, strata: Strata, levels: list[_Level], fitted: Bools, at_one: Bools
) -> tuple[Marginal, Finished]:
    """An intercept for each `fitted` stratum. The rest are held at 0 or 1, as an idle cluster."""
    evidence, n_rows = evidence_of(data), len(strata.of_row)
    tests, rows = evidence.tests, evidence.rows.index
    row_of_unit = tests.row
    effects = {}
    for level in levels:
        in_fit = np.append(fitted[level.stratum], False)
        if in_fit.sum() == fitted.sum():
            raise _one_cluster_each([level.name], "No stratum with a positive test has")
        effects[level.name] = np.full(n_rows, in_fit.sum())
        effects[level.name][row_of_unit] = np.where(in_fit, np.cumsum(in_fit) - 1, in_fit.sum())[
            level.of_unit
        ]
    table = Table(pd.DataFrame(effects))
    calls = [RandomCall("~ 1", (name,), name, True) for name in effects]
    intercept = Formula.parse("~ 1", table, ()).fit(table, "")[0]
    terms, codes = random_terms(calls, [intercept] * len(calls), table, rows)

    keys = strata.keys[fitted].to_numpy(object)
    names = [", ".join(map(str, key)) or "prevalence" for key in keys]
    place = np.where(fitted, np.cumsum(fitted) - 1, -1)[strata.of_row]
    offset = np.where(fitted, 0.0, np.where(at_one, HELD_LOGIT, -HELD_LOGIT))[strata.of_row]
    block = Sparse(np.arange(len(names)), Band(len(names), place))
    columns = Columns(names, [block], None if fitted.all() else offset, n_rows)
    design = make_design(columns, evidence.rows)
    prepared = prepare(Encoded(Model(intercept, LOGIT), table, columns, design, terms, codes), data)
    marginal, solved = solve_marginal(prepared, place[rows] >= 0, LARGEST_SD)
    try:
        return marginal, finish(replace(solved, of_strata=True))
    except DataError:
        if _by_cluster(data, levels[-1], np.ones(len(tests))).max() > 1:
            raise
        raise DataError(
            f"Each cluster of {quote(levels[-1].name)} has one pool, which cannot show how much "
            "the clusters differ. Use larger clusters, or leave the cluster out."
        ) from None


def _normal_means(marginal: Marginal) -> tuple[Floats, Floats]:
    """Each fitted stratum's mean under the fitted normal, and its gradient in the parameters."""
    parameters, jacobian = (
        marginal.parameters,
        marginal.joint.regression.design.scaling.jacobian(),
    )
    logits, sds = jacobian @ parameters[: len(jacobian)], parameters[marginal.joint.spread]
    mean, by_logit, by_variance = average_risk(LOGIT, logits, np.full(len(logits), sds @ sds))
    return mean, np.c_[by_logit[:, None] * jacobian, 2 * np.outer(by_variance, sds)]


def _summarise(
    marginal: Marginal,
    covariance: Floats,
    plain: Fitted,
    strata: Strata,
    levels: list[_Level],
    fitted: Bools,
    alpha: float,
) -> tuple[Floats, list[str]]:
    """Rows of the `fitted` strata's estimates and limits, and the warnings to issue."""
    joint, tests, inner = marginal.joint, records_of(plain.data).tests, levels[-1]
    n_outer, n_inner = marginal.counts[0], marginal.counts[-1]
    # One position in each innermost cluster. The idle cluster is the last.
    positions = np.unique(joint.codes[-1], return_index=True)[1][:n_inner]
    stratum, outer_stratum = _among(fitted, inner.stratum), _among(fitted, levels[0].stratum)
    parts = posterior_risks(marginal, positions, stratum) / np.bincount(stratum)[stratum]
    estimate = np.bincount(stratum, parts).astype(float)
    score, information = (each[:n_inner] for each in marginal.effects.of_last_term())
    variance = float(np.square(marginal.parameters[joint.spread]).sum())

    outer_parts, outer_information = (
        np.bincount(joint.codes[0][positions], each).astype(float) for each in (parts, information)
    )
    df = np.minimum(marginal.df, n_outer - 1)
    errors = np.maximum(
        _logit_errors(marginal, covariance) * widening(n_outer, df),
        robust_errors(outer_parts, outer_stratum, outer_information, variance),
    )
    half_width = student_quantile(alpha, df) * errors * estimate * (1 - estimate)
    limits = logit_limits(estimate, np.outer([-1, 1], half_width))
    limits = bounded_limits(limits, outer_parts, outer_stratum, plain.estimates[:, fitted], alpha)

    sizes = inner.total((tests.depth > 0) * tests.individuals)[fitted[inner.stratum]]
    factor, z = size_correction(parts, stratum, sizes, score, information, variance)
    if abs(z) > SIZE_IS_LIKELY:
        limits = (limits * [np.minimum(factor, 1), np.maximum(factor, 1)]).clip(max=1)
    leaning = (abs(z) > SIZE_IS_PLAIN) & (np.maximum(factor, 1 / factor) > SIZE_MATTERS)
    full = _is_saturated(plain, inner)[fitted[inner.stratum]]
    saturated = rests_on_saturated(parts, stratum, full, plain.estimates[0, fitted])
    keys = strata.keys[fitted].reset_index(drop=True)
    return np.vstack([estimate, limits]), _doubts(keys, inner.name, saturated, leaning)


def _doubts(keys: pd.DataFrame, cluster: str, saturated: Bools, leaning: Bools) -> list[str]:
    def named(marked: Bools) -> str:
        first = describe(keys, int(marked.argmax()))
        return f"{first} and {marked.sum() - 1:,} more" if marked.sum() > 1 else first

    messages = []
    if saturated.any():
        messages.append(
            f"Most of the estimate for {named(saturated)} comes from clusters whose pools may all "
            "have been infected, given the assay's sensitivity. Nothing shows how high their "
            "prevalence is, so the spread between clusters is not determined, and the estimate may "
            "be far off. Clusters need more pools, or smaller ones."
        )
    if leaning.any():
        messages.append(
            f"Prevalence goes with the number tested in each cluster of {quote(cluster)}. Small "
            f"clusters borrow from large ones, so the estimate for {named(leaning)} leans far "
            "towards the large ones' prevalence. Make a column of size classes, and add it to by."
        )
    return messages


def _logit_errors(marginal: Marginal, covariance: Floats) -> Floats:
    """Of each stratum's mean under the fitted normal, by the delta method."""
    mean, gradient = _normal_means(marginal)
    return np.asarray(np.sqrt(variances(gradient, covariance)) / (mean * (1 - mean)))
