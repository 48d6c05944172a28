import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from poolreg.kernels import TooWideError, _evidence, evidence
from poolreg.kernels._config import settings
from poolreg.kernels._engine import Band, Outcomes, Rows, products, weigh
from tests.oracles.enumeration import enumerate_statuses, pairs

seeds = st.integers(0, 2**32)


def plan_of(n, pools, infections=1):
    return _evidence.Plan(n, *pairs(pools), np.arange(len(pools)), len(pools), infections, None)


def random_pools(rng, n):
    return [rng.permutation(n)[: rng.integers(1, n + 1)] for _ in range(rng.integers(0, 8))]


def compare(log_weight, pools, outcomes, log_factor, rng):
    n, statuses = log_weight.shape
    direction = rng.normal(size=(n, statuses - 1, rng.integers(1, 11)))
    plan = plan_of(n, pools, statuses.bit_length() - 1)
    sums, posterior = weigh(plan, outcomes, log_weight, direction)
    total, exact, covariance = enumerate_statuses(log_weight, pools, log_factor, direction)
    assert sums.log_likelihood == pytest.approx(total, rel=1e-12, abs=1e-12)
    if total > -np.inf:
        assert_allclose(posterior, exact, rtol=1e-9, atol=1e-50)
        assert_allclose(-sums.information, covariance, atol=1e-9)


@given(seeds, st.sampled_from([1, 1, 1, 2, 3, 4]), st.sampled_from([1, 5, 500]), st.booleans())
def test_any_overlap_matches_enumeration(simd, seed, infections, spread, perfect):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 8 // infections + 1)
    pools = random_pools(rng, n)[: 20 // infections]
    table = np.log(rng.random((len(pools), infections, 2)))
    if perfect:
        table[rng.random(table.shape) < 0.3] = -np.inf

    def log_factor(test, counts):
        return table[test, np.arange(infections), np.minimum(counts, 1)].sum()

    compare(rng.normal(0, spread, (n, 2**infections)), pools, Outcomes(table), log_factor, rng)


@given(seeds, st.sampled_from([1, 500]))
def test_results_by_count_match_enumeration(simd, seed, spread):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 8)
    pools = [range(n)] * rng.integers(1, 3) + [[i] for i in rng.integers(0, n, rng.integers(0, n))]
    label = rng.permutation(n)
    for _ in range(rng.integers(0, 5)):  # each new pool lies inside an old one, or apart from it
        new = set(label[slice(*np.sort(rng.choice(n + 1, 2, replace=False)))].tolist())
        if all(new <= set(old) or new >= set(old) or not new & set(old) for old in pools):
            pools.append(sorted(new))
    table = np.log(rng.random((len(pools), n + 1)))
    outcomes = Outcomes(table[:, None, :2].copy(), None, table)
    compare(rng.normal(0, spread, (n, 2)), pools, outcomes, lambda t, k: table[t, k[0]], rng)


@pytest.mark.parametrize("block", [[[0, 1, 2]], [[0, 1, 2], [0], [2]], [[0, 1], [1, 2], [1]]])
def test_many_blocks_add_up(simd, block):
    rng = np.random.default_rng(1)
    count = 203  # more than a chunk, and no multiple of a vector
    label = rng.permutation(3 * count).reshape(count, 3)
    weight, direction = rng.random((3 * count, 2)), rng.normal(size=(3 * count, 2))
    table = rng.random((count, len(block), 2))
    pools = [members[pool] for members in label for pool in block]
    found = evidence(weight, *pairs(pools), table.reshape(-1, 2), direction)
    parts = [
        enumerate_statuses(
            np.log(weight[members]),
            block,
            lambda t, k, own=own: np.log(own[t, min(k[0], 1)]),
            direction[members, None],
        )
        for members, own in zip(label, table, strict=True)
    ]
    assert found.log_likelihood == pytest.approx(sum(part[0] for part in parts), rel=1e-12)
    assert_allclose(found.posterior[label], [part[1][:, 1] for part in parts], rtol=1e-11)
    assert_allclose(found.covariance, sum(part[2] for part in parts), rtol=1e-10)


def grid(rows, columns):
    cells = np.arange(rows * columns).reshape(rows, columns)
    return [*cells, *cells.T]


def shuffled(pools, rng):
    label = rng.permutation(1 + max(map(max, pools)))
    return len(label), [label[np.array(pools[k])] for k in rng.permutation(len(pools))]


@pytest.mark.parametrize(
    ("pools", "width"),
    [
        (grid(16, 24), 17),
        (grid(24, 16), 17),
        (grid(19, 19), 20),
        ([*grid(5, 9), range(45)], 7),
        ([range(k, k + size) for size in 2 ** np.arange(1, 11) for k in range(0, 1024, size)], 10),
        ([range(k, k + 18) for k in range(300)], 18),
    ],
)
def test_the_narrowest_order_is_found_however_rows_are_shuffled(pools, width):
    for seed in range(3):
        assert plan_of(*shuffled(pools, np.random.default_rng(seed))).width == width


def test_arrays_with_empty_cells_stay_narrow():
    rng = np.random.default_rng(2)
    for share in 0.02, 0.1, 0.3, 0.5:
        kept = rng.random(16 * 24) > share
        pools = [pool[kept[pool]] for pool in grid(16, 24)]
        assert plan_of(*shuffled(pools, rng)).width <= 18


def test_a_wider_design_is_refused():
    with pytest.raises(TooWideError, match=r"width of 26.*limit is 20"):
        plan_of(625, grid(25, 25))


