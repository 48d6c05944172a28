"""Each cell of the tables of features in combination, on the page "Choosing", does as it says."""

import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import poolreg as pr

PAGE = Path(__file__).resolve().parents[1] / "docs" / "choosing.md"
N, PLATE, SITES = 1920, 96, 20
SLOPE, ACCURACY = 0.8, (0.92, 0.96)
NEGATIVE, POSITIVE = stats.norm(0.1, 0.02), stats.lognorm(0.3)
ASSAYS = {
    "`Validated`": pr.Assay(pr.Validated(184, 200), pr.Validated(384, 400)),
    "estimated accuracy": pr.Assay("estimate", "estimate"),
    "dilution": pr.BiomarkerAssay(NEGATIVE, POSITIVE, threshold=0.25),
}
DESIGNS = {"arrays", "wide designs", "missing specimens"}


def cells():
    section = PAGE.read_text().split("## Features in combination")[1].split("\n## ")[0]
    for table in re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE):
        heading, _, *rows = (re.split(r"\s*\|\s*", line)[1:-1] for line in table.splitlines())
        for first, *row in rows:
            for second, cell in zip(heading[1:], row, strict=True):
                if cell:
                    yield pytest.param(first.lower(), second.lower(), cell, id=f"{first}-{second}")


@cache
def people():
    """Twenty sites of a plate each. Those on the first are at low risk, as a wide design needs."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 3)), columns=["x", "u", "v"])
    frame = frame.assign(id=frame.index, site=frame.index // PLATE, given=rng.random(N) < 0.85)
    frame["x"] -= 2 * (frame.site == 0)
    site = rng.normal(0, 0.3, SITES)[frame.site]
    frame["risk"] = special.expit(SLOPE * frame.x + 0.3 * np.sin(frame.u) + site - 2.6)
    return frame.assign(infected=rng.random(N) < frame.risk)


def memberships(features):
    """Pools of 4, or 4×4 arrays. A wide design puts the first plate's in 4 of 44 pools each."""
    who = np.arange(N)
    pools = [who // 4] + ([N + who // 16 * 4 + who % 4] if "arrays" in features else [])
    tests = pd.concat(pd.DataFrame({"id": who, "test": pool}) for pool in pools)
    if "wide designs" in features:
        a, b = np.divmod(who[:PLATE], 11)
        wide = [{"id": who[:PLATE], "test": 2 * N + 11 * k + (a * k + b) % 11} for k in range(4)]
        tests = pd.concat([tests[tests.id >= PLATE], *map(pd.DataFrame, wide)])
    if "missing specimens" in features:
        tests = tests[people().given.to_numpy()[tests.id]]
    return tests.reset_index(drop=True)


def with_results(tests, diluted, rng):
    infected = pd.Series(people().infected.to_numpy()[tests.id], tests.index)
    if diluted:
        levels = (d.rvs(len(tests), random_state=rng) for d in (POSITIVE, NEGATIVE))
        level = pd.Series(np.where(infected, *levels), tests.index)
        return tests.assign(result=level.groupby(tests.test).transform("mean") > 0.25)
    chance = np.where(infected.groupby(tests.test).transform("any"), ACCURACY[0], 1 - ACCURACY[1])
    return tests.assign(result=rng.random(4 * N)[tests.test] < chance)


@cache
def records(features):
    """Off the wide plate, those whose pools were all positive are retested."""
    rng, diluted = np.random.default_rng(1), "dilution" in features
    pools = with_results(memberships(features), diluted, rng)
    again = pools.groupby("id").result.all().loc[lambda all_positive: all_positive].index
    again = again[again >= PLATE] if "wide designs" in features else again
    retests = with_results(pd.DataFrame({"id": again, "test": 3 * N + again}), diluted, rng)
    assays = [assay for name, assay in ASSAYS.items() if name.lower() in features]
    if {"`validated`", "estimated accuracy"} <= features:
        assays = [pr.Assay(assays[0].sensitivity, "estimate")]
    assays = assays or [pr.Assay(*ACCURACY)]
    if features & DESIGNS == {"missing specimens"}:
        frame = people().assign(
            pool=np.arange(N) // 4,
            result=pools.set_index("id").result,
            retest=retests.set_index("id").result,
        )
        columns = {"pool": "pool", "result": "result", "retest": "retest", "specimen": "given"}
        return pr.PooledData.from_individuals(frame, **columns, assay=assays[0])
    tests = pd.concat([pools.assign(kit=len(assays) - 1), retests.assign(kit=0)])
    kits = dict(enumerate(assays))
    return pr.PooledData.from_tests(people(), tests, assay=kits, assay_column="kit")


@cache
def fitted(features):
    data = records(features & (DESIGNS | {name.lower() for name in ASSAYS}))
    assert data.exact == ("wide designs" not in features)
    formula = "~ x" + " + s(u, v, k=8)" * ("smooths" in features)
    formula += " + (1 | site)" * ("random effects" in features)
    options = {"cluster": "site"} if "`cluster=`" in features else {}
    if "a prior" in features:
        return pr.glm(formula, data, prior="weak", **options)
    return (pr.gam if "smooths" in features else pr.glm)(formula, data, **options)


def holds_the_slope(estimate, error):
    return 0.03 < error < 0.25 and abs(estimate - SLOPE) < 3 * error


def estimates(fit):
    assert fit.converged and holds_the_slope(fit.params["x"], fit.bse["x"])
    assert fit.predict().mean() == pytest.approx(people().risk.mean(), rel=0.25)


def bootstrap(fit):
    resampled = fit.bootstrap(4, seed=0)
    away = abs(resampled.samples["x"] - fit.params["x"]) / fit.bse["x"]
    assert not resampled.n_failed and 0.1 < away.max() < 4


def sample(fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(R-hat|effective|diverge)", pr.FitWarning)  # so few
        slopes = fit.sample(100, chains=1, seed=0).samples["x"]
    assert holds_the_slope(slopes.mean(), slopes.std())


def check(fit):
    pvalues = fit.check(seed=0).table.pvalue
    assert len(pvalues) and pvalues.between(0.001, 1).all()


def average(fit):
    mean = fit.average(alpha=0.01).iloc[0]
    assert mean.lower < people().risk.mean() < mean.upper < 2 * mean.lower


def decode(fit):
    calls, infected = pr.decode(fit.data, fit), people().infected
    assert calls.posterior[infected].mean() > 0.6 and calls.posterior[~infected].mean() < 0.04


USES = {f"`{use.__name__}`": use for use in (bootstrap, sample, check, average, decode)}


@pytest.mark.parametrize(("first", "second", "cell"), list(cells()))
def test_each_pair_works_or_names_what_does(first, second, cell):
    features, use = frozenset({first, second} - set(USES)), USES.get(second, estimates)
    if cell == "yes":
        use(fitted(features))
        return
    instead = re.fullmatch(r"no: `?(.+?)`?", cell)[1]
    with pytest.raises(pr.DataError, match=re.escape(instead)):
        use(fitted(features))


@pytest.mark.parametrize("pair", [("random effects", "`validated`"), ("smooths", "arrays")])
def test_a_pair_can_be_resampled(pair):
    bootstrap(fitted(frozenset(pair)))
