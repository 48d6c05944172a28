"""Builds the joint model from formulas and data, with its starting values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from poolreg._errors import DataError, quote
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._pooled import PooledData, evidence_of
from poolreg.data._table import Table
from poolreg.fitting._design import Design, make_design
from poolreg.kernels import _missing
from poolreg.kernels._engine import Rows
from poolreg.likelihood.missing._covariates import LinearColumns, Sample
from poolreg.likelihood.missing._model import (
    CHOICE,
    NORMAL,
    ONES,
    RISK,
    ZEROS,
    Block,
    ConditionalDensity,
    JointModel,
    Predictor,
    for_both_statuses,
    pattern_column,
    with_levels,
)
from poolreg.likelihood.missing._normality import check_level_model, check_normal_model
from poolreg.likelihood.missing._patterns import STATUS, Missingness, Pattern
from poolreg.terms._columns import Columns
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, predictor_at
from poolreg.terms._rank import independent_columns

PEOPLE_PER_SLOPE = 5  # the fewest that a pattern needs
LEAST_SD = 1e-8  # that a normal model starts from, so that its log is finite


class Specification:
    """The joint `model`, and the fitted `missingness`.

    `columns` and `design` are those of the risk, with stand-ins in the gaps.
    """

    def __init__(
        self,
        formula: Formula,
        data: PooledData,
        link: Link,
        sample: Sample,
        missingness: Missingness,
        patterns: Sequence[Pattern],
    ) -> None:
        self._sample = sample
        self._filled = sample.filled()
        self.notes: list[str] = []
        self._linear = linear = LinearColumns(sample.covariates)
        models_patterns = len(patterns) > 1 and not missingness.ignorable
        _check_size(len(linear.labels) if sample.observed or models_patterns else 0)
        formula, self.columns, self.design = _fit(
            formula, self._filled, sample.observed, evidence_of(data).rows.index
        )
        self._blocks = [Block(formula, self.design.scaling, pattern_column(linear) + 1)]
        level = predictor_at(link, evidence_of(data).rough_prevalence())
        densities = [ConditionalDensity(RISK, [_block_predictor(self.design, self._blocks, level)])]
        self.missingness = replace(missingness, formulas=dict(missingness.formulas))
        if sample.observed or models_patterns:
            self._linear_columns = linear(sample.values)
            # Complete covariates that others determine add nothing to a linear model.
            n_complete = linear.first[sum(not c.incomplete for c in sample.covariates)]
            self._usable = [
                *independent_columns(self._linear_columns[:n_complete]),
                *range(n_complete, len(linear.labels)),
            ]
        densities += [self._covariate(k) for k, c in enumerate(sample.covariates) if c.incomplete]
        codes = None
        if models_patterns:
            codes = np.zeros(len(sample.table), np.int64)
            for code, pattern in enumerate(patterns):
                codes[pattern.rows] = code
            odds = [self._pattern(pattern, len(patterns[0].rows)) for pattern in patterns[1:]]
            densities.append(ConditionalDensity(CHOICE, odds, pattern_column(linear)))
        self.model = JointModel(link, linear, densities, self._blocks, codes)
        _check_size(len(self.model.labels))

    def _covariate(self, k: int) -> ConditionalDensity:
        """The model of the k-th covariate, which is incomplete, given those before it."""
        linear, values = self._linear, self._sample.values
        covariate = linear.covariates[k]
        regressors = self._regressors(k)
        # The model is checked on the rows that have this covariate and all those before it.
        seen = ~np.isnan(values[: k + 1]).any(axis=0)
        labels = [linear.labels[column] for column in regressors]
        numbers = [j for j, column in enumerate(regressors) if self._is_plain_number(column)]
        if covariate.levels is not None:
            columns = np.vstack([self._linear_columns[regressors], values[k]])[:, seen]
            self.notes += check_level_model(covariate.name, columns, numbers, labels)
            return self._choice_density(k, regressors)
        columns = self._linear_columns[[*regressors, linear.first[k]]][:, seen]
        if columns.shape[1] > len(regressors) and len(regressors) not in independent_columns(
            columns
        ):
            raise DataError(
                f"The columns are collinear: {quote(covariate.name)} is determined by the other "
                "covariates wherever it is observed. Fill it in from them, or leave it out."
            )
        self.notes += check_normal_model(covariate.name, columns, numbers, labels)
        return self._normal_density(k, regressors)

    def _regressors(self, k: int) -> list[int]:
        """The columns that the k-th covariate's model is linear in, if its rows can fit them."""
        linear = self._linear
        name = linear.covariates[k].name
        known = self._sample.observed[name]
        earlier = [column for column in self._usable if column < linear.first[k]]
        # A term that the observed rows cannot tell from the others has nothing to add.
        distinct = {
            earlier[j] for j in independent_columns(self._linear_columns[earlier][:, known])
        }
        regressors = [c for c in earlier if c in distinct or not self._is_made_by_formula(c)]
        independent = independent_columns(self._linear_columns[regressors][:, known])
        if len(independent) < len(regressors) or known.sum() <= len(regressors):
            lost = next(
                (c for j, c in enumerate(regressors) if j not in independent), regressors[-1]
            )
            raise DataError(
                f"{quote(name)} is observed in too few rows ({known.sum():,}), or in too "
                f"few kinds of row, to learn how it depends on {quote(linear.labels[lost])}. Merge "
                "sparse levels, or leave one of the two out."
            )
        return regressors

    def _choice_density(self, k: int, regressors: list[int]) -> ConditionalDensity:
        """The log odds of each level against the first, which start at the observed shares."""
        linear = self._linear
        covariate = linear.covariates[k]
        known = self._sample.observed[covariate.name]
        counts = np.bincount(self._sample.values[k, known].astype(np.int64))
        odds = [
            self._linear_predictor(
                f"odds[{label}]", regressors, np.log(count / counts[0]), quote(label)
            )
            for label, count in zip(covariate.labels, counts[1:], strict=True)
        ]
        return ConditionalDensity(CHOICE, odds, len(linear.labels) + with_levels(linear).index(k))

    def _normal_density(self, k: int, regressors: list[int]) -> ConditionalDensity:
        """A linear mean and one standard deviation, which start from least squares."""
        covariate = self._linear.covariates[k]
        known = self._sample.observed[covariate.name]
        response = int(self._linear.first[k])
        x = self._linear_columns[regressors][:, known]
        y = self._linear_columns[response, known]
        start = np.asarray(np.linalg.solve(x @ x.T, x @ y), np.float64)
        mean = self._linear_predictor(f"mean[{covariate.name}]", regressors, 0.0)
        mean = replace(
            mean,
            jacobian=covariate.scale * mean.jacobian,
            start=start,
            shift=covariate.centre * np.eye(len(regressors))[0],
        )
        sd = Predictor(
            labels=[f"sd[{covariate.name}]"],
            columns=for_both_statuses([ONES]),
            jacobian=np.eye(1),
            start=np.log([max(float(np.std(y - start @ x)), LEAST_SD)]),
            shift=np.log(covariate.scale),
            logged=True,
        )
        return ConditionalDensity(NORMAL, [mean, sd], response)

    def _is_plain_number(self, column: int) -> bool:
        """Whether a column is a continuous covariate as it stands in the data."""
        if column == ONES or self._is_made_by_formula(column):
            return False
        return self._linear.covariates[self._linear.owner[column]].levels is None

    def _is_made_by_formula(self, column: int) -> bool:
        return bool(column and self._linear.covariates[self._linear.owner[column]].made_by)

    def _pattern(self, pattern: Pattern, n_complete: int) -> Predictor:
        """The log odds of a pattern against the complete one."""
        prefix = f"missing[{pattern.label}]"
        key = frozenset(pattern.lacks)
        level = np.log(len(pattern.rows) / n_complete)
        subject = f"lacking {quote(pattern.label)}"
        if key in self.missingness.formulas:
            predictor = self._formula_predictor(key, level)
            labels = [f"{prefix}:{label}" for label in predictor.labels]
            predictor = replace(predictor, labels=labels, subject=subject)
        else:
            lacked = [
                k for k, c in enumerate(self._linear.covariates) if c.name in pattern.covariates
            ]
            regressors = [
                c
                for c in self._usable
                if self._linear.owner[c] not in lacked and not self._is_made_by_formula(c)
            ]
            predictor = self._linear_predictor(prefix, regressors, level, subject)
            if pattern.has_specimen:
                label = f"{prefix}:{STATUS}"
                if label in predictor.labels:  # a covariate has that name
                    label += "_"
                predictor = replace(
                    predictor,
                    labels=[*predictor.labels, label],
                    columns=np.vstack([predictor.columns, [ZEROS, ONES]]),
                    jacobian=scipy.linalg.block_diag(predictor.jacobian, np.eye(1)),
                    start=np.append(predictor.start, 0),
                )
        needed = PEOPLE_PER_SLOPE * (len(predictor.labels) - 1)
        if len(pattern.rows) < needed:
            raise DataError(
                f"The pattern that lacks {quote(pattern.label)} is too rare to fit: it has only "
                f"{self._sample.table.where(pattern.rows)}, and its {len(predictor.labels)} "
                f"coefficients need {needed} people. Give it a simpler formula, as in mechanism="
                f'{{"{pattern.label}": "~ 1"}}, or use mechanism="ignorable".'
            )
        return predictor

    def _linear_predictor(
        self, prefix: str, columns: list[int], level: float, subject: str = ""
    ) -> Predictor:
        """A predictor that is linear in these columns, and starts constant at `level`."""
        labels = [f"{prefix}:{self._linear.labels[column]}" for column in columns]
        start = level * np.eye(len(columns))[0]
        return Predictor(
            labels,
            for_both_statuses(columns),
            self._linear.jacobian(columns),
            start,
            subject=subject,
        )

    def _formula_predictor(self, key: frozenset[str], level: float) -> Predictor:
        """The predictor of a pattern that has its own formula. Its blocks join the model's."""
        formula = self.missingness.formulas[key]
        table = self._filled
        observed = self._sample.observed
        statuses: list[int | None] = [None]
        if STATUS in formula.variables:
            statuses = [0, 1]
            twice = table.take(np.tile(np.arange(len(table)), 2))
            frame = twice.frame.assign(**{STATUS: np.repeat([0, 1], len(table))})
            table = Table(frame, twice.source_rows)
            observed = {name: np.tile(rows, 2) for name, rows in observed.items()}
        formula, _, design = _fit(formula, table, observed, np.arange(len(table)))
        self.missingness.formulas[key] = formula
        for status in statuses:
            self._blocks.append(Block(formula, design.scaling, self._blocks[-1].offset + 1, status))
        return _block_predictor(design, self._blocks[-len(statuses) :], level)


