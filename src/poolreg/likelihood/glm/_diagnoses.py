"""Least squares for Dorfman diagnoses whose pools are known only by their size.

A diagnosis is positive with a known probability if its owner is infected, and otherwise with one
that depends on the pool-mates, and so on the prevalence. That is estimated first, from the share of
positive diagnoses; then the coefficients minimise the squared residuals of the diagnoses.

References
----------
Lin, doctoral dissertation, section 4.2.1.
"""

from dataclasses import replace

import numpy as np

from poolreg._typing import Floats, Ints
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.fitting._design import Design
from poolreg.fitting._finish import Solved
from poolreg.fitting._prepare import Prepared
from poolreg.fitting._solver import Point, Solution, invert, maximise
from poolreg.terms._links import Link, predictor_at, risk_derivatives

BISECTIONS = 53  # one for each bit of a double's precision
ALL_INFECTED = 1e-15  # a prevalence this near to 1 is where bisection ends if it finds no root
HIGHEST_START = 0.99  # of the risk, which keeps the first linear predictor finite


class Diagnoses:
    """What the diagnoses say without covariates.

    Each pool size is a class with its own prevalence, since a laboratory may give people at higher
    risk smaller pools.
    """

    def __init__(self, data: PooledData, rows: Ints) -> None:
        records = records_of(data)
        tests, sizes = records.tests, records.diagnosis_pool_size
        assert sizes is not None
        by_row = np.zeros(tests.n_units)
        by_row[tests.a_member] = tests.result[:, 0]
        self.positive = by_row[rows]
        self.size, self.size_class = np.unique(sizes[rows], return_inverse=True)
        self.count = np.bincount(self.size_class)
        self.share = np.bincount(self.size_class, self.positive) / self.count
        specificity, self.sensitivity = evidence_of(data).accuracy(np.empty(0))[0, 0]
        self.error = 1 - specificity
        # By class, the chance of a positive diagnosis is `hit` for the infected and `alarm` for the
        # others. A pool of one has no retest.
        self.hit = self.sensitivity ** np.minimum(self.size, 2)
        self.prevalence = self._match_share()
        self.alarm = self._alarm(self.prevalence)

    def pool_positive(self, prevalence: Floats, known: int) -> Floats:
        """P(the pool tests positive), given that `known` of its members are not infected."""
        clear = (1 - prevalence) ** np.maximum(self.size - known, 0)
        return np.asarray(self.sensitivity - (self.sensitivity - self.error) * clear)

    def _alarm(self, prevalence: Floats) -> Floats:
        """The chance of a positive diagnosis for someone who is not infected, by class."""
        return np.asarray(
            self.error * np.where(self.size > 1, self.pool_positive(prevalence, 1), 1)
        )

    def _match_share(self) -> Floats:
        """The prevalence at which the expected share of positive diagnoses is the observed one.

        That share rises with the prevalence, so bisection finds it.
        """
        prevalence = np.zeros(len(self.size))
        for step in 0.5 ** np.arange(1, BISECTIONS + 1):
            trial = prevalence + step
            expected = trial * self.hit + (1 - trial) * self._alarm(trial)
            prevalence = np.where(expected <= self.share, trial, prevalence)
        return prevalence

    def alarm_by_share(self) -> Floats:
        """How `alarm` moves with the observed share; not at all if the prevalence is at 0 or 1."""
        clear = 1 - self.prevalence
        mates = self.size - 1
        slope = self.error * (self.sensitivity - self.error) * mates
        slope = slope * clear ** np.maximum(mates - 1, 0)
        inside = (clear > ALL_INFECTED) & (clear < 1)
        return np.where(inside, slope / (self.hit - self.alarm + clear * slope), 0)

    def total(self, columns: Floats) -> Floats:
        """The sum of each column within each class, as (column, class)."""
        sums = [np.bincount(self.size_class, column) for column in columns]
        return np.reshape(sums, (len(columns), len(self.size)))

    def between_mates(self, risk: Floats, weight: Floats, centre: Floats) -> Floats:
        """What pool-mates add to the variance of the sum of weight * diagnosis - centre.

        They share the pool's test and each other's infections. Who they were is lost, so this is
        the model's expectation for two people drawn at random from a class.
        """
        retest = self.error, self.sensitivity
        chances = 1 - risk, risk
        weights = [self.total(weight * chance) for chance in chances]
        centres = [self.total(centre * chance) for chance in chances]
        pairs = (self.size - 1) / self.count
        variance = np.zeros((len(weight), len(weight)))
        for one, other in np.ndindex(2, 2):
            pool = self.sensitivity if one or other else self.pool_positive(self.prevalence, 2)
            # Given the two statuses and the pool's result, the two diagnoses are independent.
            for pool_result, chance in (1, pool), (0, 1 - pool):
                first, second = (
                    pool_result * retest[s] * weights[s] - centres[s] for s in (one, other)
                )
                variance += (pairs * chance * first) @ second.T
        return variance


