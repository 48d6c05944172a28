"""How often a test is right."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from scipy import special

from poolreg._errors import DataError, quote
from poolreg._typing import Bools, Floats, Ints

_LARGEST_STUDY = 10**12  # specimens; far beyond any real study, and still exact as a float


@dataclass(frozen=True)
class Validated:
    """A sensitivity or specificity as a validation study found it: so many correct, out of so many.

    The study's binomial likelihood joins that of a fit. The accuracy is then a parameter, even
    without retests, and its error widens every limit. Moment estimators, plans and simulations use
    correct / out_of.

    References
    ----------
    Gelman and Carpenter, "Bayesian analysis of tests with unknown specificity and sensitivity".

    Examples
    --------
    >>> pr.Assay(pr.Validated(103, 122), pr.Validated(399, 401))
    Assay(sensitivity=Validated(103, 122), specificity=Validated(399, 401))
    """

    correct: int
    out_of: int

    def __post_init__(self) -> None:
        counts = self.correct, self.out_of
        whole = all(
            isinstance(count, Real) and not isinstance(count, bool) and float(count).is_integer()
            for count in counts
        )
        if not (whole and 1 <= self.correct <= self.out_of <= _LARGEST_STUDY):
            raise DataError(
                f"Validated({quote(self.correct)}, {quote(self.out_of)}) is impossible. Give whole "
                "numbers: the specimens that the assay got right (at least 1), and then all that "
                "were tried, as in pr.Validated(103, 122)."
            )
        vars(self).update(correct=int(self.correct), out_of=int(self.out_of))

    def __repr__(self) -> str:
        return f"Validated({self.correct}, {self.out_of})"

    def __float__(self) -> float:
        return self.correct / self.out_of

    @property
    def _imperfect(self) -> float:
        """The share correct, with half an error in a study that found none."""
        return min(self.correct, self.out_of - 0.5) / self.out_of


@dataclass(frozen=True, repr=False)
class _Redrawn(Validated):
    """A bootstrap copy of a study. `original` keeps two studies apart if their counts agree."""

    original: Validated


Rate: TypeAlias = float | Validated | Literal["estimate"]


@dataclass(frozen=True)
class Assay:
    """A test whose accuracy does not depend on how many specimens in a pool are positive.

    Parameters
    ----------
    sensitivity, specificity : float, Validated, "estimate" or a list of these
        The probability of a positive result when the pool holds a positive specimen, and of a
        negative result when it holds none. `Validated` and "estimate" make it a parameter of the
        fit; the second needs retests. A list has one entry for each of several infections. For one
        infection, sensitivity may also be a function of the pool's size, which is fitted as
        dilution is.

    Examples
    --------
    >>> pr.Assay(0.95, "estimate")
    Assay(sensitivity=0.95, specificity='estimate')
    >>> fading = pr.Assay(lambda size: 0.98 - 0.005 * size, 0.99)
    """

    sensitivity: Rate | Sequence[Rate] | Callable[[int], float] = 1.0
    specificity: Rate | Sequence[Rate] = 1.0

    def __post_init__(self) -> None:
        if callable(self.sensitivity):
            _check_takes_size(self.sensitivity)
            if not isinstance(self.specificity, Real):
                raise DataError(
                    "With a sensitivity by pool size, specificity must be one number, not "
                    f"{quote(self.specificity)}."
                )
            object.__setattr__(self, "specificity", _rate("specificity", self.specificity))
            return
        lengths = set()
        for name in "sensitivity", "specificity":
            value = getattr(self, name)
            if np.ndim(value) == 1 and len(value):
                value = tuple(_rate(name, entry) for entry in value)
                lengths.add(len(value))
            else:
                value = _rate(name, value)
            object.__setattr__(self, name, value)
        if (self.accuracy(max(lengths, default=1)).sum(axis=1) <= 1).any():
            raise DataError(
                f"{self} is no better than chance: sensitivity + specificity must exceed 1. "
                "Check that neither is given as an error rate."
            )

    def accuracy(self, infections: int = 1) -> Floats:
        """A row of (specificity, sensitivity) for each infection; NaN is to be estimated."""
        rows = self._rates(infections)
        return np.array([[np.nan if r == "estimate" else float(r) for r in row] for row in rows])

    def _rates(self, infections: int) -> list[tuple[Rate, Rate]]:
        """The (specificity, sensitivity) of each infection, as the user gave them."""
        if callable(self.sensitivity):
            raise DataError(
                "This needs one sensitivity for pools of every size, not a function. Give a number."
            )
        columns = []
        for value in self.specificity, self.sensitivity:
            columns.append(value if isinstance(value, tuple) else (value,) * infections)
            if len(columns[-1]) != infections:
                raise DataError(
                    f"{self} lists {len(columns[-1])} values where there are {infections} "
                    "infection(s). Give one value for all, or one for each."
                )
        return list(zip(*columns, strict=True))

    def _with_studies(self, change: Callable[[Validated, tuple[str, int]], Rate]) -> "Assay":
        """A copy with each study replaced by `change(study, (name of the rate, infection))`."""

        def changed(value: Any, name: str, infection: int = 0) -> Any:
            if isinstance(value, tuple):
                return tuple(changed(each, name, k) for k, each in enumerate(value))
            return change(value, (name, infection)) if isinstance(value, Validated) else value

        return Assay(*(changed(getattr(self, n), n) for n in ("sensitivity", "specificity")))

    def _resample(self, rng: np.random.Generator, drawn: dict[Any, Validated]) -> "Assay":
        """A copy whose validation studies have their counts drawn again, for the bootstrap.

        `drawn` records the draws, so that assays which share a study also share its new counts.
        """

        def redrawn(study: Validated, place: tuple[str, int]) -> Validated:
            correct = rng.binomial(study.out_of, study._imperfect)
            return drawn.setdefault((study, place), _Redrawn(correct, study.out_of, study))

        return self._with_studies(redrawn)

    def _draw(self, pool_size: Ints, n_positive: Ints, rng: np.random.Generator) -> Bools:
        """Simulated results; `n_positive` has a row per test and a column per infection."""
        specificity, sensitivity = self.accuracy(n_positive.shape[1]).T
        if np.isnan(specificity + sensitivity).any():
            raise DataError(f"A simulation needs numbers for the accuracy, not {self}.")
        chance = np.where(n_positive > 0, sensitivity, 1 - specificity)
        return np.asarray(rng.random(chance.shape) < chance)


def _check_takes_size(sensitivity: Callable[[int], float]) -> None:
    try:
        inspect.signature(sensitivity).bind(1)
    except ValueError:  # some built-in functions do not say what they take
        pass
    except TypeError:
        raise DataError(
            "A function for sensitivity must take one argument, the pool's size, as in "
            "lambda size: 0.98 - 0.005 * size. For one sensitivity, give the number."
        ) from None


def _rate(name: str, value: object) -> Rate:
    if isinstance(value, str) and value == "estimate":
        return "estimate"
    if isinstance(value, Validated):
        return value
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) <= 1:
        return float(value)
    raise DataError(
        f'{name} must be a number above 0 and at most 1 (0.95 for 95%), or "estimate", '
        f"not {quote(value)}. For counts, use pr.Validated(correct, out_of)."
    )


class CountAssay(ABC):
    """A test for one infection whose result depends on how many specimens are positive."""

    @abstractmethod
    def positive_probabilities(self, pool_size: int) -> Floats:
        """P(positive result) for 0, 1, ... pool_size positive specimens."""

    def _draw(self, pool_size: Ints, n_positive: Ints, rng: np.random.Generator) -> Bools:
        """Simulated results; `n_positive` has a row per test and a single column."""
        if n_positive.shape[1] > 1:
            raise DataError("A dilution assay is for one infection. Give one probability a row.")
        chance = np.empty(len(pool_size))
        for size in np.unique(pool_size).tolist():
            of_size = pool_size == size
            chance[of_size] = self.positive_probabilities(size)[n_positive[of_size, 0]]
        return (rng.random(len(chance)) < chance)[:, None]


@dataclass(frozen=True)
class SensitivityBySize(CountAssay):
    """What `check_assay` makes of an Assay whose sensitivity is a function."""

    sensitivity: Callable[[int], float]
    specificity: float

    def __repr__(self) -> str:
        return f"Assay(sensitivity by pool size, specificity={self.specificity})"

    def positive_probabilities(self, pool_size: int) -> Floats:
        try:
            value = np.asarray(self.sensitivity(int(pool_size)))[()]
        except LookupError:
            raise DataError(f"There is no sensitivity for pools of {pool_size}. Add one.") from None
        if not (isinstance(value, Real) and value + self.specificity > 1 and value <= 1):
            raise DataError(
                f"The sensitivity for pools of {pool_size} is {quote(value)}. It must be a number "
                f"above 1 − specificity ({1 - self.specificity:g}) and at most 1."
            )
        return np.concatenate([[1 - self.specificity], np.full(pool_size, float(value))])


def binomial(size: int, prevalence: Floats | float) -> Floats:
    """P(0 .. size positives), along a new last axis."""
    count, p = np.arange(size + 1), np.asarray(prevalence)[..., None]
    log_ways = -np.log(size + 1) - special.betaln(size - count + 1, count + 1)
    return np.asarray(
        np.exp(log_ways + special.xlogy(count, p) + special.xlog1py(size - count, -p))
    )


class DilutionAssay(CountAssay):
    """A CountAssay that is learnt from training readings, and thresholds a pool's reading."""

    @abstractmethod
    def _threshold(self, pool_size: int) -> float: ...

    @abstractmethod
    def _for_prevalence(self, prevalence: float) -> "DilutionAssay":
        """The assay with any open thresholds chosen for this prevalence."""

    @abstractmethod
    def _classify(self, pool_size: Ints, readings: Floats) -> "tuple[DilutionAssay, Bools]":
        """The assay with its thresholds settled for these pools, and their results."""

    @abstractmethod
    def _resample(self, rng: np.random.Generator) -> "DilutionAssay":
        """The assay as a bootstrap sample of its training readings would describe it."""