def test_a_full_plate_matches_a_sum_over_columns():
    """Given which columns are clear, rows are independent; Moebius inversion does the rest."""
    rng = np.random.default_rng(3)
    rows, columns = 24, 16
    p = rng.uniform(0.01, 0.08, (rows, columns))
    table = rng.uniform(0.3, 1, (rows + columns, 2))
    clear = np.arange(2**columns)[:, None] >> np.arange(columns) & 1

    def likelihood(q):
        f0, f1 = table[rows:].T
        terms = np.where(clear, f0 - f1, f1).prod(axis=1)
        for row, (r0, r1) in zip(q, table[:rows], strict=True):
            terms *= r1 * np.exp(clear @ np.log(row)) + (r0 - r1) * row.prod()
        return terms.sum()

    found = evidence(np.c_[1 - p.ravel(), p.ravel()], *pairs(grid(rows, columns)), table)
    total = likelihood(1 - p)
    assert found.log_likelihood == pytest.approx(np.log(total), abs=1e-9)
    for cell in (0, 0), (11, 7), (23, 15):
        q = 1 - p
        q[cell] = 1
        negative = (1 - p[cell]) * likelihood(q) / total
        assert found.posterior.reshape(p.shape)[cell] == pytest.approx(1 - negative, abs=1e-9)


def test_a_long_chain_does_not_underflow():
    rng = np.random.default_rng(4)
    n = 3000
    weight, table = rng.random((n, 2)), rng.random((n - 1, 2))
    state, total = weight[0], 0
    for (f0, f1), own in zip(table, weight[1:], strict=True):
        state = state @ np.array([[f0, f1], [f1, f1]]) * own
        total, state = total + np.log(state.sum()), state / state.sum()
    found = evidence(weight, *pairs([[k, k + 1] for k in range(n - 1)]), table)
    assert found.log_likelihood == pytest.approx(total, rel=1e-12)
    assert found.posterior[-1] == pytest.approx(state[1], rel=1e-10)


@pytest.mark.parametrize("n", [0, 1, 7, 20_001])
def test_gather(simd, n):
    rng = np.random.default_rng(5)
    column, index = rng.normal(size=90_000), rng.integers(0, 90_000, n)
    matrix, gram = Rows(index, 90_000).gather(
        [None, column], np.array([0, 2.0]), np.array([1, 3.0])
    )
    exact = np.stack([np.ones(n), (column[index] - 2) * 3])
    assert_allclose(matrix, exact, rtol=1e-15)
    assert_allclose(gram, exact @ exact.T, rtol=1e-12)


@pytest.mark.parametrize("n", [0, 1, 7, 20_001])
@pytest.mark.parametrize("n_dense", [0, 1, 2, 5, 6, 7, 14])
@pytest.mark.parametrize("widths", [(), (4,), (9, 5, 6)])
def test_products_match_those_of_the_dense_matrix(simd, n, n_dense, widths):
    rng = np.random.default_rng(6)
    dense, weights = rng.normal(size=(n_dense, n)), rng.normal(size=n)
    bands = [Band(width, rng.integers(0, width - 3, n), rng.random((n, 4))) for width in widths]
    blocks = [np.zeros((n, width)) for width in widths]
    for block, band in zip(blocks, bands, strict=True):
        np.put_along_axis(block, band.first[:, None] + np.arange(4), band.values, axis=1)
    matrix = np.hstack([dense.T, *blocks])
    sums, gram = products(dense, bands, weights)
    assert_allclose(sums, weights @ matrix, atol=1e-10)
    assert_allclose(gram, matrix.T * weights @ matrix, atol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_the_short_cut_for_disjoint_pools_gives_the_general_plan(seed):
    rng = np.random.default_rng(seed)
    pool = np.unique(rng.integers(0, 40, 150), return_inverse=True)[1]
    member = np.r_[np.flatnonzero(rng.random(150) < 0.9), rng.permutation(160)[:50]]
    test = np.unique(np.r_[pool[member[:-50]], 100 + np.arange(50)], return_inverse=True)[1]
    outcome, table = rng.integers(0, 3, test.max() + 1), Outcomes(-rng.random((3, 1, 2)))
    # Frequencies, even of one, take the general way.
    plans = [_evidence.Plan(160, test, member, outcome, 3, 1, f) for f in (None, np.ones(160))]
    assert plans[0].order.tolist() == plans[1].order.tolist()
    weights = -rng.random((160, 2))
    assert_allclose(*(weigh(plan, table, weights)[1] for plan in plans), rtol=1e-13)


def test_labels_are_numbered_as_they_first_appear():
    labels = np.random.default_rng(0).integers(-30, 30, 200)
    numbers, firsts = _evidence.number(labels)
    seen = list(dict.fromkeys(labels.tolist()))
    assert numbers.tolist() == [seen.index(label) for label in labels]
    assert labels[firsts].tolist() == seen
    assert not len(_evidence.number(np.array([-(2**63), 2**63 - 1]))[1])


def test_probit_is_accurate_in_both_tails(simd):
    eta = np.r_[np.linspace(-37, 37, 1001), -np.geomspace(38, 1e12, 50), np.geomspace(38, 1e12, 50)]
    terms = _evidence.link_terms(1, eta, settings())
    for status, x in enumerate([-eta, eta]):
        ratio = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
        far = np.minimum(x, -1) ** -2.0
        series = 1 - far * (1 - far * (6 - far * (50 - far * 518)))
        assert_allclose(terms[2 + status], (2 * status - 1) * ratio, rtol=1e-12, atol=1e-300)
        assert_allclose(
            terms[4 + status],
            np.where(x < -30, series, ratio * (ratio + x)),
            rtol=1e-10,
            atol=1e-300,
        )
