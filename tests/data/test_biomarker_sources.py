"""A BiomarkerAssay from known distributions or repeated readings, and on nested pools."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import poolreg as pr
from benchmarks.accuracy import biomarkers as cases
from poolreg.results._repeat import repeat


@pytest.mark.parametrize("size", [1, 4, 30])
@pytest.mark.parametrize("error", [None, stats.norm(0.01, 0.03)])
def test_normal_levels_have_a_closed_form(size, error):
    assay = pr.BiomarkerAssay(
        stats.norm(0.1, 0.02), stats.norm(1, 0.1), error=error, threshold=0.13
    )
    k, (bias, variance) = np.arange(size + 1), error.stats() if error else (0, 0)
    spread = np.sqrt(((size - k) * 0.02**2 + k * 0.1**2) / size**2 + variance)
    assert_allclose(
        assay.positive_probabilities(size),
        stats.norm(0.1 + 0.9 * k / size + bias, spread).sf(0.13),
        atol=1e-4,
    )


def test_skewed_levels_against_simulation():
    rng, error = np.random.default_rng(0), stats.laplace(0, 0.02)
    assay = pr.BiomarkerAssay(*cases.LEVELS, error=error, threshold=0.2)
    for count in range(3):
        level = cases.levels(np.tile(np.arange(10) < count, 100_000), rng).reshape(-1, 10)
        share = (level.mean(axis=1) + error.rvs(100_000, random_state=rng) > 0.2).mean()
        assert assay.positive_probability(10, count) == pytest.approx(share, abs=0.006)
    chosen = pr.simulate(
        {"id": range(2000)},
        0.05,
        pr.protocols.MasterPool(10),
        assay=pr.BiomarkerAssay(*cases.LEVELS),
        seed=0,
    )
    assert 0.1 < pr.glm("~ 1", chosen).bootstrap(2, seed=0).fit.threshold < 0.2


@pytest.mark.parametrize("error", [stats.norm(0, 0.04), stats.laplace(0, 0.03)])
def test_a_learnt_error_gives_the_true_accuracy(error):
    rng = np.random.default_rng(0)
    twice = [
        each.rvs((1500, 1), random_state=rng) + error.rvs((1500, 3), random_state=rng)
        for each in cases.LEVELS
    ]
    twice[0][::2, 2] = np.nan
    learnt = pickle.loads(
        pickle.dumps(pr.BiomarkerAssay(*twice, error="replicates", threshold=0.16))
    )
    true = pr.BiomarkerAssay(*cases.LEVELS, error=error, threshold=0.16)
    assert_allclose(learnt.positive_probabilities(10), true.positive_probabilities(10), atol=0.025)
    data = pr.simulate({"id": range(2000)}, 0.05, pr.protocols.MasterPool(10), assay=learnt, seed=0)
    assert pr.glm("~ 1", data).bootstrap(3, seed=0).n_failed == 0


def test_nested_pools():
    estimates = np.array(repeat(cases.nested, 6, 0.104, False, seed=1))[:, 0]
    assert estimates.mean() == pytest.approx(0.104, abs=0.004)


TWICE = np.arange(40.0).reshape(20, 2)


@pytest.mark.parametrize(
    ("negatives", "positives", "error", "message"),
    [
        (TWICE, TWICE + 99, None, 'error="replicates"'),
        (TWICE[:, 0], TWICE + 99, "replicates", "a row for each"),
        (TWICE.T, TWICE + 99, "replicates", "a row for each"),
        (TWICE // 2, TWICE // 2 + 99, "replicates", "show no error"),
        (TWICE * [1, np.nan], TWICE * [1, np.nan] + 99, "replicates", "read twice"),
        (*cases.LEVELS, "replicates", "table of numbers"),
        (cases.LEVELS[0], TWICE[:, 0], None, "both"),
        (stats.norm(0, -1), cases.LEVELS[1], None, "valid parameters"),
        (*cases.LEVELS[::-1], None, "swapped"),
    ],
)
def test_bad_input(negatives, positives, error, message):
    with pytest.raises(pr.DataError, match=message):
        pr.BiomarkerAssay(negatives, positives, error=error)


def test_negatives_far_narrower_than_the_threshold():
    assay = pr.BiomarkerAssay(
        stats.norm(0, 1e-6), stats.uniform(0, 1), error=stats.norm(0, 1e-5), threshold=0.01
    )
    assert_allclose(assay.positive_probabilities(30)[:3], [0, 0.7, 1 - 0.3**2 / 2], atol=1e-3)
    with pytest.raises(pr.DataError, match="bounded below"):
        pr.BiomarkerAssay(
            stats.cauchy(0.1, 0.01), stats.lognorm(0.3), threshold=0.2
        ).positive_probability(5, 1)


def read_twice(errors, scale=1):
    rng = np.random.default_rng(0)
    return [
        scale * (each.rvs((100, 1), random_state=rng) + rng.normal(0, error, (100, 2)))
        for each, error in zip(cases.LEVELS, errors, strict=True)
    ]


@pytest.mark.parametrize(("scale", "first", "step"), [(1, 0, 1), (500, 1, 1), (1, 7000, 3)])
def test_a_column_of_identifiers_is_not_a_reading(scale, first, step):
    tables = [np.c_[first + step * np.arange(100), t] for t in read_twice([0.01, 0.01], scale)]
    with pytest.raises(pr.DataError, match=r"Column 0 .* specimens' numbers"):
        pr.BiomarkerAssay(*tables, error="replicates", threshold=0.2 * scale)


def test_whole_readings_are_not_identifiers():
    tables = [table.round() for table in read_twice([0.01, 0.01], 1e8)]
    assay = pr.BiomarkerAssay(*tables, error="replicates", threshold=2e7)
    assert assay.positive_probability(1, 1) > 0.95


def test_an_error_that_is_far_larger_for_positives():
    with pytest.raises(pr.DataError, match="one error is assumed"):
        pr.BiomarkerAssay(*read_twice([0.01, 0.15]), error="replicates", threshold=0.2)
