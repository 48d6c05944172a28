"""Which stratum each unit is in, and the counts that are reported."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from poolreg._typing import Floats, Ints
from poolreg.data._keys import Keys
from poolreg.data._records import Records

NO_TESTS = 1e-9  # added to both counts, so that a stratum with no test has a mean pool size of 1


@dataclass(frozen=True)
class Strata:
    keys: pd.DataFrame  # a row for each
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
    def of(cls, records: Records, keys: Keys) -> "Strata":
        tests = records.tests
        count = len(keys.frame)
        of_row = keys.of_row[records.places] if records.with_empty else keys.of_row
        of_unit = tests.of_units(of_row)
        stratum = of_unit[tests.a_member]
        one_each = len(tests.member) == len(tests)
        mixed = not one_each and bool((stratum[tests.test] != of_unit[tests.member]).any())
        test: Ints | slice = slice(None)
        if mixed:  # a test counts once in each stratum that it has a member from
            test, stratum = np.divmod(pd.unique(tests.test * count + of_unit[tests.member]), count)
        people = (tests.depth > 0) * tests.individuals
        frequency = tests.frequency[test]
        n_tests = np.bincount(stratum, frequency, count).astype(float)
        n_positive = np.bincount(stratum, frequency * tests.result[test, 0], count).astype(float)
        specimens = np.bincount(stratum, frequency * tests.size[test], count).astype(float)
        # The guess is the prevalence that gives this share of positives in pools of the mean size.
        share = (n_positive + 0.5) / (n_tests + 1)
        log_clear = np.log1p(-share) * (n_tests + NO_TESTS) / (specimens + NO_TESTS)
        guess = special.logit(-np.expm1(log_clear))
        n_individuals = np.bincount(of_unit, people, count).astype(float)
        return cls(keys.frame, of_row, of_unit, mixed, n_individuals, n_tests, n_positive, guess)