def _block_predictor(design: Design, blocks: Sequence[Block], level: float) -> Predictor:
    """The predictor that reads one block for both statuses, or one block for each."""
    negative, positive = blocks[0], blocks[-1]
    columns = np.arange(len(design.names))[:, None] + np.array([negative.first, positive.first])
    return Predictor(
        design.names, columns, design.scaling.jacobian(), design.constant(level),
        offset=(negative.offset, positive.offset),
    )  # fmt: skip


def _fit(
    formula: Formula, table: Table, observed: dict[str, Bools], rows: Ints
) -> tuple[Formula, Columns, Design]:
    """The fitted formula, its columns, and its design on `rows`. The table's gaps are filled."""
    formula, terms = formula.fit_filled(table, observed)
    for expression in formula.expressions.values():
        if expression.only_for:
            raise DataError(
                f"In {formula.text!r}, the value of {expression.code.label} for one person depends "
                "on other rows, so it cannot be evaluated at values that are missing. Use "
                "center(), scale() or fixed numbers, or compute the term as a column."
            )
    values = _values(terms)
    finite = np.asarray(np.isfinite(values).all(axis=1))
    if not finite.all():
        # A term may have no value at a stand-in. It is an error only at values that were observed,
        # or if no row is left.
        at_fault = np.all(
            [~finite, *(observed[v] for v in formula.variables if v in observed)], axis=0
        )
        if finite[rows].any():
            rows = rows[finite[rows]]
        else:
            at_fault = at_fault if at_fault.any() else ~finite
        if at_fault.any():
            formula.encode(table.take(np.flatnonzero(at_fault)))  # raises, naming the term
    return formula, terms, make_design(terms, Rows(rows, len(table)), dense=True)


def _values(terms: Columns) -> Floats:
    return terms.matrix() if terms.offset is None else np.c_[terms.matrix(), terms.offset]


def _check_size(count: int) -> None:
    if count > _missing.max_parameters:
        raise DataError(
            f"The models of risk, covariates and missingness need at least {count:,} parameters, "
            f"and the limit is {_missing.max_parameters:,}. Is an identifier among the covariates?"
        )
