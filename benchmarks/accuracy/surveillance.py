"""Coverage of differences, ratios and the vector index. Each study is a stratum of one table."""

import numpy as np
import pandas as pd

import poolreg as pr

STUDIES = 2000
PERFECT, FALLIBLE = pr.Assay(), pr.Assay(0.85, 0.995)


def simulate(risks, pools, assay, seed):
    """Pools of 1 to 50, a fifth of them single."""
    rng = np.random.default_rng(seed)
    group = np.tile(np.repeat(np.arange(len(risks)), pools), STUDIES)
    size = np.where(rng.random(len(group)) < 0.2, 1, rng.integers(1, 51, len(group)))
    infected = rng.binomial(size, np.array(risks)[group]) > 0
    result = rng.random(len(group)) < np.where(infected, assay.sensitivity, 1 - assay.specificity)
    frame = pd.DataFrame({"group": group, "size": size, "result": result, "trap": 0})
    frame["study"] = frame.index // sum(pools)
    return pr.PooledData.from_pools(frame, size="size", result="result", assay=assay)


def covered(found, truth):
    return f"{((found.lower <= truth) & (truth <= found.upper)).mean():.1%}"


def comparisons():
    for seed, (risks, pools, assay) in enumerate(
        [
            ((0.005, 0.005), (100, 100), PERFECT),
            ((0.001, 0.004), (30, 30), PERFECT),
            ((0.001, 0.001), (200, 10), PERFECT),
            ((0.01, 0.03), (5, 8), PERFECT),
            ((0.08, 0.04), (10, 10), PERFECT),
            ((0.005, 0.005), (100, 30), FALLIBLE),
            ((0.002, 0.02), (10, 10), FALLIBLE),
        ]
    ):
        data = simulate(risks, pools, assay, seed)
        row = {"Prevalences": risks, "Pools": pools, "Perfect test": assay is PERFECT}
        for scale, truth in ("difference", risks[1] - risks[0]), ("ratio", risks[1] / risks[0]):
            for interval in "skew-score", "lrt":
                found = pr.prevalence_difference(
                    data, "group", by="study", scale=scale, interval=interval
                )
                row[f"{scale}, {interval}"] = covered(found, truth)
        yield row


def indices():
    for seed, (risks, pools, multiples, assay) in enumerate(
        [
            ((0.01, 0.004), (100, 60), (1, 1), PERFECT),
            ((0.03, 0.01, 0.02), (200, 200, 200), (1, 1, 1), PERFECT),
            ((0.001, 0.001), (20, 10), (1, 1), PERFECT),
            ((0.002,) * 8, (8,) * 8, (1,) * 8, PERFECT),
            ((0.01, 0.005, 0.002), (60, 5, 2), (1, 20, 1), PERFECT),
            ((0.05, 0.03), (6, 6), (1, 3), PERFECT),
            ((0.01, 0.004), (100, 60), (2, 1), FALLIBLE),
            ((0.002, 0.002, 0.01), (20, 10, 3), (1, 1, 5), FALLIBLE),
        ]
    ):
        data = simulate(risks, pools, assay, 100 + seed)
        effort = data.frame.groupby(["study", "group"], as_index=False)["size"].sum()
        caught = effort.pop("size") * np.array(multiples)[effort.group]
        effort = effort.assign(caught=caught, trap_nights=10)
        truth = np.bincount(effort.study, caught * np.array(risks)[effort.group]) / 10
        found = pr.vector_index(data, species="group", effort=effort, by="study")
        row = {"Prevalences": risks, "Pools": pools, "Caught over tested": multiples}
        yield row | {"Perfect test": assay is PERFECT, "Vector index": covered(found, truth)}


def rows():
    yield from comparisons()
    yield from indices()
