"""The assays' probability of each result, and the accuracies that are left to estimate."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from poolreg._errors import DataError, row_error
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._assay import AnyAssay, Assay, CountAssay, SensitivityBySize, Validated
from poolreg.data._levels import number
from poolreg.data._records import Records, Tests
from poolreg.kernels._engine import Outcomes, Pass

# The derivative of log(1 - specificity) is infinite at 1, so estimates stop just short of it.
CEILING = 1 - 1e-9
TYPICAL_ACCURACY = 0.95  # a good but imperfect assay, from which a fit starts if it has no study
_TRIAL_ACCURACY = 0.9  # any valid value would do: it only serves to run the assays' own checks
_LEAST_PROBABILITY = 1e-300  # keeps an impossible result from causing a division by zero


class AccuracyParameter(NamedTuple):
    assay: int
    infection: int
    truth: int  # 1 for sensitivity, 0 for specificity
    name: str
    study: Validated | None = None


class Accuracy:
    """The probability of each test's result, as a function of the unknown accuracies.

    Tests are grouped into outcomes, which share an assay, results and, under dilution, a pool size.
    """

    def __init__(self, records: Records) -> None:
        self.tests = tests = records.tests
        self._infections = records.infections
        infections = tests.result.shape[1]
        assays = list(tests.assays.values())
        self._dilutes = np.array([isinstance(assay, CountAssay) for assay in assays])
        if self._dilutes.any() and infections > 1:
            raise DataError("A dilution assay is for one infection. Give one result column.")
        unknown = np.full((infections, 2), np.nan)
        # (assay, infection, truth): the probability of a right result
        self._accuracy = np.stack(
            [a.accuracy(infections) if isinstance(a, Assay) else unknown for a in assays]
        )
        studies = {
            (code, infection, truth): rate
            for code, assay in enumerate(assays)
            if isinstance(assay, Assay)
            for infection, rates in enumerate(assay._rates(infections))
            for truth, rate in enumerate(rates)
            if isinstance(rate, Validated)
        }
        for place in studies:
            self._accuracy[place] = np.nan  # a validated accuracy is estimated too
        self._first, self._source = _shared_studies(assays, studies, infections)
        _check_possible(tests, self._accuracy)

        # Tests with the same key share an outcome. A result is one digit in base 3: -1, 0 or 1.
        key = tests.assay
        for result in tests.result.T:
            key = 3 * key + result + 1
        if self._dilutes.any():
            key = key * (tests.size.max(initial=0) + 1) + tests.size
        self._outcome, example = number(key)
        self._assay = self._first[tests.assay[example]]
        self._result = tests.result[example]
        self._size = tests.size[example]
        self.parameters = self._find_parameters(studies)
        self.validated = np.array([p.study is not None for p in self.parameters], bool)
        counts = [(p.study.correct, p.study.out_of) if p.study else (0, 0) for p in self.parameters]
        # By parameter: the validation study's right and wrong results.
        self.right, total = np.reshape(counts, (-1, 2)).astype(float).T
        self.wrong = total - self.right
        self._tabulate()
        if self.dilutes:  # so that a missing threshold, say, is reported now
            self.outcomes(np.full(len(self.parameters), _TRIAL_ACCURACY))

    @property
    def dilutes(self) -> bool:
        return bool(self._dilutes[self._assay].any())

    @property
    def parameter_labels(self) -> list[str]:
        """The parameters' names, each after its infection's name if there are several."""
        if len(self._infections) > 1:
            return [f"{self._infections[p.infection]}:{p.name}" for p in self.parameters]
        return [p.name for p in self.parameters]

    @property
    def start(self) -> Floats:
        """Starting values of `parameters`: a validation study's estimate, or a typical one."""
        return np.array(
            [p.study._imperfect if p.study else TYPICAL_ACCURACY for p in self.parameters]
        )

    def _find_parameters(
        self, studies: dict[tuple[int, int, int], Validated]
    ) -> list[AccuracyParameter]:
        is_source = self._source == np.arange(len(self._source))[:, None, None]
        to_estimate = np.isnan(self._accuracy) & is_source & ~self._dilutes[:, None, None]
        several = to_estimate.any(axis=(1, 2)).sum() > 1
        labels = np.array(list(self.tests.assays), object)
        distinct = self._first == np.arange(len(labels))
        parameters = []
        # The last axis is reversed so that sensitivity is listed before specificity.
        for assay, infection, index in np.argwhere(to_estimate[:, :, ::-1]).tolist():
            place = assay, infection, 1 - index
            users = ", ".join(labels[distinct & (self._source[:, *place[1:]] == assay)])
            name = ("sensitivity", "specificity")[index]
            if several:
                name += f"[{users}]"
            parameters.append(AccuracyParameter(*place, name, studies.get(place)))
        return parameters

    def unaided(self, aided: Collection[str] = ()) -> list[AccuracyParameter]:
        """The parameters that have no validation study, and are not named as having a prior."""
        return [p for p in self.parameters if not p.study and p.name not in aided]

    def check_identified(self, aided: Collection[str] = ()) -> None:
        """An assay's accuracy is learnt only where its results can disagree with another test."""
        if not self.parameters:
            return
        tests = self.tests
        for parameter in self.unaided(aided):
            checked = self._first[tests.assay[tests.test[tests.depth[tests.member] > 1]]]
            if not (checked == parameter.assay).any():
                raise DataError(
                    f"This design cannot identify {parameter.name}: no specimen tested with that "
                    "assay was tested again, so its errors cannot be told from risk. Give a number "
                    "from a validation study, or its counts as pr.Validated; or add retests."
                )
        if self.dilutes:
            raise DataError(
                "Accuracy cannot be estimated beside a dilution assay. Give the other assay's "
                "sensitivity and specificity as numbers."
            )

    def accuracy(self, estimates: Floats) -> Floats:
        """The probability of a right result, by (assay, infection, truth).

        If `estimates` has several rows, such as draws, the answer has a leading axis for them.
        """
        accuracy = np.tile(self._accuracy, (*np.shape(estimates)[:-1], 1, 1, 1))
        for parameter, value in zip(self.parameters, np.transpose(estimates), strict=True):
            accuracy[..., *parameter[:3]] = value
        return accuracy[..., self._source, np.arange(len(self._infections))[:, None], np.arange(2)]

    def by_test(self, estimates: Floats) -> tuple[Ints, Floats] | None:
        """Each test's row in a table of (specificity, sensitivity), for the first infection.

        None if a result depends on how many in the pool are positive.
        """
        if not self.dilutes:
            return self.tests.assay, self.accuracy(estimates)[:, 0]
        assays = list(self.tests.assays.values())
        rates = self.accuracy(estimates)[self._assay, 0]
        for outcome in np.flatnonzero(self._dilutes[self._assay]):
            if not isinstance(assay := assays[self._assay[outcome]], SensitivityBySize):
                return None
            rates[outcome] = assay.specificity, assay.positive_probabilities(self._size[outcome])[1]
        return self._outcome, rates

    def outcomes(self, estimates: Floats, *, derivatives: bool = False) -> Outcomes:
        """What the engine needs, at these values of `parameters`."""
        probability, slope = self._probabilities(estimates)
        by_count = self._by_count(probability) if self.dilutes else None
        contrast = None
        if derivatives and self.parameters:
            contrast = slope[:, :, 1] - slope[:, :, 0]
        with np.errstate(divide="ignore"):
            log_by_count = None if by_count is None else np.log(by_count)
            return Outcomes(np.log(probability), contrast, log_by_count)

    def _tabulate(self) -> None:
        """P(result | truth), by (outcome, infection, truth), is constants + slopes @ estimates."""
        accuracy = self.accuracy(np.zeros(len(self.parameters)))[self._assay]
        result = self._result[:, :, None]
        right = result == np.arange(2)
        self.result_constants = np.where(result < 0, 1.0, np.where(right, accuracy, 1 - accuracy))
        self.result_slopes = np.zeros((*self.result_constants.shape, len(self.parameters)))
        for k, (assay, infection, truth, *_) in enumerate(self.parameters):
            used = self._source[self._assay, infection, truth] == assay
            at = used & (self._result[:, infection] >= 0), infection, truth
            self.result_slopes[(*at, k)] = np.where(right[at], 1, -1)

    def _probabilities(self, estimates: Floats) -> tuple[Floats, Floats]:
        """P(result | truth) by (outcome, infection, truth), and the gradient of its log."""
        probability = self.result_constants + self.result_slopes @ estimates
        return probability, self.result_slopes / np.maximum(probability, _LEAST_PROBABILITY)[
            ..., None
        ]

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
        """Fills in the accuracies' score and information in a pass made with `derivatives`.

        The accuracies are the last parameters, and `sums` is changed in place.
        """
        if self.parameters:
            slope = self._probabilities(estimates)[1]
            last = np.arange(-len(self.parameters), 0)
            sums.score[last] = np.einsum("oik,oikp->p", sums.expected, slope)
            sums.information[last, last] += np.einsum("oik,oikp->p", sums.expected, slope**2)

    def add_studies(
        self, score: Floats, information: Floats | None, estimates: Floats, share: float = 1
    ) -> float:
        """Adds a share of the validation studies' derivatives, and returns their log-likelihood."""
        if not self.validated.any():
            return 0.0
        return add_counts(score, information, estimates, share * self.right, share * self.wrong)


