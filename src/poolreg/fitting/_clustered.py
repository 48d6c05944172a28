"""Estimates from clustered data: Student's t in place of the normal."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from poolreg._errors import DataError, check_alpha, quote
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._clusters import within
from poolreg.fitting._estimates import MANY, ChiSquareTest, Estimates
from poolreg.fitting._leverage import Leverage
from poolreg.terms._columns import Columns, Dense

MANY_FOR_F = 1e9  # degrees of freedom, at which F is χ², and beyond which SciPy's loses digits


def student_quantile(alpha: float, df: Floats | float) -> Floats:
    check_alpha(alpha)
    return np.asarray(-special.stdtrit(np.minimum(df, MANY), alpha / 2))


@dataclass(frozen=True, kw_only=True)
class ClusteredEstimates(Estimates):
    df: Floats  # of each one's t distribution; infinite for the normal
    spread: Bools  # a standard deviation or a correlation, which has no Wald test
    leverage: Leverage | None = None  # with sandwich errors

    @classmethod
    def of(cls, estimates: Estimates, df: Floats, **changes: Any) -> Self:
        """`df` is that of the leading parameters."""
        count = len(changes.get("names", estimates.names))
        changes = {"spread": np.zeros(count, bool)} | changes
        return cls.extending(estimates, df=np.r_[df, np.full(count - len(df), np.inf)], **changes)

    def quantiles(self, alpha: float) -> Floats:
        return student_quantile(alpha, self.df)

    def degrees_of_freedom(self, gradient: Floats) -> Floats:
        """With random effects, the fewest of any coefficient."""
        if self.leverage:
            return self.leverage.degrees_of_freedom(gradient)
        return np.full(len(gradient), self.df.min(initial=MANY))

    def z_values(self) -> Floats:
        return np.where(self.spread, np.nan, super().z_values())

    def p_values(self) -> Floats:
        return np.asarray(2 * special.stdtr(np.minimum(self.df, MANY), -np.abs(self.z_values())))

    def wald_test(self, hypothesis: Any) -> ChiSquareTest:
        """The p-value is from the F distribution."""
        matrix = self._constraints(hypothesis)[0]
        involved = matrix.any(axis=0)
        if self.spread[involved].any():
            raise DataError("A Wald test does not hold for a variance. Use lr_test instead.")
        df = min(self.df[involved].min(), MANY_FOR_F)
        if self.leverage:
            df = self.leverage.joint_degrees_of_freedom(matrix @ self.jacobian)
        if len(matrix) > df:
            raise DataError(
                f"The clusters leave {df:.3g} degrees of freedom, too few to test {len(matrix)} "
                "constraints at once. Test fewer."
            )
        statistic, _, count = super().wald_test(hypothesis)
        left = df - count + 1 if self.leverage else df  # a sandwich's is Hotelling's T²
        pvalue = special.fdtrc(count, left, statistic / count * left / df)
        return ChiSquareTest(statistic, float(pvalue), count)


def check_cluster_level_columns(terms: Columns, rows: Ints, codes: Ints, label: str) -> None:
    """Refuses as many columns that are constant within clusters as there are clusters."""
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
