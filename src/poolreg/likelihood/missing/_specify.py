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
    Factor,
    JointModel,
    Predictor,
    for_both,
    pattern_column,
    with_levels,
)
from poolreg.likelihood.missing._normality import check_level_model, check_normal_model
from poolreg.likelihood.missing._patterns import STATUS, Missingness, Pattern
from poolreg.terms._columns import Columns
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, predictor_at

PEOPLE_PER_SLOPE = 5  # the fewest that a pattern needs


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
        self._sample, self._filled = sample, sample.filled()
        self.notes: list[str] = []
        self._linear = linear = LinearColumns(sample.covariates)
        modelled = len(patterns) > 1 and not missingness.ignorable
        _check_size(len(linear.labels) if sample.observed or modelled else 0)
        formula, self.columns, self.design = _fit(
            formula, self._filled, sample.observed, evidence_of(data).rows.index
        )
        self._blocks = [Block(formula, self.design.scaling, pattern_column(linear) + 1)]
        level = predictor_at(link, evidence_of(data).rough_prevalence())
        factors = [Factor(RISK, [_of_blocks(self.design, self._blocks, level)])]
        self.missingness = replace(missingness, formulas=dict(missingness.formulas))
        if sample.observed or modelled:
            self._linear_columns = linear(sample.values)
            # Complete covariates that others determine add nothing to a linear model.
            n_complete = linear.first[sum(not c.incomplete for c in sample.covariates)]
            self._usable = [
                *_independent(self._linear_columns[:n_complete]),
                *range(n_complete, len(linear.labels)),
            ]
        factors += [self._covariate(k) for k, c in enumerate(sample.covariates) if c.incomplete]
        codes = None
        if modelled:
            codes = np.zeros(len(sample.table), np.int64)
            for code, pattern in enumerate(patterns):
                codes[pattern.rows] = code
            odds = [self._pattern(pattern, len(patterns[0].rows)) for pattern in patterns[1:]]
            factors.append(Factor(CHOICE, odds, pattern_column(linear)))
        self.model = JointModel(link, linear, factors, self._blocks, codes)
        _check_size(len(self.model.labels))

    def _covariate(self, k: int) -> Factor:
        """The model of an incomplete covariate, given those before it."""
        linear, values = self._linear, self._sample.values
        covariate, known = linear.covariates[k], ~np.isnan(values[k])
        given = [column for column in self._usable if column < linear.first[k]]
        # A term that the observed rows cannot tell from the others has nothing to add.
        told = {given[j] for j in _independent(self._linear_columns[given][:, known])}
        given = [column for column in given if column in told or not self._is_made(column)]
        x = self._linear_columns[given][:, known]
        if len(kept := _independent(x)) < len(given) or known.sum() <= len(given):
            lost = next((c for j, c in enumerate(given) if j not in kept), given[-1])
            raise DataError(
                f"{quote(covariate.name)} is observed in too few rows ({known.sum():,}), or in too "
                f"few kinds of row, to learn how it depends on {quote(linear.labels[lost])}. Merge "
                "sparse levels, or leave one of the two out."
            )
        labels, seen = [linear.labels[c] for c in given], ~np.isnan(values[: k + 1]).any(axis=0)
        curved = [
            j
            for j, c in enumerate(given)
            if c and not self._is_made(c) and linear.covariates[linear.owner[c]].levels is None
        ]
        if covariate.levels is not None:
            whole = np.vstack([self._linear_columns[given], values[k]])[:, seen]
            self.notes += check_level_model(covariate.name, whole, curved, labels)
            counts = np.bincount(values[k, known].astype(np.int64))
            odds = [
                self._of_linear(f"odds[{label}]", given, np.log(count / counts[0]), quote(label))
                for label, count in zip(covariate.labels, counts[1:], strict=True)
            ]
            return Factor(CHOICE, odds, len(linear.labels) + with_levels(linear).index(k))
        response = int(linear.first[k])
        whole = self._linear_columns[[*given, response]][:, seen]
        if whole.shape[1] > len(given) and len(given) not in _independent(whole):
            raise DataError(
                f"The columns are collinear: {quote(covariate.name)} is determined by the other "
                "covariates wherever it is observed. Fill it in from them, or leave it out."
            )
        self.notes += check_normal_model(covariate.name, whole, curved, labels)
        y = self._linear_columns[response, known]
        start = np.linalg.solve(x @ x.T, x @ y)
        mean = self._of_linear(f"mean[{covariate.name}]", given, 0.0)
        mean = replace(
            mean, jacobian=covariate.scale * mean.jacobian, start=start,
            shift=covariate.centre * np.eye(len(given))[0],
        )  # fmt: skip
        sd = Predictor(
            [f"sd[{covariate.name}]"], for_both([ONES]), np.eye(1),
            np.log([max(np.std(y - start @ x), 1e-8)]), np.log(covariate.scale), logged=True,
        )  # fmt: skip
        return Factor(NORMAL, [mean, sd], response)

    def _is_made(self, column: int) -> bool:
        return bool(column and self._linear.covariates[self._linear.owner[column]].made_by)

    def _pattern(self, pattern: Pattern, n_complete: int) -> Predictor:
        """The log odds of a pattern against the complete one."""
        prefix, key = f"missing[{pattern.label}]", frozenset(pattern.lacks)
        level, subject = np.log(len(pattern.rows) / n_complete), f"lacking {quote(pattern.label)}"
        if key in self.missingness.formulas:
            predictor = self._of_formula(key, level)
            labels = [f"{prefix}:{label}" for label in predictor.labels]
            predictor = replace(predictor, labels=labels, subject=subject)
        else:
            lacked = [
                k for k, c in enumerate(self._linear.covariates) if c.name in pattern.covariates
            ]
            given = [
                c
                for c in self._usable
                if self._linear.owner[c] not in lacked and not self._is_made(c)
            ]
            predictor = self._of_linear(prefix, given, level, subject)
            if pattern.has_specimen:
                label = f"{prefix}:{STATUS}"
                predictor = replace(
                    predictor,
                    labels=[*predictor.labels, label + "_" * (label in predictor.labels)],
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

    def _of_linear(
        self, prefix: str, columns: list[int], level: float, subject: str = ""
    ) -> Predictor:
        labels = [f"{prefix}:{self._linear.labels[column]}" for column in columns]
        start = level * np.eye(len(columns))[0]
        return Predictor(
            labels, for_both(columns), self._linear.jacobian(columns), start, subject=subject
        )

    def _of_formula(self, key: frozenset[str], level: float) -> Predictor:
        formula, table, observed = (
            self.missingness.formulas[key],
            self._filled,
            self._sample.observed,
        )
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
        return _of_blocks(design, self._blocks[-len(statuses) :], level)


def _of_blocks(design: Design, blocks: Sequence[Block], level: float) -> Predictor:
    """From one block for both statuses, or one for each."""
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
        real = np.all([~finite, *(observed[v] for v in formula.variables if v in observed)], axis=0)
        if finite[rows].any():
            rows = rows[finite[rows]]
        else:
            real = real if real.any() else ~finite
        if real.any():
            formula.encode(table.take(np.flatnonzero(real)))  # raises, naming the term
    return formula, terms, make_design(terms, Rows(rows, len(table)), dense=True)


def _values(terms: Columns) -> Floats:
    return terms.matrix() if terms.offset is None else np.c_[terms.matrix(), terms.offset]


def _independent(columns: Floats) -> list[int]:
    """The columns, of (column, row), that those before them do not determine."""
    rest = columns @ columns.T
    size, kept = np.diagonal(rest).copy(), []
    for k in range(len(rest)):
        if rest[k, k] > 1e-11 * size[k]:
            kept.append(k)
            rest -= np.outer(rest[k], rest[k] / rest[k, k])
    return kept


def _check_size(count: int) -> None:
    if count > _missing.max_parameters:
        raise DataError(
            f"The models of risk, covariates and missingness need at least {count:,} parameters, "
            f"and the limit is {_missing.max_parameters:,}. Is an identifier among the covariates?"
        )
