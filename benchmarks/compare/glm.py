"""The GLM against plain logistic regression, and the gain from vectors and threads."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import LogisticRegression

import poolreg as pr
from benchmarks.compare._timing import (
    faster,
    in_units,
    peak_bytes,
    resident_bytes,
    row,
    seconds,
    seconds_with,
    unit,
)
from benchmarks.runner import shared
from benchmarks.suites.population import (
    FORMULA,
    fit_from_frame,
    master_records,
    pooled,
    pooled_by_site,
    population,
    with_sites,
)
from poolreg.kernels._config import LEVELS

PROTOCOLS = {"master": pr.protocols.MasterPool(5), "Dorfman": pr.protocols.Dorfman(5)}


def fastest_rival(frame):
    x, y = frame.filter(like="x").to_numpy(), frame.y.to_numpy()
    with_ones = sm.add_constant(x)
    times = {
        "glum": seconds(lambda: GeneralizedLinearRegressor(family="binomial", alpha=0).fit(x, y)),
        "scikit-learn": seconds(
            lambda: LogisticRegression(C=np.inf, solver="newton-cholesky").fit(x, y)
        ),
        "statsmodels": seconds(lambda: sm.Logit(y, with_ones).fit(disp=0)),
    }
    return min(times.items(), key=lambda item: item[1])


def reference_files():
    people = shared("reference/individuals.csv")
    if people is None:
        return
    assay = {"pool": pr.Assay(0.92, 0.97), "single": pr.Assay(0.98, 0.99)}
    one_unit = unit("~ x1 + x2", people)
    for name in "master", "dorfman", "halving", "array":
        tests = shared(f"reference/tests_{name}.csv")
        taken = seconds(partial(from_frames, people, tests, assay))
        yield in_units(f"4,800 people, {name}, from the frames", taken, one_unit)


def from_frames(people, tests, assay):
    data = pr.PooledData.from_tests(people, tests, assay=assay, assay_column="assay")
    return pr.glm("~ x1 + x2", data).bse


def factors():
    """glum is the one rival that does not expand a factor."""
    frame, formula = with_sites(200_000, 300), "~ x1 + C(site)"
    x = frame[["x1", "site"]].astype({"site": "category"})
    rival = seconds(
        lambda: GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True).fit(
            x, frame.y, store_covariance_matrix=True
        )
    )
    for name, protocol in PROTOCOLS.items():
        for layout, pool in ("within levels", pooled_by_site), ("across levels", pooled):
            data = pool(frame, protocol)
            taken = seconds(lambda data=data: pr.glm(formula, data).bse)
            yield faster(f"200,000 people, 300 levels, {name} pools {layout}", taken, "glum", rival)
    data = pooled(with_sites(1_000_000, 2000), PROTOCOLS["Dorfman"])
    plain, large = (peak_bytes(partial(pr.glm, f, data)) / 1e6 for f in ("~ x1", formula))
    measured = f"{large:.0f} MB of arrays, against {plain:.0f} MB without the factor"
    yield row("1,000,000 people, 2,000 levels: memory", measured)


def one_pass(data):
    fit = pr.glm(FORMULA, data)
    regression = fit._surface.maximum.objective
    work = partial(regression, fit._predictor.coefficients)
    alone = {
        level: seconds_with(work, POOLREG_SIMD=level, POOLREG_NUM_THREADS="1") for level in LEVELS
    }
    best = alone[LEVELS[-1]]
    for level in LEVELS[1:]:
        yield row(
            f"One pass: {level} against baseline", f"{alone['baseline'] / alone[level]:.2f}× faster"
        )
    gain = best / seconds_with(work, POOLREG_NUM_THREADS="2")
    yield row("One pass: two threads against one", f"{gain:.2f}× faster")
    read = seconds(regression.design.matrix.dense.view(np.int64).max)
    measured = f"{best / read:.1f}× the time ({best * 1e3:.1f} ms against {read * 1e3:.1f} ms)"
    yield row("One pass against reading the design matrix, one thread", measured)


def rows():
    frame = population(1_000_000)
    rival = fastest_rival(frame)
    for name, protocol in PROTOCOLS.items():
        data = pooled(frame, protocol)
        taken = seconds(partial(pr.glm, FORMULA, data))
        yield faster(f"1,000,000 people, {name}", taken, *rival)
    probit = seconds(partial(pr.glm, FORMULA, data, link="probit")) / taken
    yield row("Probit against logit", f"{probit:.2f}× the time")
    for layout in "ordered", "shuffled", "text":
        taken = seconds(partial(fit_from_frame, master_records(frame, layout)))
        yield faster(f"1,000,000 people from the frame, {layout}", taken, *rival)
    yield from factors()
    yield from one_pass(data)
    yield from reference_files()
    few = population(100_000)
    taken = seconds(partial(pr.glm, FORMULA, pooled(few, pr.protocols.Array(10, 10))))
    yield in_units("100,000 people in 10×10 arrays", taken, unit(FORMULA, few))
    large = partial(pr.glm, FORMULA, pooled(population(10_000_000), PROTOCOLS["Dorfman"]))
    growth = seconds(large) / seconds(partial(pr.glm, FORMULA, data))
    yield row("10,000,000 people: time", f"{growth:.1f}× that of 1,000,000")
    share = resident_bytes(large) / (10_000_000 * 6 * 8)
    yield row("10,000,000 people: extra memory", f"{share:.2f}× the design matrix")