def _shared_studies(
    assays: list[AnyAssay], studies: dict[tuple[int, int, int], Validated], infections: int
) -> tuple[Ints, Ints]:
    """Finds the repeats among validation studies, since each study must count only once.

    The first array gives, by assay, the first label under which a validated assay is listed. The
    second gives, by (assay, infection, truth), the first assay that has the same study.
    """
    first = np.arange(len(assays))
    for code, _, _ in studies:
        first[code] = [assay is assays[code] for assay in assays].index(True)
    source = np.tile(first[:, None, None], (1, infections, 2))
    for place, study in studies.items():
        study_by_assay = [studies.get((code, *place[1:])) for code in range(len(assays))]
        source[place] = study_by_assay.index(study)
    return first, source


def add_counts(
    score: Floats, information: Floats | None, accuracy: Floats, right: Floats, wrong: Floats
) -> float:
    """Binomial log-likelihoods, whose derivatives are added to the last entries."""
    score[-len(accuracy) :] += right / accuracy - wrong / (1 - accuracy)
    if information is not None:
        last = np.arange(-len(accuracy), 0)
        information[last, last] += right / accuracy**2 + wrong / (1 - accuracy) ** 2
    return float(right @ np.log(accuracy) + wrong @ np.log1p(-accuracy))


def _check_possible(tests: Tests, accuracy: Floats) -> None:
    """Refuses results that perfect assays could not give.

    A positive result from an assay of specificity 1 needs a member who was in no negative test of
    sensitivity 1.
    """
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
            if len(negatives) > 3:
                names += " and others"
            raise row_error(  # a retest is named by its row
                f"These results are impossible under the stated assay: {tests.name(test)} is "
                f"positive, but {names} found everyone in it "
                "negative. Correct the records, or give a sensitivity or specificity below 1."
            )
