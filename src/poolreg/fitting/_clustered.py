"""Estimates from clustered data: Student's t, and the sandwich covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from poolreg._errors import DataError, check_alpha, listing, quote, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._clusters import FEW, Clusters, check_count, one_column, refuse_mixing, within
from poolreg.data._table import Columns as Names
from poolreg.data._table import Table
from poolreg.fitting._estimates import ChiSquareTest, Estimates
from poolreg.fitting._regression import Regression
from poolreg.kernels._engine import Grouping
from poolreg.terms._columns import Columns, Dense


def student_quantile(alpha: float, df: Floats | float) -> Floats:
    check_alpha(alpha)
    return np.asarray(-special.stdtrit(np.minimum(df, 1e12), alpha / 2))


@dataclass(frozen=True, kw_only=True)
class ClusteredEstimates(Estimates):
    df: Floats  # of each one's t distribution; infinite for the normal
    spread: Bools  # a standard deviation or a correlation, which has no Wald test

    @classmethod
    def of(cls, estimates: Estimates, df: Floats, **changes: Any) -> Self:
        """`df` is that of the leading parameters."""
        fields: dict[str, Any] = (
            vars(estimates) | {"spread": np.zeros(len(estimates.names), bool)} | changes
        )
        return cls(**fields, df=np.r_[df, np.full(len(fields["names"]) - len(df), np.inf)])

    def quantiles(self, alpha: float) -> Floats:
        return student_quantile(alpha, self.df)

    def z_values(self) -> Floats:
        return np.where(self.spread, np.nan, super().z_values())

    def p_values(self) -> Floats:
        return np.asarray(2 * special.stdtr(np.minimum(self.df, 1e12), -np.abs(self.z_values())))

    def wald_test(self, hypothesis: Any) -> ChiSquareTest:
        """The p-value is from the F distribution."""
        matrix = self._constraints(hypothesis)[0]
        involved = matrix.any(axis=0)
        if self.spread[involved].any():
            raise DataError("A Wald test does not hold for a variance. Use lr_test instead.")
        df = min(self.df[involved].min(), 1e9)
        if len(matrix) > df:
            raise DataError(
                f"The clusters leave {df:g} degrees of freedom, too few to test {len(matrix)} "
                "constraints at once. Test fewer."
            )
        statistic, _, count = super().wald_test(hypothesis)
        return ChiSquareTest(statistic, float(special.fdtrc(count, df, statistic / count)), count)


def degrees_of_freedom(terms: Columns, rows: Ints, codes: Ints, label: str) -> Floats:
    """Clusters less the columns that are constant within them, for those; infinite for others."""
    constant = np.zeros(len(terms.names), bool)
    for block in terms.blocks:
        places, parts = (
            (block.place, block[1:]) if isinstance(block, Dense) else (block.places, block.band[1:])
        )
        constant[places] = all(part is None or within(codes, part[rows]) for part in parts)
    for penalty in terms.penalties:
        constant[penalty.places] = False
    count = np.count_nonzero(np.bincount(codes))
    if constant.sum() >= count:
        raise DataError(
            f"The formula has {constant.sum()} columns that are constant within the {count} "
            f"clusters of {quote(label)}, which leaves nothing to show how clusters differ. Do not "
            "use the cluster as a factor too."
        )
    return np.where(constant, count - constant.sum(), np.inf)


def check_leverage(
    regression: Regression,
    parameters: Floats,
    estimates: Estimates,
    codes: Ints,
    offset: Floats | None = None,
) -> list[str]:
    """A fit follows a cluster that alone informs a term, so that the cluster's score shows nothing.

    The effective number of clusters is 1 over the sum of their squared shares of the variance.
    """
    weight = np.abs(regression.evaluate(parameters, offset=offset, by_position=True)[1][2])
    names, few = estimates.names[~estimates.proportion], []
    for name, row in zip(names, estimates.jacobian, strict=False):
        direction = (estimates.working_covariance @ (row / np.abs(row).max()))[
            : regression.n_coefficients
        ]
        shares = np.bincount(codes, weight * regression.design.matrix.times(direction) ** 2)
        few += [name] * bool(shares.sum() ** 2 < 2.5 * (shares @ shares))
    if not few:
        return []
    message = (
        f"{listing(few)} rest(s) on only one or two clusters, so errors by cluster are far too "
        "small there. Merge such levels, or use a random effect in pr.glm instead of cluster=."
    )
    return [warn(message)]


class Sandwich:
    """Standard errors from the spread of the clusters' scores."""

    def __init__(
        self, regression: Regression, table: Table, terms: Columns, cluster: Names
    ) -> None:
        cluster = one_column(cluster)
        self.columns, rows = (cluster,), regression.evidence.rows.index
        of_row = Clusters.of(table, cluster)[1]
        refuse_mixing(regression.evidence, of_row, cluster, "cluster=")
        self._regression, self._codes = regression, np.unique(of_row[rows], return_inverse=True)[1]
        self._count, label = int(self._codes.max()) + 1, str(cluster)
        self.notes = check_count(self._count, label)
        self._df = np.minimum(degrees_of_freedom(terms, rows, self._codes, label), self._count - 1)
        self.fact = f"sandwich, from {self._count:,} clusters of {label}"

    def apply(
        self,
        estimates: Estimates,
        parameters: Floats,
        offset: Floats | None = None,
        penalty: Floats | None = None,
        hidden: Sequence[int] = (),
    ) -> ClusteredEstimates:
        """`penalty` is the diagonal of any, and `hidden` the columns that are not reported."""
        grouping = Grouping(self._count, self._codes)
        scores = self._regression.by_group(parameters, grouping, offset=offset)[1]
        scores -= scores.mean(axis=0)
        meat = scores.T @ scores * self._count / (self._count - 1)
        meat += 0 if penalty is None else np.diag(penalty)
        # A validation study is one more cluster, whose score has the variance that it should.
        bread, outside = estimates.working_covariance, self._regression.outside(parameters)
        meat += outside.information
        for k in np.flatnonzero((parameters >= self._regression.upper) & (np.diagonal(bread) > 0)):
            meat[k, k] += 1 / bread[k, k] - outside.information[k, k]  # see `release`
        if self._count >= FEW:
            self.notes += check_leverage(
                self._regression, parameters, estimates, self._codes, offset
            )
        df = np.delete(self._df, list(hidden))
        return ClusteredEstimates.of(estimates, df, working_covariance=bread @ meat @ bread)
