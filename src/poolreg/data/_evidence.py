"""A data set's tests as the evidence engine takes them: a plan, and the assays' probabilities."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._errors import DataError, listing, row_error
from poolreg._typing import Bools, Floats
from poolreg.data._accuracy import TYPICAL_ACCURACY, Accuracy
from poolreg.data._records import Records, Tests
from poolreg.kernels import TooWideError, _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Rows

WIDEST = _evidence.max_width  # the widest block that is summed exactly
FIRST_SIZE = 250  # of the first sample of a wider block; small, since it is only a pilot
UNDERFLOWS = -200  # a log risk below which the chance of any positive is just their expected number
MAX_TABLE_ENTRIES = 2**28  # in the table of one sweep, which is then 2 GB of doubles
# Wide blocks are sampled at an accuracy within these limits, so that the sample holds false
# results. Otherwise an accuracy that was estimated at 1 could never leave that bound.
SAMPLED_ACCURACY = (0.005, 0.995)
LEAST_YOUDEN = 0.05  # a floor on sensitivity + specificity - 1, by which a starting value divides


class Focus(NamedTuple):
    """How the states of blocks too wide for exact sums are sampled; see beam.hpp."""

    log_odds: Floats  # by unit: the sums are best near these risks, and near this accuracy
    accuracy: Floats
    size: float | Floats  # of the beam, by unit; 0 leaves a block as it is
    seed: int = 0
    error: float = np.nan  # of the estimates that result, in standard errors
    saturated: str = ""  # any plates on which every pool may hold a positive, in words


class Evidence(Accuracy):
    """The assays' probabilities, with the plan by which the engine sums over true statuses."""

    def __init__(self, records: Records, focus: Focus | None = None) -> None:
        super().__init__(records)
        self._records = records
        tests = records.tests
        infections = tests.result.shape[1]
        frequency = tests.alike.frequency if tests.alike else None
        # Given these, the planner settles the statuses that a perfect assay makes certain.
        log_probability = None
        if infections == 1 and not self.dilutes:
            log_probability = self.outcomes(self.start).log_probability
        try:
            self.plan = _evidence.Plan(
                tests.n_units, tests.test, tests.member, self._outcome, len(self._assay),
                infections, frequency, log_probability,
                WIDEST, settings(),
            )  # fmt: skip
        except TooWideError as error:
            per_infection = f" ({infections} for each open pool)" if infections > 1 else ""
            remedy = (
                "give a pr.Assay with one sensitivity, whatever a pool's size and contents"
                if self.dilutes
                else "build the data for one infection at a time"
            )
            raise row_error(
                f"The tests linked to {records.table.where(error.individual)} overlap too widely "
                f"for an exact answer. The narrowest order found has width {error.width}"
                f"{per_infection}, and the limit is {WIDEST}. Check that pools from different days "
                f"or plates do not share an identifier. If they do not, {remedy}: any width is "
                "then allowed."
            ) from None
        # The plan puts the tested units in its own order. A unit's place there is its position.
        self.units = units = self.plan.order[: self.plan.n_tested]
        # By position: the alike individuals in a unit, if the records count pools.
        self.multiplicity = tests.alike.multiplicity[units] if tests.alike else None
        self.first_stage = _first_stage(tests, len(units))
        # The table's row at each tested position of the plan.
        self.rows = Rows(tests.alike.row[units] if tests.alike else units, len(records.table))
        self.sampled = self.plan.sampled()[0]  # the units in wide blocks
        self.focus = focus
        if not self.exact:
            rough = np.full(tests.n_units, special.logit(self.rough_prevalence()))
            self.plan = self.draw(focus or Focus(rough, self.start, FIRST_SIZE))

    def __reduce__(self) -> tuple[type, tuple[Records, Focus | None]]:
        return Evidence, (self._records, self.focus)  # the plan is made again on arrival

    @property
    def exact(self) -> bool:
        return not len(self.sampled)

    def people(self) -> Floats:
        """The tested individuals at each position."""
        return self.tests.individuals[self.units]

    def unit_log_weights(self, of_one: Floats) -> Floats:
        """From the log probabilities that one member is negative and positive, to those of a unit.

        A unit of alike individuals is positive if any of them is.
        """
        if not self.tests.alike:
            return of_one
        log_q, log_p = of_one.T
        count = self.tests.alike.multiplicity
        with np.errstate(divide="ignore", invalid="ignore"):
            log_any = np.log(-np.expm1(count * log_q))
            log_any = np.where(log_p < UNDERFLOWS, np.log(count) + log_p, log_any)
        return np.stack([count * log_q, log_any], axis=1)

    def name_plates(self, marked: Bools) -> str:
        """Names, for a message, the wide blocks that hold the marked entries of `sampled`."""
        units = self.sampled[marked]
        n_others = len(np.unique(self.plan.blocks()[units])) - 1
        where = self._records.table.where(int(units.min()))
        others = f", and {n_others:,} more," if n_others > 0 else ""
        return f"The plate of {where}{others}"

    def saturated(self, posterior: Floats) -> Bools:
        """For each unit of `sampled`, whether its block expects less than one clear pool."""
        tests = self.tests
        blocks = self.plan.blocks()
        with np.errstate(divide="ignore"):
            clear = np.exp(np.bincount(tests.test, np.log1p(-posterior.clip(max=1))[tests.member]))
        return np.bincount(blocks[tests.a_member], clear)[blocks[self.sampled]] < 1

    def log_chances(self, accuracy: Floats) -> Floats:
        """(test, truth): the log probability of its result, if its pool is clear and if not."""
        return np.asarray(self.outcomes(accuracy).log_probability[self._outcome, 0])

    def error_chances(self, accuracy: Floats, truth: int) -> Floats:
        """By test: the chance of a wrong result, were its pool clear (0) or infected (1)."""
        of_result = np.exp(self.log_chances(accuracy)[:, truth])
        return np.where(self.tests.result[:, 0] != truth, of_result, 1 - of_result)

    def if_all_positive(self, accuracy: Floats) -> Floats:
        """Each block's log-likelihood if everyone is positive."""
        by_test = self.log_chances(accuracy)[:, 1]
        blocks = self.plan.blocks()
        return np.bincount(blocks[self.tests.a_member], by_test, blocks.max() + 1).astype(float)

    def draw(self, focus: Focus) -> _evidence.Plan:
        """The plan, with its wide blocks sampled afresh."""
        size = np.zeros(self.tests.n_units) + focus.size
        outcomes = self.outcomes(focus.accuracy.clip(*SAMPLED_ACCURACY))
        return self.plan.draw(outcomes, focus.log_odds, size, focus.seed, settings())

    def focused(self, focus: Focus) -> "Evidence":
        """A shallow copy whose wide blocks are sampled as `focus` says."""
        evidence = object.__new__(Evidence)
        vars(evidence).update(vars(self), plan=self.draw(focus), focus=focus)
        return evidence

    def check_size(self, n_parameters: int) -> None:
        """Refuses a model too large for a sweep, which holds a number by state and parameter."""
        if n_parameters > _evidence.max_parameters:
            raise DataError(
                f"The model has {n_parameters:,} parameters, and the limit is "
                f"{_evidence.max_parameters:,}. Is an identifier among its terms?"
            )
        table = self.plan.table
        if self.dilutes:
            try:
                table = self.plan.counting_table()
            except ValueError:
                raise DataError(
                    "A dilution assay needs pools that are disjoint or nested, with at most 2^20 "
                    "combinations of counts (halving from 64 has fewer). For arrays, keep only the "
                    "rows and the individual retests, and give those to "
                    "PooledData.from_individuals."
                ) from None
        if n_parameters > (most := MAX_TABLE_ENTRIES // table - 1):
            raise DataError(
                f"The tests overlap to a width of {self.plan.width}, which leaves room for "
                f"{most:,} parameters, and the model has {n_parameters:,}: states × (parameters "
                "+ 1) may be at most 2^28. Fit fewer terms."
            )

    def check_one_risk(self, aided: Collection[str] = ()) -> None:
        """Refuses unknown accuracies that a model with one risk for everyone cannot identify.

        Two tests of each pool give only two or three proportions, and the risk takes one of them.
        """
        tests = self.tests
        count = len(self.unaided(aided))
        if not count or tests.depth.max() > 2 or np.ptp(tests.size):
            return
        proportions = 2 if len(np.unique(tests.assay)) == 1 else 3
        if self.plan.width == 1 and count >= proportions:
            raise DataError(
                f"This design cannot identify {listing(self.parameter_labels)} beside the risk: "
                f"two tests of the same specimens give only {proportions} proportions. Give an "
                "accuracy as a number, or use groups that differ in risk."
            )

    def rough_prevalence(self, infection: int = 0) -> float:
        """A starting value, from the share of positives among each person's largest test."""
        count, specimens, positive = self.first_stage
        accuracy = np.nan_to_num(self.accuracy(self.start)[:, infection], nan=TYPICAL_ACCURACY)
        specificity, sensitivity = count @ accuracy / count.sum()
        observed = (positive[infection] + 0.5) / (count.sum() + 1)
        corrected = (observed - (1 - specificity)) / max(
            sensitivity + specificity - 1, LEAST_YOUDEN
        )
        # The correction may go at most three quarters of the way to 0 or to 1.
        infected = np.clip(corrected, observed / 4, (3 + observed) / 4)
        return float(-np.expm1(np.log1p(-infected) * count.sum() / specimens))


def _first_stage(tests: Tests, n_tested: int) -> tuple[Floats, float, Floats]:
    """Tests by assay, specimens, and positives by infection, over everyone's largest tests."""
    weight = tests.frequency
    if len(tests.member) > n_tested:
        weight = weight * (tests.size == tests.largest_size()[tests.a_member])
    count = np.bincount(tests.assay, weight, len(tests.assays)).astype(float)
    positive = np.array([(weight * (result == 1)).sum() for result in tests.result.T])
    return count, float((weight * tests.size).sum()), positive