class DiagnosisRegression:
    """An objective in the design's coefficients."""

    def __init__(self, data: PooledData, design: Design, link: Link) -> None:
        self.design, self.link = design, link
        self.diagnoses = diagnoses = Diagnoses(data, evidence_of(data).rows.index)
        self._alarm = diagnoses.alarm[diagnoses.size_class]
        self._gain = diagnoses.hit[diagnoses.size_class] - self._alarm
        # This puts the objective on about the scale of a log-likelihood, as the solver expects.
        self._scale = 1 / diagnoses.positive.var()

    def predictor(self, coefficients: Floats) -> Floats:
        """The linear predictor at each position."""
        return self.design.predictor(coefficients)

    def _curve(self, coefficients: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The risk with its two derivatives in the linear predictor, and the residual."""
        risk, slope, risk_curvature = risk_derivatives(self.link, self.predictor(coefficients))
        return (
            risk,
            slope,
            risk_curvature,
            self.diagnoses.positive - self._alarm - self._gain * risk,
        )

    def __call__(self, coefficients: Floats) -> Point:
        _, slope, risk_curvature, residual = self._curve(coefficients)
        matrix = self.design.matrix.dense
        slope = self._gain * slope
        curvature = slope**2 - residual * self._gain * risk_curvature
        return Point(
            -self._scale * float(np.square(residual).sum()) / 2,
            self._scale * np.einsum("ki,i->k", matrix, slope * residual),
            self._scale * np.einsum("ji,ki->jk", matrix * curvature, matrix),
        )

    def solve(self) -> Solution:
        diagnoses = self.diagnoses
        prevalence = np.average(diagnoses.prevalence, weights=diagnoses.count)
        level = np.clip(prevalence, diagnoses.positive.mean() / 4, HIGHEST_START)
        return maximise(self, self.design.constant(predictor_at(self.link, level)))

    def covariance(self, solution: Solution) -> Floats:
        """The sandwich covariance allows for the estimated prevalence and for pool-mates."""
        diagnoses = self.diagnoses
        matrix = self.design.matrix.dense
        risk, slope, _, residual = self._curve(solution.parameters)
        # Each person's part in the score is weight * diagnosis - centre. It acts directly, and
        # through the share of positives from which the prevalence is estimated.
        direct = matrix * (self._gain * slope)
        by_alarm = -diagnoses.total(matrix * (slope * (self._gain * (1 - risk) + residual)))
        through_share = by_alarm * diagnoses.alarm_by_share() / diagnoses.count
        weight = direct + through_share[:, diagnoses.size_class]
        centre = direct * (diagnoses.positive - residual)
        centre += (through_share * diagnoses.share)[:, diagnoses.size_class]
        parts = weight * diagnoses.positive - centre
        variance = np.einsum("ji,ki->jk", parts, parts)
        variance += diagnoses.between_mates(risk, weight, centre)
        inverse = self._scale * invert(solution.point.information, solution.free)
        return np.asarray(inverse @ variance @ inverse)


def solve_diagnoses(prepared: Prepared) -> Solved:
    model = DiagnosisRegression(prepared.data, prepared.encoded.design, prepared.regression.link)
    solution = model.solve()
    plain = Solved.of(prepared, solution)
    assert plain.climb
    return replace(
        plain,
        maximum=plain.maximum._replace(objective=model),
        covariance=model.covariance(solution),
        climb=plain.climb._replace(remedy="Merge sparse levels or remove the term"),
    )


def own_posterior(data: PooledData, risk: Floats) -> Floats:
    """P(positive given one's own diagnosis) for each row."""
    rows = evidence_of(data).rows.index
    diagnoses = Diagnoses(data, rows)
    posterior = risk.copy()
    rates = np.stack([diagnoses.alarm, diagnoses.hit])[:, diagnoses.size_class]
    joint = np.where(diagnoses.positive, rates, 1 - rates) * [1 - risk[rows], risk[rows]]
    total = joint.sum(axis=0)
    posterior[rows] = np.divide(joint[1], total, diagnoses.positive.copy(), where=total > 0)
    return posterior
