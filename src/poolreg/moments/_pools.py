"""One pool for each individual, from any records."""

from dataclasses import dataclass, replace

import numpy as np

from poolreg._errors import DataError, warn
from poolreg._typing import Bools, Ints
from poolreg.data._assay import AnyAssay, Assay, CountAssay, is_validated
from poolreg.data._by_diagnosis import AnyDiagnosis
from poolreg.data._records import Records, Roster, Tests
from poolreg.data._suitability import check_informative, check_results

_USE_GAM = "Use pr.gam, which fits a smooth curve by the exact likelihood."


@dataclass(frozen=True)
class Pools:
    """The tested pools, numbered from 0, and after them any that had no specimen at all."""

    of_row: Ints  # -1 for a row that is not smoothed
    size: Ints  # members, with or without a specimen
    n_specimens: Ints
    positive: Bools
    assay: Ints  # into `assays`
    assays: tuple[AnyAssay, ...]
    hidden: bool = False  # only the number of specimens in each pool is known
    notes: tuple[str, ...] = ()

    def as_tested(self) -> "Pools":
        """Each tested pool as just the specimens in its tube."""
        tested = self.n_specimens > 0
        count = self.n_specimens[tested]
        return replace(
            self,
            size=count,
            n_specimens=count,
            positive=self.positive[tested],
            assay=self.assay[tested],
            hidden=False,
        )


def read_pools(records: Records, estimator: str) -> Pools:
    """Each individual's first pool. Says so if that leaves any test or person out."""
    _check_records(records, estimator)
    tests = records.tests
    roster = records.roster
    pools = _from_roster(roster, tests, estimator) if roster else _from_tests(tests, estimator)
    for code in np.flatnonzero(np.bincount(pools.assay)):
        assay = pools.assays[code]
        if isinstance(assay, Assay) and np.isnan(assay.accuracy()).any():
            raise DataError(
                f"{estimator} needs numbers for the accuracy, not {assay}. pr.gam and pr.glm "
                "can estimate it from retests."
            )
        if isinstance(assay, Assay) and is_validated(assay):
            message = (
                f"{estimator} takes the accuracy as known, at the point values of {assay}, so its "
                "limits leave out the validation study's error. Its bootstrap allows for that, as "
                "do pr.gam and pr.glm."
            )
            pools = replace(pools, notes=(*pools.notes, warn(message)))
    check_informative(records, pools.positive[pools.n_specimens > 0].view(np.int8)[:, None])
    return pools


def _check_records(records: Records, estimator: str) -> None:
    check_results(records, estimator)
    tests = records.tests
    diagnoses = any(isinstance(assay, AnyDiagnosis) for assay in tests.assays.values())
    if diagnoses or records.diagnosis_pool_size is not None:
        others = "pr.glm or pr.gam" if diagnoses else "pr.glm"
        raise DataError(
            f"{estimator} needs each pool's own result, and the data has final diagnoses. Use "
            f"{others}."
        )
    if tests.are_counted:
        raise DataError(
            f"{estimator} needs pools formed at random, and in data from from_pools the "
            f"members of a pool share their covariates. {_USE_GAM}"
        )


def _from_roster(roster: Roster, tests: Tests, estimator: str) -> Pools:
    size = roster.pools.sizes()
    result = roster.result[:, 0]
    count = size if roster.n_specimens is None else roster.n_specimens
    if roster.specimen is not None:
        count = roster.pools.sizes(roster.specimen)
    tested = np.flatnonzero(result >= 0)
    if not len(tested):
        raise DataError(f"No pool has a result, only retests. {_USE_GAM}")
    # The tested pools are the first tests. A pool with no specimen is given the first assay.
    used, assay_of_tested = np.unique(tests.assay[: len(tested)], return_inverse=True)
    assays = tuple(list(tests.assays.values())[code] for code in used)
    included = np.append(tested, np.flatnonzero(count == 0))
    hidden = roster.specimen is None and bool((count < size)[tested].any())
    if any(isinstance(assay, CountAssay) for assay in assays):
        if hidden:
            raise DataError(
                "With a dilution assay it must be known whose specimens were in each pool. Give "
                "specimen= instead of n_specimens=, or a pr.Assay."
            )
        # Dilution depends on the specimens in the tube, so those are the pool.
        included = tested
        size = count
    smoothed = included if hidden else tested
    number = np.full(len(size) + 1, -1)
    number[smoothed] = np.arange(len(smoothed))
    of_row = number[roster.pools.codes]
    if roster.specimen is not None:
        of_row[~roster.specimen] = -1
    untested = (result < 0) & (count > 0)
    notes = _unused_tests(len(tests) - len(tested), estimator)
    notes += unused_rows(int(size[untested].sum() + (roster.pools.codes < 0).sum()), "result")
    codes = np.pad(assay_of_tested, (0, len(included) - len(tested)))
    return Pools(
        of_row, size[included], count[included], result[included] == 1, codes, assays, hidden, notes
    )


def _from_tests(tests: Tests, estimator: str) -> Pools:
    first = _first_tests(tests, estimator)
    of_row = np.full(tests.n_units, -1)
    included: slice | Bools = first
    if first.all():
        of_row[tests.member] = tests.test
        included = slice(None)  # views, where a mask would copy
    else:
        listed = first[tests.test]
        of_row[tests.member[listed]] = (np.cumsum(first) - 1)[tests.test[listed]]
    notes = _unused_tests(int((~first).sum()), estimator)
    notes += unused_rows(int((of_row < 0).sum()), "result")
    size = tests.size[included]
    positive = tests.result[included, 0] == 1
    assays = tuple(tests.assays.values())
    return Pools(of_row, size, size, positive, tests.assay[included], assays, notes=notes)


def _first_tests(tests: Tests, estimator: str) -> Bools:
    """Tests that hold everyone once, and that were run whatever any other test showed."""
    if tests.depth.max() == 1:
        return np.ones(len(tests), bool)

    def holds_everyone_once(chosen: Bools) -> bool:
        times = np.bincount(tests.member[chosen[tests.test]], minlength=tests.n_units)
        return bool((times == (tests.depth > 0)).all())

    if tests.origins:
        first_stage = np.arange(len(tests)) < len(tests.origins[0][2])
        if holds_everyone_once(first_stage):
            return first_stage
    chosen = tests.among_largest()
    if not holds_everyone_once(chosen):
        raise DataError(
            f"{estimator} needs one first pool for each individual, and here the largest pools "
            f"overlap or were tested more than once. {_USE_GAM}"
        )
    return chosen


def _unused_tests(count: int, estimator: str) -> tuple[str, ...]:
    if not count:
        return ()
    message = (
        f"{estimator} uses only each individual's first pool, and leaves out {count:,} "
        "retests or other tests. pr.gam uses them all."
    )
    return (warn(message),)


def unused_rows(count: int, noun: str) -> tuple[str, ...]:
    """A note on the individuals who are left out, if there are any."""
    if count <= 0:
        return ()
    return (f"{count:,} individuals are in no pool with a {noun}, and were not used.",)
