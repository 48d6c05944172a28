import numpy as np
import pandas as pd
import pytest
from scipy import special

import poolreg as pr
from poolreg.fitting.penalties import _validation


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.integers(0, 12, n), "pool": np.arange(n) // 3})
    frame["risk"] = special.expit(1.5 * np.sin(frame.x / 2) - 2.2)
    return frame.assign(y=(np.bincount(frame.pool, rng.random(n) < frame.risk) > 0)[frame.pool])


def pooled(frame):
    return pr.PooledData.from_individuals(frame, pool="pool", result="y")


@pytest.mark.parametrize(("penalty", "error"), [(3, 0.2), (100, 0.05)])
def test_the_criterion_is_near_that_of_refitting_without_each_pool(penalty, error, monkeypatch):
    """One step leaves an error of third order, which grows as single pools gain leverage."""
    frame, found = people(450), []

    def at_the_penalty(model, given, loss):
        penalties = np.array([penalty / 11**3])
        solution = model.solve(penalties, model.start())
        found.append(-loss(solution, np.diag(penalties @ model.roughness)))
        return _validation.ChosenPenalties(np.log(penalties), solution.parameters)

    monkeypatch.setattr(_validation, "_minimise", at_the_penalty)
    fit, right = pr.gam("~ s(x)", pooled(frame), penalty="cv"), 0
    for pool, own in frame.groupby("pool"):
        clear = np.prod(
            1 - pr.gam("~ s(x)", pooled(frame[frame.pool != pool]), penalty=penalty).predict(own)
        )
        right += np.log(1 - clear if own.y.iloc[0] else clear)
    assert fit.llf - found[0] == pytest.approx(fit.llf - right, rel=error)


def test_it_finds_the_curve_in_any_row_order_and_layout():
    frame = people(6000)
    fit = pr.gam("~ s(x)", pooled(frame), penalty="cv")
    assert np.abs(fit.predict() - frame.risk).mean() < 0.02 and 3 < fit.edf < 10
    shuffled = pr.gam("~ s(x)", pooled(frame.sample(frac=1, random_state=0)), penalty="cv")
    assert shuffled.penalty == pytest.approx(fit.penalty, rel=1e-3)
    alike = frame.assign(x=frame.groupby("pool").x.transform("first"), size=3)
    counts = alike[::3].groupby(["x", "size"]).y.agg(["sum", "count"]).reset_index()
    by_pool = pr.PooledData.from_pools(counts, size="size", result="sum", n_pools="count")
    first, second = (pr.gam("~ s(x)", data, penalty="cv") for data in (by_pool, pooled(alike)))
    assert first.edf == pytest.approx(second.edf, rel=0.02)


def test_too_few_blocks():
    data = pr.simulate(people(200), "risk", pr.protocols.Array(10, 10), seed=0)
    with pytest.raises(pr.DataError, match="2 block"):
        pr.gam("~ s(x)", data, penalty="cv")
