"""Ways in which real studies depart from a paper's simulation. A new one is a row of DESIGNS.

In every design the logit of a person's risk is a base, plus `slope` times x, plus their site's
effect. Being in the exposed `arm` changes nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import poolreg as pr


class Study(NamedTuple):
    data: pr.PooledData
    frame: pd.DataFrame  # with each row's people, own risk, and mean risk over all possible sites

    def mean(self, risk="mean", among=slice(None)):
        return np.average(self.frame[risk][among], weights=self.frame.people[among])


def normal(sd):
    return lambda quantile: sd * special.ndtri(quantile)


def gamma(quantile):
    return np.log(stats.gamma.ppf(quantile, 0.4) / 0.4)


def focal(quantile):
    """A fifth of the sites have five times the base's odds, and the rest no infection."""
    return np.where(quantile > 0.8, np.log(5), -30)


ALIKE = normal(0)


@dataclass(frozen=True)
class Design:
    pools: int
    sizes: tuple[int, ...]
    prevalence: float  # at x = 0, in a typical site
    assay: tuple[float, float] = (1, 1)
    validation: tuple[int, int] | None = None  # the positives and negatives that it was tried on
    # "alike": a row per pool, whose members share x. Or a row per person: "master", "dorfman", or
    # "arrays", in which each "pool" is a plate of 4×4.
    layout: str = "alike"
    ordered: bool = False  # people are pooled in order of x
    lost: float = 0  # the share without a specimen
    blank: float = 0  # the share whose x was not recorded
    skewed: bool = False  # x is lognormal
    sites: int = 0
    effect: Callable = ALIKE  # of a site, from its quantile
    slope_sd: float = 0  # of the slope, from site to site
    size_with_risk: float = (
        0  # sites have unequal numbers of pools, correlated so with their effects
    )
    moving: bool = False  # a site's effect is drawn afresh for each half of the study
    exposed: float = 0.5  # the share of sites, or else of pools

    @property
    def normal_sites(self):
        """Whether a site has one normal intercept, and nothing else of its own."""
        return self.effect not in (gamma, focal) and not (
            self.moving or self.slope_sd or self.size_with_risk
        )

    def simulate(self, slope, rng):
        size = rng.choice(self.sizes, self.pools)
        pool = np.arange(self.pools).repeat(1 if self.layout == "alike" else size)
        x = rng.normal(size=len(pool))
        x = (np.exp(0.7 * x) - 1.3) if self.skewed else x
        units = self.sites or self.pools
        frame = pd.DataFrame({"pool": pool, "x": np.sort(x) if self.ordered else x})
        quantiles, site = rng.random((2, units)), np.arange(self.pools) % units
        if self.size_with_risk:
            noise = np.sqrt(1 - self.size_with_risk**2) * rng.normal(size=units)
            share = np.exp(1.3 * (self.size_with_risk * special.ndtri(quantiles[0]) + noise))
            site[units:] = rng.choice(units, self.pools - units, p=share / share.sum())
        frame["site"] = site[pool]
        frame["arm"] = (frame.site < round(self.exposed * units)).astype(int)
        half = pool // units % 2 if self.moving else frame.site % 2
        frame["half"] = np.where(half, "second", "first")
        frame["people"] = size if self.layout == "alike" else 1
        eta = special.logit(self.prevalence) + slope * frame.x.to_numpy()
        effect = self.effect(quantiles)[half * self.moving, frame.site]
        effect = effect + rng.normal(0, self.slope_sd, units)[frame.site] * frame.x
        frame["risk"] = special.expit(eta + effect)
        grid = np.linspace(eta.min(), eta.max() + 1e-9, 50)
        effects = self.effect((np.arange(4000) + 0.5) / 4000)
        frame["mean"] = np.interp(eta, grid, special.expit(grid[:, None] + effects).mean(axis=1))
        return Study(self._test(frame, rng), frame)

    def _test(self, frame, rng):
        sensitivity, specificity = self.assay
        assay = pr.Assay(*self.assay)
        if self.validation:
            pairs = zip(self.validation, self.assay, strict=True)
            assay = pr.Assay(*(pr.Validated(int(rng.binomial(n, p)), n) for n, p in pairs))

        def result(infected):
            return rng.random(len(infected)) < np.where(infected, sensitivity, 1 - specificity)

        infected = rng.random(len(frame)) > (1 - frame.risk) ** frame.people
        if self.layout == "alike":
            frame = frame.assign(result=result(infected))
            return pr.PooledData.from_pools(frame, size="people", result="result", assay=assay)
        if self.layout == "arrays":
            return pr.simulate(
                frame.drop(columns="pool"),
                infected,
                pr.protocols.Array(4, 4),
                assay=assay,
                seed=rng,
            )
        frame = frame.assign(x=frame.x.mask(rng.random(len(frame)) < self.blank))
        given = rng.random(len(frame)) >= self.lost
        tested = np.bincount(frame.pool, given)[frame.pool] > 0
        positive = result(np.bincount(frame.pool, infected & given) > 0)[frame.pool]
        frame = frame.assign(given=given, result=np.where(tested, positive, np.nan))
        frame["retest"] = np.where(positive & given, result(infected), np.nan)
        return pr.PooledData.from_individuals(
            frame,
            pool="pool",
            result="result",
            retest="retest" if self.layout == "dorfman" else None,
            specimen="given" if self.lost else None,
            assay=assay,
        )


