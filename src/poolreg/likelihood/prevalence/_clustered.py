"""Prevalence averaged over clusters, under nested normal intercepts on the logit scale."""

import numpy as np
from scipy import special

from poolreg._errors import warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._clusters import Clusters
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._boundary import boundary_profiles, release
from poolreg.fitting._clustered import student_quantile
from poolreg.fitting._design import make_design
from poolreg.fitting._estimates import variances
from poolreg.fitting._regression import Regression
from poolreg.fitting.random._averages import average_risk, logit_limits, normal_rule
from poolreg.fitting.random._joint import Joint
from poolreg.fitting.random._marginal import ZERO, maximise_marginal
from poolreg.kernels._engine import Band
from poolreg.likelihood.prevalence._strata import Strata
from poolreg.terms._bars import RandomCall
from poolreg.terms._columns import Columns, Sparse
from poolreg.terms._formula import Formula
from poolreg.terms._links import as_link
from poolreg.terms._random import random_terms

ASSUMED_SD = 1.0  # when the strata say little of it
FEW_POSITIVE = 5
LOGIT = as_link("logit")


@one_blas_thread()
def over_clusters(
    data: PooledData, strata: Strata, plain: Floats, levels: list[str], alpha: float
) -> tuple[Floats, dict[str, float], list[str]]:
    """Rows of estimates and limits, the other parameters, and any warnings.

    `plain` holds those rows for independent individuals. A stratum whose estimate there is 0 or 1
    stays so, and says nothing of the variances.
    """
    table, evidence = records_of(data).table, evidence_of(data)
    rows, inside = evidence.rows.index, (plain[0] > 0) & (plain[0] < 1)
    calls = [
        RandomCall("~ 1", tuple(levels[:k]), levels[k - 1], True) for k in range(1, len(levels) + 1)
    ]
    one = Formula.parse("~ 1", table, ()).fit(table, "")[0]
    terms, codes = random_terms(calls, [one] * len(calls), table, rows)
    result, sds, others = plain.copy(), np.full(len(terms), np.nan), {}
    if inside.any():
        place = np.where(inside, np.cumsum(inside) - 1, -1)[strata.of_row]
        names = [
            ", ".join(map(str, key)) or "prevalence" for key in strata.keys[inside].to_numpy(object)
        ]
        offset = np.where(inside, 0.0, np.where(plain[0] == 1, 40, -40))[strata.of_row]
        block = Sparse(np.arange(len(names)), Band(len(names), place))
        columns = Columns(names, [block], None if inside.all() else offset, len(table))
        regression = Regression(data, make_design(columns, evidence.rows), LOGIT)
        joint = Joint(regression, terms, codes, table)
        found = maximise_marginal(joint, columns, informative=place[rows] >= 0)
        parameters, notes = found.maximum.solution.parameters, found.notes
        spread, jacobian = parameters[joint.spread], regression.design.scaling.jacobian()
        variance = np.full(len(names), spread @ spread)
        mean, by_eta, by_variance = average_risk(
            LOGIT, jacobian @ parameters[: len(names)], variance
        )
        slopes = np.c_[by_eta[:, None] * jacobian, 2 * np.outer(by_variance, spread)]
        covariance, aided = found.covariance, regression.aided
        if aided.any():
            profiles = boundary_profiles(found.maximum, aided)
            covariance = release(covariance, found.maximum.solution, profiles, aided)
        quantile = student_quantile(alpha, np.minimum(found.df, found.counts[0] - 1))
        reach = quantile * np.sqrt(variances(slopes, covariance))
        result[:, inside] = mean, *logit_limits(mean, reach)
        sds = np.abs(spread) * (np.abs(spread) > ZERO)
        others = dict(
            zip(evidence.parameter_labels, parameters[joint.spread.stop :].tolist(), strict=True)
        )
    else:
        message = (
            "No stratum has both positive and negative pools, so the spread between clusters is "
            f"unknown. The limits take its standard deviation to be {ASSUMED_SD:g}."
        )
        notes = [warn(message)]
    sd = float(np.linalg.norm(sds)) if inside.any() else ASSUMED_SD
    if inside.any() and (count := strata.n_positive[inside].sum()) < FEW_POSITIVE:
        sd = max(sd, ASSUMED_SD)
        message = (
            f"With {count:.0f} positive test(s) the spread between clusters is barely known, so "
            "the upper limits may be too low."
        )
        notes = [*notes, warn(message)]
    if (empty := plain[0] == 0).any():
        result[2, empty] = _upper_limits(
            data, strata, Clusters.of(table, levels[0])[1], empty, plain[2], sd
        )
    return (
        result,
        others | {f"sd[{name}]": float(sd) for name, sd in zip(levels, sds, strict=True)},
        notes,
    )


def _upper_limits(
    data: PooledData, strata: Strata, cluster: Ints, empty: Bools, upper: Floats, sd: float
) -> Floats:
    """The average at which no infection is as unlikely as it is at the independent `upper` limit.

    All the variance is put between the outermost clusters, which errs on the wide side.
    """
    tests = records_of(data).tests
    people = (tests.depth > 0) * tests.individuals
    of_unit, wanted = cluster[tests.alike.row] if tests.alike else cluster, empty[strata.of_unit]
    cells, cell = np.unique((strata.of_unit * len(cluster) + of_unit)[wanted], return_inverse=True)
    sizes, stratum = (
        np.bincount(cell, people[wanted]),
        (np.cumsum(empty) - 1)[cells // len(cluster)],
    )
    with np.errstate(divide="ignore"):
        target = np.bincount(stratum, sizes) * np.log1p(-upper[empty])
    (points, weights), logit = normal_rule(sd), np.full(len(target), -40.0)
    for step in 80 * 0.5 ** np.arange(1, 32):
        clear = sizes[:, None] * special.log_expit(-(logit + step)[stratum, None] - sd * points)
        logit += step * (np.bincount(stratum, special.logsumexp(clear, axis=1, b=weights)) > target)
    mean: Floats = average_risk(LOGIT, logit, np.full(len(logit), sd**2))[0]
    return np.maximum(mean, upper[empty])
