"""The calls that a regression makes to the C++ core, each of which is one pass through the data.

Coefficients and sums are those of the stored columns; see `Matrix`. The core's side of this is
`Regression` in regression.hpp.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from poolreg._typing import Floats
from poolreg.data._evidence import Evidence
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._solver import Point
from poolreg.kernels import _evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Grouping, Outcomes, Outer, Pass
from poolreg.terms._links import Link, as_link, core_code, log_terms

TINY = 1e-300  # stands for a probability of zero, whose log and reciprocal are needed


class Sums(NamedTuple):
    """From one pass. Each array is empty unless it was asked for."""

    point: Point
    by_position: Floats
    of_outer: Floats
    by_group: Floats


class Core:
    """What stays the same from one pass to the next: the tests, the assay and the link."""

    def __init__(self, evidence: Evidence, link: Link) -> None:
        self._evidence, self._link, self._code = evidence, link, core_code(link)
        self._multiplicity = evidence.multiplicity
        self._shift: Floats | None = None
        if self._multiplicity is not None and link is as_link("cloglog"):
            # Under this link, m alike individuals act as one whose predictor is log m higher.
            self._shift = np.log(self._multiplicity)
            self._multiplicity = None
        self._known_outcomes = None if evidence.parameters else evidence.outcomes(np.empty(0))

    def _shifted(self, offset: Floats | None) -> Floats | None:
        if self._shift is None:
            return offset
        return self._shift if offset is None else offset + self._shift

    def _link_terms(self, columns: Matrix, stored: Floats, *added: Floats | None) -> Floats | None:
        """The core cannot call a link written in Python, so that is evaluated beforehand."""
        if self._code is not None:
            return None
        eta = columns.times(stored)
        for part in added:
            eta = eta if part is None else eta + part
        return log_terms(self._link, eta)

    def sums(
        self,
        matrix: Matrix,
        stored: Floats,
        accuracy: Floats,
        offset: Floats | None,
        *,
        thinning: int = 1,
        by_position: bool = False,
        outer: Outer | None = None,
        grouping: Grouping | None = None,
        lead: float = 0,
    ) -> Sums:
        """The log-likelihood with its score and information, on one block in `thinning`.

        `outer` adds the columns of random effects. `grouping` keeps sums by cluster, and may add a
        column with a value for each cluster, whose coefficient is `lead`.
        """
        bands = [*matrix.bands, *(outer.bands if outer else ())]
        if outer:
            stored = np.concatenate([stored, outer.coefficients])
        of_cluster = None if grouping is None else grouping.value
        led = None
        if grouping and of_cluster is not None and self._code is None:
            led = lead * of_cluster[grouping.group]
        totals, *details = _evidence.regress(
            self._evidence.plan,
            self._known_outcomes or self._evidence.outcomes(accuracy, derivatives=True),
            matrix.dense,
            bands,
            stored if of_cluster is None else np.append(lead, stored),
            self._shifted(offset),
            self._multiplicity,
            self._code or 0,
            self._link_terms(Matrix(matrix.dense, bands), stored, offset, led),
            by_position,
            thinning,
            settings(),
            (len(outer.bands), outer.starts, outer.columns) if outer else None,
            grouping,
        )
        self._evidence.add_accuracy_terms(Pass(*totals), accuracy)
        return Sums(Point(*totals[:3]), *details)

    def gradient(
        self,
        columns: Matrix,
        stored: Floats,
        accuracy: Floats,
        offset: Floats | None,
        configured: Any,
    ) -> tuple[float, Floats, Floats]:
        """The log-likelihood with any validation studies, and its scores in `stored` and accuracy.

        A sampler calls this many thousands of times, so it leaves out the information, and takes
        the `settings()` as they were `configured` before.
        """
        outcomes = self._known_outcomes
        if not outcomes:
            constants, slopes, study_counts, contrast = self._linear_in_accuracy
            chances = np.maximum(constants + slopes @ accuracy, TINY)
            logs = np.log(chances)
            of_tests, of_studies = logs[: -len(study_counts)], logs[-len(study_counts) :]
            outcomes = Outcomes(of_tests.reshape(-1, 1, 2), contrast)
        value, score, expected_counts = _evidence.gradient(
            self._evidence.plan,
            outcomes,
            columns.dense,
            columns.bands,
            stored,
            self._shifted(offset),
            self._multiplicity,
            self._code or 0,
            self._link_terms(columns, stored, offset),
            configured,
        )
        if not len(accuracy):
            return value, score, accuracy
        counts = np.concatenate([expected_counts, study_counts])
        return value + float(study_counts @ of_studies), score, (counts / chances) @ slopes

    @cached_property
    def _linear_in_accuracy(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each result's probability is linear in the accuracy, and so is a validation specimen's.

        Returns their constants and slopes, the studies' counts, and a contrast of zeros: given any
        contrast, the core counts the results that it expects.
        """
        evidence, identity = self._evidence, np.eye(len(self._evidence.parameters))
        constants, slopes = evidence.result_constants, evidence.result_slopes
        return (
            np.r_[constants.ravel(), np.zeros(len(identity)), np.ones(len(identity))],
            np.r_[slopes.reshape(constants.size, len(identity)), identity, -identity],
            np.r_[evidence.right, evidence.wrong],
            np.zeros((len(constants), 1, 1)),
        )
