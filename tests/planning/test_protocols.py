"""evaluate, best and assign."""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import poolreg as pr
from poolreg.data._pooled import records_of
from poolreg.planning import assign, best, evaluate
from poolreg.simulation.protocols import (
    Array,
    Confirmatory,
    Dorfman,
    Hierarchical,
    Individual,
    MasterPool,
)
from tests.oracles import planning as oracle

KIT, RETEST = pr.Assay(0.95, 0.98), pr.Assay(0.8, 0.9)
FADING = pr.Assay(lambda size: 0.97 - 0.02 * size**0.8, 0.93)
BIOMARKER = pr.BiomarkerAssay(
    stats.norm(0.1, 0.1).rvs(50, 0), stats.norm(1, 0.3).rvs(50, 1), threshold=0.25
)
SPLITTING = [
    Individual(), MasterPool(3), Dorfman(1), Dorfman(4), Hierarchical([5, 2, 1]),
    Hierarchical([4, 2]), Hierarchical([6, 4, 3, 1]), Confirmatory(1, RETEST),
    Confirmatory(3, FADING),
]  # fmt: skip
ARRAYS = [Array(2, 2), Array(2, 3), Array(3, 2), Array(1, 3), Array(3, 1)]
RISKS = st.lists(st.floats(0.001, 0.9) | st.sampled_from([0.0, 1.0]), min_size=0, max_size=5)


def test_the_reference_answers(expected):
    right = expected["planning"]
    for protocol, risk, key in [
        (Dorfman(10), 0.03, "Dorfman(10) at 0.03"),
        (Hierarchical([16, 4, 1]), 0.01, "Hierarchical([16, 4, 1]) at 0.01"),
        (Array(10, 10), 0.03, "Array(10, 10) at 0.03"),
    ]:
        found = astuple(evaluate(protocol, risk, assay=KIT))[:5]
        assert_allclose(found, right[key], rtol=0, atol=right["tolerance"])
    squares = {Array(k, k) for k in range(2, 25)}
    for key, largest, wanted, make in [
        ("Dorfman to 40", 40, lambda p: isinstance(p, Dorfman), Dorfman),
        ("three stages to 30", 30, lambda p: isinstance(p, Hierarchical), Hierarchical),
        ("square arrays to 24", 24, lambda p: p in squares, lambda k: Array(k, k)),
    ]:
        table, (shape, tests) = (
            best(0.01, assay=KIT, max_size=largest),
            right["fewest tests at 0.01"][key],
        )
        first = table[table.protocol.map(wanted)].iloc[0]
        assert first.protocol == make(shape)
        assert first.tests_per_person == pytest.approx(tests, abs=right["tolerance"])


@pytest.mark.parametrize("protocol", SPLITTING + ARRAYS, ids=lambda value: type(value).__name__)
@settings(max_examples=5)
@given(risk=RISKS, assay=st.sampled_from([pr.Assay(), KIT, FADING, BIOMARKER]))
def test_evaluate_agrees_with_enumeration(protocol, risk, assay):
    risk = [*risk, 0.3]
    assay = FADING if assay is BIOMARKER and protocol in ARRAYS else assay
    found = astuple(evaluate(protocol, risk, assay=assay, retest_assay=RETEST))[:5]
    assert_allclose(found, oracle.characteristics(protocol, risk, assay, RETEST), atol=1e-12)


@pytest.mark.parametrize("n", [5, 7])
def test_an_unfinished_grid(n):
    risk = np.linspace(0.05, 0.4, n)
    found = astuple(evaluate(Array(3, 3), risk, assay=FADING))[:5]
    assert_allclose(found, oracle.characteristics(Array(3, 3), risk, FADING, FADING))


@pytest.mark.parametrize(
    ("protocol", "assay"),
    [
        (Dorfman(7), FADING),
        (Hierarchical([13, 5, 2, 1]), BIOMARKER),
        (Array(4, 7), KIT),
        (Confirmatory(6, RETEST), KIT),
    ],
)
def test_evaluate_agrees_with_simulate(protocol, assay):
    n = 60_000
    frame = pd.DataFrame({"risk": np.linspace(0, 0.12, n)})
    data = pr.simulate(frame, "risk", protocol, assay=assay, order_by="risk", seed=0)
    plan = evaluate(protocol, frame.risk, assay=assay)
    assert data.n_tests / n == pytest.approx(plan.tests_per_person, rel=0.04)
    tests = records_of(data).tests
    last = tests.assay == 1 if isinstance(protocol, Confirmatory) else tests.size == 1
    called = tests.size[last] @ tests.result[last, 0]
    assert called == pytest.approx(frame.risk.sum() * plan.sensitivity / plan.ppv, rel=0.07)


def test_stages_and_shares_of_nobody():
    stages = [evaluate(protocol, 0.1).stages for protocol in [*SPLITTING, Array(2, 2)]]
    assert stages == [1, 1, 1, 2, 3, 2, 4, 2, 2, 2]
    assert np.isnan(evaluate(Dorfman(4), 0).sensitivity)
    assert evaluate(Dorfman(4), 1).tests_per_person == 1.25


