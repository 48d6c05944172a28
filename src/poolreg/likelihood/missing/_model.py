"""The joint model of covariates, status and missingness, laid out for the quadrature.

csrc/include/poolreg/missing/model.hpp defines predictors and columns. What it calls a factor is a
`ConditionalDensity` here, since a factor in a formula is something else.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from poolreg._typing import Floats, Ints
from poolreg.data._table import Table
from poolreg.fitting._scaling import Scaling
from poolreg.likelihood.missing._covariates import LinearColumns
from poolreg.likelihood.missing._patterns import STATUS
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link

RISK, NORMAL, CHOICE = range(3)  # the families of density, in the core's order
ZEROS, ONES = -1, 0  # the indices that stand for a column of zeros and for the intercept's column


@dataclass(frozen=True)
class Predictor:
    """A linear predictor, with its run of parameters.

    The values that are reported are `jacobian` @ the working parameters + `shift`.
    """

    labels: list[str]
    columns: Ints  # (parameter, status)
    jacobian: Floats
    start: Floats
    shift: Floats | float = 0.0
    offset: tuple[int, int] = (ZEROS, ZEROS)  # a column for each status
    logged: bool = False  # whether it is a log, whose exponential is reported
    subject: str = ""  # what it is the odds of, for messages


class ConditionalDensity(NamedTuple):
    """One conditional density of the joint model: of the status, a covariate or the pattern."""

    family: int
    predictors: list[Predictor]
    response: int = ZEROS  # the column that it is the density of; the status needs none


class Block(NamedTuple):
    """A formula's working columns and then its offset, from column `first` on."""

    formula: Formula
    scaling: Scaling
    first: int
    status: int | None = None  # the one it is evaluated at, if it uses the status

    @property
    def offset(self) -> int:
        return self.first + len(self.scaling.scale)

    def with_status(self, table: Table) -> Table:
        if self.status is None:
            return table
        return Table(table.frame.assign(**{STATUS: self.status}), table.source_rows)

    def write(self, table: Table, columns: Floats) -> None:
        """Fills its part of the model's (column, row). A term may have no value in some rows."""
        terms = self.formula.encode_clean(self.with_status(table))
        with np.errstate(invalid="ignore", over="ignore"):
            columns[self.first : self.offset] = self.scaling.apply(terms).dense
        columns[self.offset] = 0 if terms.offset is None else terms.offset


class Layout(NamedTuple):
    """A model as the core takes it."""

    densities: list[tuple[int, int, int]]  # family, number of predictors, response
    start: Ints  # where each predictor's parameters begin, and where the last one's end
    column: Ints  # (parameter, status)
    offset: Ints  # (predictor, status)


@dataclass(frozen=True)
class JointModel:
    """A product of densities: of the status, each incomplete covariate, and perhaps the pattern.

    The columns are `linear`'s, the values of each incomplete covariate that has levels, the pattern
    of each row, and then the blocks.
    """

    link: Link
    linear: LinearColumns
    densities: Sequence[ConditionalDensity]
    blocks: Sequence[Block]
    pattern: Ints | None = field(default=None, repr=False)  # by row; 0 is the complete one

    @cached_property
    def predictors(self) -> list[Predictor]:
        return [predictor for density in self.densities for predictor in density.predictors]

    @cached_property
    def layout(self) -> Layout:
        return Layout(
            [(d.family, len(d.predictors), d.response) for d in self.densities],
            np.cumsum([0, *(len(predictor.labels) for predictor in self.predictors)]),
            np.concatenate([predictor.columns for predictor in self.predictors]),
            np.array([predictor.offset for predictor in self.predictors]),
        )

    @cached_property
    def labels(self) -> list[str]:
        return [label for predictor in self.predictors for label in predictor.labels]

    def split(self, parameters: Floats) -> list[Floats]:
        """The parameters of each predictor."""
        return np.split(parameters, self.layout.start[1:])[:-1]

    def without_missingness(self) -> "JointModel":
        """The model of covariates and status alone. Its parameters lead this one's."""
        if self.pattern is None:
            return self
        return replace(self, densities=self.densities[:-1], blocks=self.blocks[:1], pattern=None)

    def standard_residuals(self, parameters: Floats) -> dict[int, Floats]:
        """By normal covariate, the combination of `linear`'s columns that is standard normal."""
        by_predictor = iter(self.split(parameters))
        residuals = {}
        for density in self.densities:
            values = [next(by_predictor) for _ in density.predictors]
            if density.family == NORMAL:
                coefficients, log_sd = values
                residual = np.zeros(len(self.linear.labels))
                residual[density.predictors[0].columns[:, 0]] = -coefficients
                residual[density.response] = 1
                residuals[int(self.linear.owner[density.response])] = residual * np.exp(-log_sd)
        return residuals


def with_levels(linear: LinearColumns) -> list[int]:
    """The incomplete covariates whose values are columns, straight after `linear`'s."""
    return [k for k, c in enumerate(linear.covariates) if c.incomplete and c.levels is not None]


def pattern_column(linear: LinearColumns) -> int:
    """The index of the column that holds each row's pattern."""
    return len(linear.labels) + len(with_levels(linear))


def for_both_statuses(columns: Sequence[int] | Ints) -> Ints:
    """Columns that do not depend on the status."""
    return np.repeat(np.asarray(columns, np.int64)[:, None], 2, axis=1)