AnyAssay: TypeAlias = Assay | CountAssay
PERFECT = Assay()


def check_assay(assay: object, argument: str) -> AnyAssay:
    if not isinstance(assay, Assay | CountAssay):
        raise DataError(
            f"{argument} must be an assay such as pr.Assay(0.95, 0.99), not {quote(assay)}."
        )
    if isinstance(assay, Assay) and callable(assay.sensitivity):
        return SensitivityBySize(assay.sensitivity, cast(float, assay.specificity))
    return assay


def is_validated(assay: Assay) -> bool:
    """Whether any of its accuracies is a validation study's counts."""
    return as_numbers(assay) != assay


def as_numbers(assay: Assay) -> Assay:
    """A copy in which each validation study is replaced by its share of correct results."""
    return assay._with_studies(lambda study, _: float(study))


def at_prevalence(assay: DilutionAssay, prevalence: float) -> DilutionAssay:
    """The assay, with any threshold that was left open chosen for this prevalence."""
    return assay._for_prevalence(prevalence)


def threshold_for(assay: DilutionAssay, pool_size: int) -> float:
    return assay._threshold(pool_size)


def draw_results(
    assay: AnyAssay, pool_size: Ints, n_positive: Ints, rng: np.random.Generator
) -> Bools:
    """Simulated results for pools that hold so many positive specimens."""
    return assay._draw(pool_size, n_positive, rng)