@pytest.mark.filterwarnings("ignore:.*missing infections")
@pytest.mark.parametrize("risk", [0.04, np.linspace(0.01, 0.2, 40)])
@pytest.mark.parametrize("assay", [FADING, BIOMARKER])
def test_best_ranks_what_evaluate_gives(risk, assay):
    options = {"assay": assay, "retest_assay": KIT}
    table = best(risk, max_size=6, max_stages=4, **options)
    assert (np.diff(table.tests_per_person) > -1e-12).all()
    for protocol, *row in table.itertuples(index=False):
        assert_allclose(row, astuple(evaluate(protocol, risk, **options)))
    arrays = 0 if assay is BIOMARKER else 25 if np.ndim(risk) else 15
    assert len(set(table.protocol)) == 1 + 5 + 10 + 10 + arrays


def test_best_keeps_to_its_limits():
    assert best(0.4, max_size=8).protocol[0] == Individual()
    assert best(0.01, max_stages=1).protocol.tolist() == [Individual()]
    assert best(0.01, max_stages=2).stages.max() == 2
    assert best(0.01, assay=KIT, min_sensitivity=0.95**2).protocol[0] == Dorfman(11)
    assert best(0.01, assay=KIT, min_sensitivity=0.95).protocol.tolist() == [Individual()]


def test_best_says_which_sizes_the_assay_does_not_know():
    assay = pr.Assay({1: 0.99, 4: 0.9}.__getitem__)
    with pytest.warns(pr.FitWarning, match="Pools of 2, 3 and 5 were left out"):
        table = best(0.01, assay=assay, max_size=5)
    assert set(table.protocol) == {Individual(), Dorfman(4), Array(4, 4)}


def test_the_plot_shows_every_candidate():
    table = best(0.02, assay=KIT, max_size=6, max_stages=4)
    points = np.vstack([dots.get_offsets() for dots in pr.planning.plot(table).collections])
    assert sorted(points.tolist()) == sorted(
        table[["sensitivity", "tests_per_person"]].to_numpy().tolist()
    )


STEEP = pr.Assay(lambda size: 0.98 - 0.02 * size, 0.99)


@pytest.mark.parametrize(
    "call",
    [
        lambda: best(0.01, assay=STEEP),
        lambda: best(0.3, assay=pr.Assay(0.8, 0.99)),
        lambda: best(0.5, assay=KIT, min_sensitivity=0.5),
        lambda: assign(np.full(120, 0.05), assay=STEEP),
        lambda: assign(np.repeat([0.01, 0.6], 80), assay=KIT),
    ],
)
def test_savings_from_missed_infections_get_a_warning(call):
    with pytest.warns(pr.FitWarning, match="missing infections"):
        call()


@pytest.mark.parametrize("risk", [0.001, 0.02, 0.1])
@pytest.mark.parametrize("sensitivity", [0.9, 0.99])
def test_ordinary_savings_get_none(risk, sensitivity):
    best(risk, assay=pr.Assay(sensitivity, 0.99))
    assign(np.linspace(0, 2 * risk, 200), assay=pr.Assay(sensitivity, 0.99), max_size=20)


@pytest.mark.filterwarnings("ignore:.*missing infections")
@settings(max_examples=30)
@given(
    st.lists(st.floats(0, 0.5) | st.just(1.0), min_size=1, max_size=6),
    st.sampled_from([pr.Assay(), RETEST, FADING]),
    st.integers(1, 6),
)
def test_no_partition_beats_assign(risk, assay, max_size):
    labels = assign(risk, assay=assay, max_size=max_size)
    allowed = [p for p in oracle.partitions(len(risk)) if np.bincount(p).max() <= max_size]
    fewest = min(oracle.dorfman_tests(risk, p, assay) for p in allowed)
    assert np.bincount(labels).max() <= max_size
    assert oracle.dorfman_tests(risk, labels, assay) == pytest.approx(fewest)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate(Dorfman(5), 3), "between 0 and 1"),
        (lambda: evaluate(Dorfman(5), []), "shape"),
        (lambda: evaluate("Dorfman", 0.1), "protocol must be"),
        (lambda: evaluate(Dorfman(10**30), 0.1), "may hold"),
        (lambda: evaluate(Dorfman(10**30), [0.1]), "may hold"),
        (lambda: evaluate(Array(3, 3), 0.1, assay=BIOMARKER), "sensitivity by pool size"),
        (lambda: evaluate(Confirmatory(3, pr.Assay("estimate")), 0.1), "needs numbers"),
        (lambda: evaluate(Dorfman(5), 0.1, assay=pr.Assay(lambda k: k)), "pools of 5"),
        (lambda: best(0.1, retest_assay=pr.Assay("estimate")), "needs numbers"),
        (lambda: best(0.1, assay=KIT, min_sensitivity=0.99), "highest is 0.95"),
        (lambda: best(0, assay=KIT, min_sensitivity=0.9), "nobody to find"),
        (lambda: pr.Assay(lambda: 0.9, 0.99), "one argument"),
        (lambda: best(0.1, max_stages=5), "from 1 to 4"),
        (lambda: assign([0.1, np.nan]), "row 1"),
        (lambda: assign(0.1), "each individual"),
        (lambda: assign([0.1], assay=BIOMARKER), "BiomarkerAssay"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(pr.DataError, match=message):
        call()
