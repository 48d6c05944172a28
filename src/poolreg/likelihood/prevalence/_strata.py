"""Which stratum each unit is in, and the counts that are reported."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError, quote
from poolreg._typing import Floats, Ints
from poolreg.data._records import Records
from poolreg.data._table import Columns, as_list

REPORTED = ("estimate", "lower", "upper", "n_individuals", "n_tests", "n_positive")


@dataclass(frozen=True)
class Strata:
    keys: pd.DataFrame  # a row for each, sorted; a missing value is a level of its own
    of_row: Ints
    of_unit: Ints
    mixed: bool  # some test has members from two strata
    n_individuals: Floats  # of those tested
    n_tests: Floats  # that hold a member of the stratum
    n_positive: Floats
    guess: Floats  # of the logit of prevalence

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def of(cls, records: Records, by: Columns | None, taken: list[str]) -> "Strata":
        table, tests = records.all_rows, records.tests
        names = [] if by is None else list(dict.fromkeys(as_list(by)))
        of_row, found = np.zeros(len(table), np.int64), {}
        for name in names:
            if name in (*REPORTED, *taken):
                raise DataError(
                    f"Rename the column {quote(name)}: the result has one of that name."
                )
            codes, levels = table.levels(name)
            found[name] = codes, levels
            of_row = of_row * (len(levels) + 1) + codes % (len(levels) + 1)
            of_row = pd.factorize(of_row, sort=True)[0].astype(np.int64)
        count = int(of_row.max()) + 1
        example = np.empty(count, np.int64)
        example[of_row] = np.arange(len(table))
        keys = table.frame[names].take(example).reset_index(drop=True)
        for name, (codes, levels) in found.items():  # text that differs by spaces has one spelling
            if levels.inferred_type == "string" and keys[name].notna().any():
                spelt = pd.Series(levels.array.take(codes[example], allow_fill=True))
                same = (
                    spelt.astype(object).fillna("") == keys[name].astype(object).fillna("")
                ).all()
                keys[name] = keys[name] if same else spelt

        of_row = of_row[records.places]
        of_unit = of_row[tests.alike.row] if tests.alike else of_row
        test, stratum = np.arange(len(tests)), of_unit[tests.a_member]
        mixed = bool((stratum[tests.test] != of_unit[tests.member]).any())
        if mixed:
            test, stratum = np.divmod(pd.unique(tests.test * count + of_unit[tests.member]), count)
        people = (tests.depth > 0) * tests.individuals
        frequency = tests.frequency[test]
        n_tests, n_positive, specimens = (
            np.bincount(stratum, frequency * values, count).astype(float)
            for values in (1, tests.result[test, 0], tests.size[test])
        )
        share = (n_positive + 0.5) / (n_tests + 1)
        guess = special.logit(-np.expm1(np.log1p(-share) * (n_tests + 1e-9) / (specimens + 1e-9)))
        n_individuals = np.bincount(of_unit, people, count).astype(float)
        return cls(keys, of_row, of_unit, mixed, n_individuals, n_tests, n_positive, guess)
