"""Standard errors from the spread of the clusters' scores."""

import numpy as np

from poolreg._errors import listing, warn
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import FEW, Clusters, check_count, one_column, refuse_mixing
from poolreg.data._table import Columns as Names
from poolreg.data._table import Table
from poolreg.fitting._clustered import ClusteredEstimates, check_cluster_level_columns
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._leverage import Leverage
from poolreg.fitting._regression import Regression
from poolreg.kernels._engine import Grouping
from poolreg.terms._columns import Columns

ONE_OR_TWO = 1.4  # degrees of freedom: two clusters that are set against many others leave about 1


class Sandwich:
    """For a regression whose blocks each lie within one cluster."""

    def __init__(
        self, regression: Regression, table: Table, terms: Columns, cluster: Names
    ) -> None:
        cluster = one_column(cluster)
        self.columns, rows = (cluster,), regression.evidence.rows.index
        of_row = Clusters.of(table, cluster)[1]
        refuse_mixing(regression.evidence, of_row, cluster, "cluster=")
        self._regression = regression
        self.codes = np.unique(of_row[rows], return_inverse=True)[1]  # by position
        self._count, label = int(self.codes.max()) + 1, str(cluster)
        self.notes = check_count(self._count, label)
        check_cluster_level_columns(terms, rows, self.codes, label)
        self.fact = f"sandwich, from {self._count:,} clusters of {label}"

    def apply(
        self,
        estimates: Estimates,
        parameters: Floats,
        offset: Floats | None = None,
        penalty: Floats | None = None,
    ) -> ClusteredEstimates:
        """`penalty` is the diagonal of any. Each cluster's score is corrected for its leverage."""
        regression, coefficients = self._regression, slice(self._regression.n_coefficients)
        # A validation study, a prior or a penalty is one more cluster, of known variance.
        bread, outside = estimates.working_covariance, regression.outside(parameters).information
        outside = outside if penalty is None else outside + np.diag(penalty)
        leverage = find_leverage(
            regression, parameters, self.codes, outside[coefficients, coefficients], offset
        )
        grouping = Grouping(self._count, self.codes)
        scores = regression.by_group(parameters, grouping, offset=offset)[1]
        scores -= scores.mean(axis=0)
        scores[:, coefficients] = leverage.corrected(scores[:, coefficients])
        scores[:, coefficients.stop :] *= np.sqrt(self._count / (self._count - 1))
        meat = scores.T @ scores + outside
        for k in np.flatnonzero((parameters >= regression.upper) & (np.diagonal(bread) > 0)):
            meat[k, k] += 1 / bread[k, k] - outside[k, k]  # see `release`

        df = leverage.degrees_of_freedom(estimates.jacobian[~estimates.proportion])
        few = estimates.names[~estimates.proportion][df < ONE_OR_TWO]
        if len(few) and self._count >= FEW:
            message = (
                f"{listing(list(few))} rest(s) on only one or two clusters, so errors by cluster "
                "cannot be trusted there. Merge such levels, or use a random effect in pr.glm "
                "instead of cluster=."
            )
            self.notes.append(warn(message))
        covariance = bread @ meat @ bread
        return ClusteredEstimates.of(
            estimates, df, working_covariance=covariance, leverage=leverage
        )


def find_leverage(
    regression: Regression,
    parameters: Floats,
    codes: Ints,
    outside: Floats,
    offset: Floats | None = None,
) -> Leverage:
    """Rows weigh by the information in their true statuses, which pooling lowers about evenly."""
    log_q, log_p, score_q, score_p = regression.link._terms(
        regression.predictor(parameters, offset)
    )[:4]
    weights = regression.people() * (np.exp(log_q) * score_q**2 + np.exp(log_p) * score_p**2)
    return Leverage.of(regression.design.matrix, weights, codes, outside)
