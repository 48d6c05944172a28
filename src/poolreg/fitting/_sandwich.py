"""Standard errors from the spread of the clusters' scores."""

from collections.abc import Callable
from functools import partial

import numpy as np

from poolreg._errors import listing, quote, warn
from poolreg._typing import Floats, Ints
from poolreg.data._clusters import FEW, Clusters, check_count, one_column, refuse_mixing
from poolreg.data._table import Columns as Names
from poolreg.data._table import Table
from poolreg.fitting._clustered import (
    ClusteredEstimates,
    check_cluster_level_columns,
    student_quantile,
)
from poolreg.fitting._estimates import USUAL_ALPHA, Z_95, Estimates, standard_errors
from poolreg.fitting._leverage import Leverage
from poolreg.fitting._regression import Regression
from poolreg.kernels._engine import Grouping
from poolreg.terms._columns import Columns
from poolreg.terms._links import log_terms

ONE_OR_TWO = 1.4  # degrees of freedom: two clusters that are set against many others leave about 1
TOO_NARROW = (
    0.5  # of the independent limits; with ten clusters, chance gives that once in 200 times
)
RUN_OFF = 100  # a standard error on the link's scale that no converged fit has
MOST_ROWS = 200  # of different clusters, whose limits are compared so


class Sandwich:
    """For a regression whose blocks each lie within one cluster.

    `levels_without_spread` names any levels whose results are all alike, which only a prior can
    fit.
    """

    def __init__(
        self,
        regression: Regression,
        table: Table,
        terms: Columns,
        cluster: Names,
        levels_without_spread: str = "",
    ) -> None:
        self.column, rows = one_column(cluster), regression.evidence.rows.index
        of_row = Clusters.of(table, self.column)[1]
        refuse_mixing(regression.evidence, of_row, self.column, "cluster=")
        self._regression, self._levels_without_spread = regression, levels_without_spread
        self.codes = np.unique(of_row[rows], return_inverse=True)[1]  # by position
        self._count, label = int(self.codes.max()) + 1, str(self.column)
        self._of_count = check_count(self._count, label)
        check_cluster_level_columns(terms, rows, self.codes, label)
        self.fact = f"sandwich, from {self._count:,} clusters of {label}"

    def at(
        self, parameters: Floats, offset: Floats | None = None, penalty: Floats | None = None
    ) -> Callable[[Estimates], tuple[Estimates, list[str]]]:
        """What gives estimates their sandwich errors. `penalty` is the diagonal of any."""
        return partial(self._adjust, parameters, offset, penalty)

    def _adjust(
        self,
        parameters: Floats,
        offset: Floats | None,
        penalty: Floats | None,
        estimates: Estimates,
    ) -> tuple[Estimates, list[str]]:
        regression, bread = self._regression, estimates.working_covariance
        coefficients = slice(regression.n_coefficients)
        # A validation study, a prior or a penalty is one more cluster, of known variance.
        outside = regression.outside(parameters).information
        outside = outside if penalty is None else outside + np.diag(penalty)
        eta = regression.predictor(parameters, offset)
        leverage = find_leverage(regression, eta, self.codes, outside[coefficients, coefficients])
        grouping = Grouping(self._count, self.codes)
        scores = regression.by_group(parameters, grouping, offset=offset)[1]
        scores -= scores.mean(axis=0)
        scores[:, coefficients] = leverage.corrected(scores[:, coefficients])
        scores[:, coefficients.stop :] *= np.sqrt(self._count / (self._count - 1))
        meat = scores.T @ scores + outside
        for k in np.flatnonzero((parameters >= regression.upper) & (np.diagonal(bread) > 0)):
            meat[k, k] += 1 / bread[k, k] - outside[k, k]  # see `allow_for_bounds`

        df = leverage.degrees_of_freedom(estimates.jacobian[~estimates.proportion])
        covariance = bread @ meat @ bread
        adjusted = ClusteredEstimates.of(
            estimates, df, working_covariance=covariance, leverage=leverage
        )
        on_few = list(estimates.names[~estimates.proportion][df < ONE_OR_TWO])
        return adjusted, self._of_count + self._warnings(
            on_few, self._too_alike(estimates, adjusted)
        )

    def _too_alike(self, plain: Estimates, adjusted: Estimates) -> bool:
        """Whether some coefficient or cluster has far narrower limits than independence gives."""
        matrix = self._regression.design.matrix
        firsts = np.unique(self.codes, return_index=True)[1]
        rows = [matrix.row(k) for k in firsts[:: len(firsts) // MOST_ROWS + 1].tolist()]
        leading = (slice(matrix.n_coefficients),) * 2
        if standard_errors(np.array(rows), plain.working_covariance[leading]).max() > RUN_OFF:
            return False  # there has been a warning of separation
        functions = np.vstack([plain.jacobian[~plain.proportion, : matrix.n_coefficients], *rows])
        functions = functions[functions.any(axis=1)]
        by_cluster = standard_errors(functions, adjusted.working_covariance[leading])
        by_cluster *= student_quantile(USUAL_ALPHA, adjusted.degrees_of_freedom(functions))
        independent = Z_95 * standard_errors(functions, plain.working_covariance[leading])
        return bool((by_cluster < TOO_NARROW * independent).any())

    def _warnings(self, on_few: list[str], too_alike: bool) -> list[str]:
        messages = []
        if on_few and self._count >= FEW:  # with fewer clusters, there has been a warning already
            messages.append(
                f"{listing(on_few)} rest(s) on only one or two clusters, so errors by cluster "
                "cannot be trusted there. Merge such levels, or use a random effect in pr.glm "
                "instead of cluster=."
            )
        if self._levels_without_spread:
            messages.append(
                f"The results are all alike for {self._levels_without_spread}, so clusters show no "
                "spread there, and the errors by cluster are far too small. Use the random effect "
                f"(1 | {self.column}) instead of cluster=, and then .sample()."
            )
        if too_alike and not (messages or self._of_count):
            messages.append(
                f"Some clusters of {quote(self.column)} happen to agree so closely that limits by "
                "cluster are under half as wide as those for independent individuals, and cannot "
                "be trusted. That is common where a term rests on few clusters. Use the random "
                f"effect (1 | {self.column}) instead of cluster=."
            )
        return [warn(message) for message in messages]


def find_leverage(regression: Regression, eta: Floats, codes: Ints, outside: Floats) -> Leverage:
    """Rows weigh by the information in their true statuses, which pooling lowers about evenly."""
    log_q, log_p, score_q, score_p = log_terms(regression.link, eta)[:4]
    information = np.exp(log_q) * score_q**2 + np.exp(log_p) * score_p**2
    weights = regression.evidence.people() * information
    return Leverage.of(regression.design.matrix, weights, codes, outside)
