"""A data set's tests as the evidence engine takes them: a plan, and the assays' probabilities."""

from typing import NamedTuple

import numpy as np

from poolreg._errors import DataError, listing
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._assay import Assay, CountAssay
from poolreg.data._levels import number
from poolreg.data._records import Records, Tests
from poolreg.kernels import TooWideError, _evidence
from poolreg.kernels._engine import Outcomes, Pass, Rows

# The derivative of log(1 - specificity) is infinite at 1, so estimates stop just short of it.
CEILING = 1 - 1e-9


class AccuracyParameter(NamedTuple):
    assay: int
    infection: int
    truth: int  # 1 for sensitivity, 0 for specificity
    name: str


class Evidence:
    """Tests are grouped into outcomes: the same assay, results and, under dilution, pool size."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self.tests = tests = records.tests
        self._infections, infections = records.infections, tests.result.shape[1]
        assays = list(tests.assays.values())
        self._dilutes = np.array([isinstance(assay, CountAssay) for assay in assays])
        if self._dilutes.any() and infections > 1:
            raise DataError("A dilution assay is for one infection. Give one result column.")
        unknown = np.full((infections, 2), np.nan)
        # (assay, infection, truth): the probability of a right result
        self._accuracy = np.stack(
            [a.accuracy(infections) if isinstance(a, Assay) else unknown for a in assays]
        )
        _check_possible(tests, self._accuracy)

        key = tests.assay
        for result in tests.result.T:
            key = 3 * key + result + 1
        if self._dilutes.any():
            key = key * (tests.size.max(initial=0) + 1) + tests.size
        outcome, example = number(key)
        self._assay, self._result = tests.assay[example], tests.result[example]
        self._size = tests.size[example]
        self.parameters = self._find_parameters()
        if self.dilutes:  # so that a missing threshold, say, is reported now
            self.outcomes(np.full(len(self.parameters), 0.9))
        frequency = tests.alike.frequency if tests.alike else None
        try:
            self.plan = _evidence.Plan(
                tests.n_units, tests.test, tests.member, outcome, len(example), infections,
                frequency,
            )  # fmt: skip
        except TooWideError as error:
            per_infection = f" ({infections} for each open pool)" * (infections > 1)
            raise DataError(
                f"The tests linked to {records.table.where(error.individual)} overlap too widely "
                f"for an exact answer. The narrowest order found has width {error.width}"
                f"{per_infection}, the limit is {_evidence.max_width}, and each one more doubles "
                "the cost. Check that pools from different days or plates do not share an "
                "identifier, or leave out the tests that link most pools (an array's columns, say)."
            ) from None
        units = self.plan.order[: self.plan.n_tested]
        self.first_stage = _first_stage(tests, len(units))
        # The table's row at each tested position of the plan.
        self.rows = Rows(tests.alike.row[units] if tests.alike else units, len(records.table))

    def __reduce__(self) -> tuple[type, tuple[Records]]:
        return Evidence, (self._records,)  # the plan is made again on arrival

    @property
    def dilutes(self) -> bool:
        return bool(self._dilutes[self._assay].any())

    @property
    def parameter_labels(self) -> list[str]:
        """With the infection's name, if there are several."""
        several = len(self._infections) > 1
        return [f"{self._infections[p.infection]}:" * several + p.name for p in self.parameters]

    def check_size(self, n_parameters: int) -> None:
        """A sweep holds a number for each state and parameter."""
        if n_parameters > _evidence.max_parameters:
            raise DataError(
                f"The model has {n_parameters:,} parameters, and the limit is "
                f"{_evidence.max_parameters:,}. Is an identifier among its terms?"
            )
        table = 2**self.plan.width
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
        if n_parameters > (most := 2**28 // table - 1):
            raise DataError(
                f"The tests overlap to a width of {self.plan.width}, which leaves room for "
                f"{most:,} parameters, and the model has {n_parameters:,}: 2^width × (parameters "
                "+ 1) may be at most 2^28. Fit fewer terms."
            )

    def _find_parameters(self) -> list[AccuracyParameter]:
        wanted = np.isnan(self._accuracy) & ~self._dilutes[:, None, None]
        several = wanted.any(axis=(1, 2)).sum() > 1
        labels = list(self.tests.assays)
        parameters = []
        for assay, infection, index in np.argwhere(wanted[:, :, ::-1]).tolist():
            name = ("sensitivity", "specificity")[index] + f"[{labels[assay]}]" * int(several)
            parameters.append(AccuracyParameter(assay, infection, 1 - index, name))
        return parameters

    def check_identified(self) -> None:
        """An assay's accuracy is learnt only where its results can disagree with another test."""
        if not self.parameters:
            return
        tests = self.tests
        checked = tests.assay[tests.test[tests.depth[tests.member] > 1]]
        for parameter in self.parameters:
            if not (checked == parameter.assay).any():
                raise DataError(
                    f"This design cannot identify {parameter.name}: no specimen tested with that "
                    "assay was tested again, so its errors cannot be told from risk. Give a number "
                    "from a validation study, or add retests."
                )
        if self.dilutes:
            raise DataError(
                "Accuracy cannot be estimated beside a dilution assay. Give the other assay's "
                "sensitivity and specificity as numbers."
            )

    def check_one_risk(self) -> None:
        """For a model in which everyone has the same risk. Two tests of a pool show little."""
        tests, count = self.tests, len(self.parameters)
        if not count or tests.depth.max() > 2 or np.ptp(tests.size):
            return
        proportions = 2 if len(np.unique(tests.assay)) == 1 else 3
        if self.plan.width == 1 and count >= proportions:
            raise DataError(
                f"This design cannot identify {listing(self.parameter_labels)} beside the risk: "
                f"two tests of the same specimens give only {proportions} proportions. Give an "
                "accuracy as a number, or use groups that differ in risk."
            )

    def accuracy(self, estimates: Floats) -> Floats:
        """(assay, infection, truth): the probability of a right result."""
        accuracy = self._accuracy.copy()
        for parameter, value in zip(self.parameters, estimates, strict=True):
            accuracy[parameter[:3]] = value
        return accuracy

    def outcomes(self, estimates: Floats, *, derivatives: bool = False) -> Outcomes:
        """What the engine needs, at these values of `parameters`."""
        probability, slope = self._probabilities(estimates)
        by_count = self._by_count(probability) if self.dilutes else None
        contrast = None
        if derivatives and self.parameters:
            contrast = np.einsum("oikp,k->oip", slope, [-1.0, 1.0])
        with np.errstate(divide="ignore"):
            log_by_count = None if by_count is None else np.log(by_count)
            return Outcomes(np.log(probability), contrast, log_by_count)

    def _probabilities(self, estimates: Floats) -> tuple[Floats, Floats]:
        """P(result | truth) by (outcome, infection, truth), and its log's gradient."""
        accuracy, result = self.accuracy(estimates)[self._assay], self._result[:, :, None]
        right = result == np.arange(2)
        probability = np.where(result < 0, 1.0, np.where(right, accuracy, 1 - accuracy))
        slope = np.zeros((*probability.shape, len(self.parameters)))
        for k, (assay, infection, truth, _) in enumerate(self.parameters):
            at = (self._assay == assay) & (self._result[:, infection] >= 0), infection, truth
            slope[(*at, k)] = np.where(right[at], 1, -1) / probability[at]
        return probability, slope

    def _by_count(self, probability: Floats) -> Floats:
        """P(result | number of positives). Fills in `probability` for dilution assays."""
        table = np.repeat(probability[:, 0, 1:], self._size.max() + 1, axis=1)
        table[:, 0] = probability[:, 0, 0]
        assays = list(self.tests.assays.values())
        for outcome, (code, size) in enumerate(zip(self._assay, self._size.tolist(), strict=True)):
            if isinstance(assay := assays[code], CountAssay):
                positive = assay.positive_probabilities(size)
                table[outcome] = 0
                table[outcome, : size + 1] = positive if self._result[outcome, 0] else 1 - positive
                probability[outcome, 0] = table[outcome, :2]
        return table

    def add_accuracy_terms(self, sums: Pass, estimates: Floats) -> None:
        """Complete, in place, the last entries of a pass made with `derivatives`."""
        if self.parameters:
            slope = self._probabilities(estimates)[1]
            last = np.arange(-len(self.parameters), 0)
            sums.score[last] = np.einsum("oik,oikp->p", sums.expected, slope)
            sums.information[last, last] += np.einsum("oik,oikp->p", sums.expected, slope**2)

    def rough_prevalence(self, infection: int = 0) -> float:
        """A place to start, from the share of positives among each person's largest test."""
        count, specimens, positive = self.first_stage
        accuracy = np.nan_to_num(self._accuracy[:, infection], nan=0.95)
        specificity, sensitivity = count @ accuracy / count.sum()
        observed = (positive[infection] + 0.5) / (count.sum() + 1)
        corrected = (observed - (1 - specificity)) / max(sensitivity + specificity - 1, 0.05)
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


def _check_possible(tests: Tests, accuracy: Floats) -> None:
    """A test that is never falsely positive needs a member whom no sure negative has cleared."""
    for infection, result in enumerate(tests.result.T):
        never_false, never_misses = (accuracy[:, infection] == 1).T
        if not (never_false.any() and never_misses.any()):
            continue
        clearing: Bools = ((result == 0) & never_misses[tests.assay])[tests.test]
        cleared_by: Ints = np.full(tests.n_units, -1)
        cleared_by[tests.member[clearing]] = tests.test[clearing]
        impossible = (result == 1) & never_false[tests.assay]
        impossible[tests.test[cleared_by[tests.member] < 0]] = False
        if impossible.any():
            test = int(impossible.argmax())
            negatives = np.unique(cleared_by[tests.member[tests.test == test]])
            names = " and ".join(tests.name(int(negative)) for negative in negatives[:3])
            raise DataError(
                f"These results are impossible under the stated assay: {tests.name(test)} is "
                f"positive, but {names}{' and others' * (len(negatives) > 3)} found everyone in it "
                "negative. Correct the records, or give a sensitivity or specificity below 1."
            )
