"""The simulated studies of Delaigle and Tan's section 5, with covariates and specimens missing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import poolreg as pr

ASSAY = pr.Assay(0.85, 0.99)


class Model(NamedTuple):
    formula: str
    truth: list[float]
    risk: Callable
    odds: Callable  # (people, status) -> {what a pattern lacks: its log odds}
    link: str | pr.Link = "logit"

    @property
    def variables(self):
        return ["x1", "x2"] if "x2" in self.formula else ["x"]


def one_covariate(people, status):
    return {("x", "specimen"): -3, ("specimen",): people.x - 1.8, ("x",): status - 1.5}


def second_incomplete(people, status):
    return {
        ("x2", "specimen"): 0.5 * people.x1 - 3,
        ("specimen",): people.x1 + people.x2 - 1.8,
        ("x2",): -0.5 * people.x1 + status - 1.5,
    }


def both_incomplete(people, status):
    return {
        ("x1",): 0.5 * people.x2 + status - 2.5,
        ("x2",): people.x1 + status - 1.5,
        ("specimen",): -0.5 * people.x1 + people.x2 - 1,
    }


def capped(eta):
    return 1 / (8 + np.exp(np.minimum(-eta, 700)))


def bowl(people):
    return special.expit(-1 - people.x1**2 - 0.5 * people.x2)


MODELS = {
    "i": Model("~ x", [-3, -2], lambda p: special.expit(-3 - 2 * p.x), one_covariate),
    "ii": Model(
        "~ x + I(x**2)", [-3, 3, -1], lambda p: special.expit(-3 + 3 * p.x - p.x**2), one_covariate
    ),
    "iii": Model(
        "~ x1 + x2",
        [-8, -8, 8],
        lambda p: capped(-8 - 8 * p.x1 + 8 * p.x2),
        second_incomplete,
        pr.Link(capped, name="capped"),
    ),
    "iv": Model("~ I(x1**2) + x2", [-1, -1, -0.5], bowl, second_incomplete),
    "v": Model("~ I(x1**2) + x2", [-1, -1, -0.5], bowl, both_incomplete),
}


def study(model, n, rng, pooled_afterwards=False):
    """n people in pools of 5, which are fixed in advance unless `pooled_afterwards`."""
    count = len(model.variables)
    covariance = np.where(np.eye(count), 0.75**2, 0.5**2)
    x = rng.multivariate_normal(np.zeros(count), covariance, n, method="cholesky")
    people = pd.DataFrame(x, columns=model.variables)
    status = (rng.random(n) < model.risk(people)).to_numpy()
    odds = {(): 0} | model.odds(people, status)
    utility = np.column_stack([np.broadcast_to(value, n) for value in odds.values()])
    pattern = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)

    def lacks(name):
        return np.array([name in key for key in odds])[pattern]

    for name in model.variables:
        people[name] = people[name].mask(lacks(name))
    specimen = ~lacks("specimen")
    pool = ((np.cumsum(specimen) - 1) if pooled_afterwards else np.arange(n)).clip(0) // 5
    chance = np.where(np.bincount(pool, status & specimen), 0.85, 0.01)
    result = pd.Series((rng.random(len(chance)) < chance)[pool], dtype=float).where(specimen)
    pool = pd.Series(pool).where(specimen) if pooled_afterwards else pool
    records = people.assign(pool=pool, specimen=specimen, result=result)
    return pr.PooledData.from_individuals(
        records, pool="pool", result="result", specimen="specimen", assay=ASSAY
    )