MIXED_SIZES = (1, 1, 5, 20, 50)
DESIGNS = {
    "master pools": Design(1000, (5,), 0.05, (0.95, 0.99), layout="master"),
    "Dorfman pools": Design(600, (5,), 0.05, (0.92, 0.97), layout="dorfman"),
    "4×4 arrays": Design(200, (16,), 0.05, (0.92, 0.97), layout="arrays"),
    "ten pools": Design(10, MIXED_SIZES, 0.02),
    "ten Dorfman pools": Design(10, (10,), 0.025, (0.95, 0.99), layout="dorfman"),
    "a prevalence of 0.1%": Design(200, (50,), 0.001),
    "pools of 1 beside 50": Design(400, MIXED_SIZES, 0.01),
    "sensitivity 0.85": Design(400, MIXED_SIZES, 0.01, (0.85, 0.995)),
    "a small validation": Design(1000, (5,), 0.03, (0.9, 0.99), (50, 100)),
    "a validation, and 0.1%": Design(45, (50,), 0.001, (0.95, 1), (100, 2000)),
    "pools in order of x": Design(800, (5,), 0.04, layout="master", ordered=True),
    "a skewed x": Design(800, (5,), 0.04, layout="master", skewed=True),
    "lost specimens": Design(1000, (5,), 0.05, (0.95, 0.99), layout="master", lost=0.2),
    "blanks in x": Design(600, (4,), 0.05, (0.95, 0.99), layout="master", blank=0.25),
    "40 sites that are alike": Design(1200, (25,), 0.01, sites=40),
    "40 sites, sd 0.5": Design(1200, (25,), 0.01, sites=40, effect=normal(0.5)),
    "40 sites, sd 1": Design(1200, (25,), 0.01, sites=40, effect=normal(1)),
    "10 sites, sd 0.5": Design(300, (25,), 0.01, sites=10, effect=normal(0.5)),
    "10 sites, sd 1": Design(300, (25,), 0.01, sites=10, effect=normal(1)),
    "30 small sites, sd 1.5": Design(300, (25,), 0.003, sites=30, effect=normal(1.5)),
    "30 gamma sites": Design(300, (25,), 0.006, sites=30, effect=gamma),
    "30 focal sites": Design(300, (25,), 0.006, sites=30, effect=focal),
    "100 sites of 2 pools": Design(200, (25,), 0.005, sites=100, effect=normal(1)),
    "3 of 40 sites exposed": Design(1200, (25,), 0.01, sites=40, effect=normal(0.7), exposed=0.075),
    "5 of 40 sites exposed": Design(1200, (25,), 0.01, sites=40, effect=normal(0.7), exposed=0.125),
    "60 sites, larger where riskier": Design(
        600, (10,), 0.007, sites=60, effect=normal(0.8), size_with_risk=0.7
    ),
    "hot spots that move": Design(600, (25,), 0.01, sites=30, effect=normal(1), moving=True),
    "8 sites, each with its slope": Design(
        800, (25,), 0.01, sites=8, effect=normal(0.5), slope_sd=0.3
    ),
    "25 clinics, Dorfman": Design(
        600, (5,), 0.05, (0.95, 0.98), layout="dorfman", sites=25, effect=normal(0.6)
    ),
}
