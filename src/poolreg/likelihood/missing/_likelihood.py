"""The observed-data likelihood: quadrature gives the weights, and the engine does the rest."""

from typing import NamedTuple

import numpy as np

from poolreg._typing import Floats, Ints
from poolreg.data._evidence import Evidence
from poolreg.fitting._regression import bounds
from poolreg.fitting._solver import Point
from poolreg.kernels import _missing
from poolreg.kernels._config import settings
from poolreg.kernels._engine import weigh
from poolreg.likelihood.missing._model import JointModel
from poolreg.likelihood.missing._nodes import Chunk, Nodes
from poolreg.terms._links import core_code, log_terms


class Integrals(NamedTuple):
    """The integrals over what each person lacks; see missing/quadrature.hpp."""

    log_weight: Floats  # (person, status)
    direction: Floats  # (person, parameter): the gradient of log(weight[1] / weight[0])
    score: Floats  # the gradient of the sum of posterior times log weight
    information: Floats  # minus the Hessian of that sum


def integrate(nodes: Nodes, parameters: Floats, posterior: Floats | None = None) -> Integrals:
    """Each person's log weights; with `posterior`, their derivatives too."""
    model = nodes.model
    n = len(nodes.sample.table)
    parameters = parameters[: len(model.labels)]
    size = 0 if posterior is None else len(parameters)
    code = core_code(model.link)
    log_weight, direction = np.empty((n, 2)), np.empty((n, size))
    score, information = np.zeros(size), np.zeros((size, size))
    for chunk in nodes:
        part = Integrals(
            *_missing.integrate(
                model.layout,
                parameters,
                code or 0,
                chunk.columns,
                chunk.log_weight,
                _link_terms(model, chunk, parameters, size > 0) if code is None else None,
                None if posterior is None else posterior.take(chunk.rows, axis=0),
                settings(),
            )
        )
        _set_rows(log_weight, chunk.rows, part.log_weight)
        _set_rows(direction, chunk.rows, part.direction)
        score += part.score
        information += part.information
    return Integrals(log_weight, direction, score, information)


def _set_rows(table: Floats, rows: Ints, values: Floats) -> None:
    """`table[rows] = values`, several times faster for moving each short row as one item."""
    if table.size:
        row = np.dtype((np.void, table.strides[0]))
        table.view(row).put(rows, values.view(row))


def _link_terms(model: JointModel, chunk: Chunk, parameters: Floats, derivatives: bool) -> Floats:
    """What `log_terms` gives, at each node, for a link that the core lacks."""
    block = model.blocks[0]
    columns = chunk.columns[block.first : block.offset]
    eta = np.einsum("k,ki->i", parameters[: len(columns)], columns) + chunk.columns[block.offset]
    terms = log_terms(model.link, eta) if derivatives else np.zeros((6, len(eta)))
    redo = np.flatnonzero(np.isnan(terms[0])) if derivatives else slice(None)
    with np.errstate(all="ignore"):
        risk = model.link.inverse(eta[redo])
        if chunk.log_weight.shape[1] > 1:
            # A link such as the log leaves [0, 1] at far nodes, whatever the coefficients.
            risk = np.clip(risk, 0, 1)
        terms[0, redo], terms[1, redo] = np.log1p(-risk), np.log(risk)
        terms[2:, redo] = 0
    return terms


class Likelihood:
    """An objective in the joint model's parameters, and then any estimated accuracy."""

    def __init__(self, evidence: Evidence, nodes: Nodes) -> None:
        self.evidence, self.nodes = evidence, nodes
        self.size = len(nodes.model.labels)
        evidence.check_size(self.size + len(evidence.parameters))
        self.lower, self.upper = bounds(self.size, len(evidence.parameters))
        self._last: tuple[Floats, Point] | None = None
        sample = nodes.sample
        # The core works on standardised covariates; this returns their density to the user's units.
        self._log_scale = sum(
            np.log(c.scale) * sample.observed[c.name].sum()
            for c in sample.covariates
            if c.incomplete
        )

    def posterior(self, parameters: Floats) -> Floats:
        """Each person's posterior, as (person, status); NaN if the parameters are out of reach."""
        log_weight = integrate(self.nodes, parameters).log_weight
        if not np.isfinite(np.maximum(*log_weight.T)).all():
            return np.full_like(log_weight, np.nan)
        outcomes = self.evidence.outcomes(parameters[self.size :])
        return weigh(self.evidence.plan, outcomes, log_weight)[1]

    def __call__(self, parameters: Floats) -> Point:
        """The last point is cached, since a climb starts where its quadrature rule was checked."""
        last = self._last
        if last is None or not np.array_equal(last[0], parameters):
            last = self._last = (parameters.copy(), self._evaluate(parameters))
        value, score, information = last[1]
        return Point(value, score.copy(), information.copy())

    def _evaluate(self, parameters: Floats) -> Point:
        accuracy = parameters[self.size :]
        posterior = self.posterior(parameters)
        if np.isnan(posterior).any():
            return Point.out_of_reach(len(parameters))
        integrals = integrate(self.nodes, parameters, posterior)
        outcomes = self.evidence.outcomes(accuracy, derivatives=True)
        sums = weigh(
            self.evidence.plan, outcomes, integrals.log_weight, integrals.direction[:, None]
        )[0]
        sums.score[: self.size] = integrals.score
        sums.information[: self.size, : self.size] += integrals.information
        self.evidence.add_accuracy_terms(sums, accuracy)
        value = sums.log_likelihood + self.evidence.add_studies(
            sums.score, sums.information, accuracy
        )
        return Point(float(value - self._log_scale), sums.score, sums.information)
