"""Adaptive Gauss–Hermite quadrature: for one random effect, with blocks inside clusters.

The likelihood is then a product of one integral for each cluster. Its nodes are centred at the
cluster's mode and scaled by the curvature there. See Liu and Pierce, "A note on Gauss–Hermite
quadrature", and Louis, "Finding the observed information matrix when using the EM algorithm".
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from poolreg._errors import warn
from poolreg._typing import Floats
from poolreg.fitting._solver import Effort, Point, Solution, invert, maximise
from poolreg.fitting.random._joint import Joint, ModeTracker
from poolreg.kernels._engine import Grouping

ORDERS = (5, 11, 23, 47, 95)  # nodes; each rule is checked against the next
CLIMB: Effort = {"tolerance": 1e-5, "max_steps": 40, "trust_last_step": True}
# What a finer rule may change for up to so many clusters: the log-likelihood, and any estimate in
# its standard errors. The errors of more clusters add up, so they are allowed more.
NO_CHANGE, REFERENCE_CLUSTERS = 1e-4, 100
# Nodes stay in place while no parameter moves further than this, nor a mode by this share of its
# spread.
NEAR_PARAMETERS, NEAR_MODES = 0.03, 0.1
TOLERATED = 0.25  # standard errors by which an estimate may be off, and change no conclusion


class _Anchor(NamedTuple):
    """Nodes for each cluster's u, placed at some parameters."""

    parameters: Floats
    drift: Floats  # (cluster, parameter): how far the mode moves, in its own spread
    nodes: Floats  # (node, cluster)
    log_weights: Floats


class Quadrature:
    """Each node is one pass that keeps sums by cluster; Louis's identity gives the information.

    That needs the nodes' posterior weights before the passes. A climb makes do with the last ones,
    and keeps its nodes while it stays near them, so that its value and score agree exactly.
    """

    def __init__(self, joint: Joint, order: int = ORDERS[0]) -> None:
        self.joint, self._mode_at = joint, ModeTracker(joint)
        self.order = self._finer = order
        self._anchor: _Anchor | None = None
        self._posterior = np.empty(0)

    @property
    def name(self) -> str:
        return f"adaptive Gauss–Hermite quadrature, {self._finer} nodes"

    def __call__(self, parameters: Floats) -> Point:
        anchor = self._anchor
        if anchor and len(anchor.nodes) == self.order:
            step = parameters - anchor.parameters
            modes_stay = np.abs(anchor.drift @ step).max() < NEAR_MODES
            if modes_stay and np.abs(step).max() < NEAR_PARAMETERS:
                return self._sum(parameters, anchor)
        anchor = self._place(parameters, self.order)
        return self._sum(parameters, anchor) if anchor else Point.out_of_reach(len(parameters))

    def with_full_information(self, parameters: Floats) -> Point:
        """Under the finer rule. The first sum finds the weights for the second's information."""
        if not (anchor := self._place(parameters, self._finer)):
            return Point.out_of_reach(len(parameters))
        first = self._sum(parameters, anchor)
        return self._sum(parameters, anchor) if first.usable else first

    def posterior(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Values of u and their probabilities, by (node, cluster)."""
        self.with_full_information(parameters)
        assert self._anchor
        return self._anchor.nodes, self._posterior

    def solve(self, start: Floats, lower: Floats, upper: Floats) -> tuple[Solution, list[str]]:
        """Under finer rules, until the next one changes nothing."""
        allowance = max(1, self.joint.size / REFERENCE_CLUSTERS)
        for order, finer in pairwise(ORDERS):
            self.order, self._finer = order, finer
            best = maximise(self, start, lower, upper, **CLIMB)
            point, start = self.with_full_information(best.parameters), best.parameters
            if not point.usable:
                return best._replace(status="failed", step=np.ones(len(start))), []  # none settled
            step = invert(point.information, best.free) @ point.score
            shift, change = np.sqrt(abs(step @ point.score)), abs(point.value - best.point.value)
            if shift < NO_CHANGE * np.sqrt(allowance) and change < NO_CHANGE * allowance:
                break
        notes = []
        if best.status == "converged" and shift > TOLERATED:
            message = (
                "The quadrature fell short: a finer rule would move an estimate by "
                f"{shift:.2g} standard errors. The clusters differ too much for this model."
            )
            notes.append(warn(message))
        return best._replace(point=point), notes

    def _place(self, parameters: Floats, order: int) -> _Anchor | None:
        if not (mode := self._mode_at(parameters)):
            return None
        posterior_sd = np.sqrt(mode.precision.solve(np.ones(self.joint.size)))
        points, weights = special.roots_hermitenorm(order)
        weights /= weights.sum()
        nodes = mode.state.u + np.outer(points, posterior_sd)
        log_weights = (
            (np.log(weights) + points**2 / 2)[:, None] + np.log(posterior_sd) - nodes**2 / 2
        )
        self._posterior = np.repeat(weights[:, None], len(posterior_sd), axis=1)
        self._anchor = _Anchor(parameters, mode.drift / posterior_sd[:, None], nodes, log_weights)
        return self._anchor

    def _sum(self, parameters: Floats, anchor: _Anchor) -> Point:
        joint, count = self.joint, len(parameters)
        (codes,), sd_place = joint.codes, joint.spread.start
        values, scores = np.empty(anchor.nodes.shape), np.empty((*anchor.nodes.shape, count))
        information = np.zeros((count, count))
        permutation = np.insert(
            np.arange(count - 1), sd_place, count - 1
        )  # the regression puts it last
        for k, nodes in enumerate(anchor.nodes):
            grouping = Grouping(joint.size, codes, nodes, self._posterior[k])
            values[k], score, of_node = joint.regression.by_group(
                parameters[joint.fixed], grouping, parameters[sd_place]
            )
            scores[k] = score[:, permutation]
            information += of_node[np.ix_(permutation, permutation)]
        values += anchor.log_weights
        if not np.isfinite(values).all():
            return Point.out_of_reach(count)
        totals = special.logsumexp(values, axis=0)
        self._posterior = np.exp(values - totals)
        means = np.einsum("kg,kgp->gp", self._posterior, scores)
        centred = ((scores - means) * np.sqrt(self._posterior)[:, :, None]).reshape(-1, count)
        point = Point(float(totals.sum()), means.sum(axis=0), information - centred.T @ centred)
        outside = joint.embed(joint.regression.outside(parameters[joint.fixed]))
        return point.plus(outside).plus(joint.spread_prior(parameters))
