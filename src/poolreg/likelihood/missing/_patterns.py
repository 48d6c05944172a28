"""Patterns of missingness, and the `mechanism` that says how each one arises."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from poolreg._errors import DataError, check_choice, listing, quote, suggest
from poolreg._typing import Bools, Ints
from poolreg.data._records import Records
from poolreg.data._table import Table
from poolreg.likelihood.missing._covariates import Sample, split_by_gaps
from poolreg.terms._formula import Formula

STATUS = "status"  # the true status, in a pattern's formula
Mechanism: TypeAlias = str | Mapping[Any, str]


class Pattern(NamedTuple):
    """The people who lack the same things."""

    covariates: tuple[str, ...]  # those missing
    has_specimen: bool
    lacks: tuple[str, ...]  # those covariates, and the name for the specimen if it is missing
    rows: Ints

    @property
    def label(self) -> str:
        return " + ".join(self.lacks) or "nothing"


@dataclass(frozen=True)
class Missingness:
    """A parsed `mechanism`. Patterns without a formula are linear in what they observe."""

    ignorable: bool
    formulas: dict[frozenset[str], Formula]  # by what the pattern lacks

    @classmethod
    def parse(cls, mechanism: "Mechanism | Missingness", records: Records) -> "Missingness":
        """Read a `mechanism`. A parsed one is returned as it is, so refits keep its encoding."""
        if isinstance(mechanism, Missingness):
            return mechanism
        if not isinstance(mechanism, Mapping):
            if isinstance(mechanism, str) and "~" in mechanism:
                raise DataError(
                    "Each pattern has its own formula. Give mechanism a dict by what is missing, "
                    'such as {"income": "~ age + status", "specimen": "~ age + income"}.'
                )
            check_choice("mechanism", mechanism, ["ignorable", "logistic"])
            return cls(mechanism == "ignorable", {})
        table = Table(records.table.frame.assign(**{STATUS: 0.0}))
        formulas = {}
        for key, text in mechanism.items():
            lacks = _read_key(key, records.table.frame.columns)
            if lacks in formulas:
                raise DataError(f"mechanism names the pattern {quote(key)} twice. Keep one.")
            formulas[lacks] = Formula.parse(text, table, ["left out in a pattern's formula"])
            _check_variables(formulas[lacks], records)
        return cls(False, formulas)

    @property
    def variables(self) -> list[str]:
        """The columns that its formulas read."""
        return [name for f in self.formulas.values() for name in f.variables if name != STATUS]

    @property
    def assumed(self) -> str:
        """Its offsets, for a summary."""
        return "".join(
            f"; offset({offset.label}) for lacking {' + '.join(sorted(lacks))}"
            for lacks, formula in self.formulas.items()
            for offset in formula.offsets
        )

    def check(self, patterns: Sequence[Pattern]) -> None:
        """Refuse what the data cannot identify."""
        if self.ignorable:
            return
        if patterns[0].lacks:
            raise DataError(
                "No one has every covariate and a specimen, and each pattern of missingness is "
                "modelled against such people. Leave out a covariate that is often missing, or "
                'use mechanism="ignorable".'
            )
        by_lacks = {frozenset(pattern.lacks): pattern for pattern in patterns[1:]}
        for lacks, formula in self.formulas.items():
            if lacks in by_lacks:
                _check_observed(formula, by_lacks[lacks])
            elif not formula.fitted:  # a resample may have lost a pattern
                label = " + ".join(sorted(lacks))
                labels = [pattern.label for pattern in by_lacks.values()]
                raise DataError(
                    f"mechanism has a formula for those who lack just {quote(label)}, and there "
                    f"are none. {suggest(label, labels) if labels else 'Nothing is missing.'}"
                )


def find_patterns(sample: Sample, records: Records) -> list[Pattern]:
    """The patterns that occur, the most complete first."""
    names = [covariate.name for covariate in sample.covariates]
    specimen = "specimen"
    while specimen in sample.observed:  # an incomplete covariate has that name
        specimen += "_"
    gaps = np.vstack([np.isnan(sample.values), ~_has_specimen(records)])
    return [
        Pattern(
            tuple(names[k] for k in lacks if k < len(names)),
            len(names) not in lacks,
            tuple([*names, specimen][k] for k in lacks),
            rows,
        )
        for lacks, rows in split_by_gaps(gaps)
    ]


def _has_specimen(records: Records) -> Bools:
    if records.roster and records.roster.specimen is not None:
        return records.roster.specimen
    return records.tests.depth > 0


def _read_key(key: object, columns: Collection[object]) -> frozenset[str]:
    """What a pattern lacks, from a key of `mechanism`."""
    if isinstance(key, str):
        key = [key] if key in columns else [part.strip(" `") for part in re.split("[+,]", key)]
    if not (isinstance(key, Collection) and key and all(isinstance(name, str) for name in key)):
        raise DataError(
            'A key of mechanism names what a pattern lacks, such as "income", "specimen" or '
            f'("income", "specimen"), not {quote(key)}.'
        )
    return frozenset(key)


def _check_variables(formula: Formula, records: Records) -> None:
    if formula.smooths:
        raise DataError(
            f"A pattern's formula cannot have the smooth term {formula.smooths[0].label}."
        )
    if not formula.written:
        raise DataError(f"{formula.text!r} has no terms. Write '~ 1' for a constant.")
    if results := [
        name for name in records.infections if name in formula.variables and name != STATUS
    ]:
        raise DataError(
            f"{formula.text!r} uses the test result {listing(results)}. Missingness can depend on "
            f"a person's true status, which is written {STATUS!r}."
        )
    is_column = STATUS in records.table.frame.columns and STATUS not in records.bookkeeping
    if is_column and STATUS in formula.variables:
        raise DataError(
            f"In {formula.text!r}, {STATUS!r} means the true status, but the data has a column of "
            "that name too. Rename the column."
        )


def _check_observed(formula: Formula, pattern: Pattern) -> None:
    """Refuse a pattern's formula that has a coefficient for something that the pattern lacks."""
    hidden = list(pattern.covariates)
    if not pattern.has_specimen:
        hidden.append(STATUS)
    fitted = {
        name
        for term in formula.written
        for code in term.factors
        for name in formula.expressions[code].columns
    }
    if used := [name for name in hidden if name in fitted]:
        and_status = f", and {STATUS!r}" if pattern.has_specimen else ""
        raise DataError(
            f"The formula {formula.text!r} for those who lack {quote(pattern.label)} uses "
            f"{listing(used)}, which that pattern does not observe, so it cannot be identified. "
            f"Use only the covariates that it has{and_status}; or assume a coefficient, as in "
            f"offset(0.5 * {used[0]})."
        )
