"""Protocols by listing every status and every result, written apart from poolreg's own."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import optimize, special, stats

import poolreg as pr


def chance(assay, pool, status):
    count = sum(status[i] for i in pool)
    if not isinstance(assay, pr.Assay):
        return assay.positive_probability(len(pool), count)
    rate = assay.sensitivity(len(pool)) if callable(assay.sensitivity) else assay.sensitivity
    return rate if count else 1 - assay.specificity


def cut(people, size):
    return [people[i : i + size] for i in range(0, len(people), size)]


def procedure(protocol, people, assay, retest):
    """A generator that yields (assay, pool), is sent the result, and returns who is positive."""
    called = []
    if isinstance(protocol, pr.protocols.Array):
        for grid in cut(people, protocol.rows * protocol.columns):
            rows, columns = set(), set()
            for row in cut(grid, protocol.columns):
                rows |= set(row) if (yield assay, row) else set()
            for k in range(min(protocol.columns, len(grid))):
                column = grid[k :: protocol.columns]
                columns |= set(column) if (yield assay, column) else set()
            for i in sorted(rows & columns if rows and columns else rows | columns):
                called += [i] if (yield retest, [i]) else []
        return called
    sizes = getattr(protocol, "sizes", None) or [getattr(protocol, "size", 1)]
    sizes = [*sizes, 1] if isinstance(protocol, pr.protocols.Dorfman) else sizes
    waiting = [(assay, pool) for pool in cut(people, sizes[0])]
    while waiting:
        kit, pool = waiting.pop()
        if not (yield kit, pool):
            continue
        if smaller := [size for size in sizes if size < len(pool)]:
            waiting += [(assay if part[1:] else retest, part) for part in cut(pool, smaller[0])]
        elif not hasattr(protocol, "assay") or (yield protocol.assay, pool):
            called += pool
    return called


def histories(protocol, n, assay, retest, results=()):
    """Every (tests, results, people called positive)."""
    steps, tests = procedure(protocol, list(range(n)), assay, retest), []
    try:
        for result in (None, *results):
            tests.append(steps.send(result))
    except StopIteration as end:
        yield tests, results, end.value
    else:
        for result in False, True:
            yield from histories(protocol, n, assay, retest, (*results, result))


def listed(protocol, n, assay, retest):
    """Statuses; and for each history its chance under each, its tests and its calls."""
    statuses, known = np.array(list(itertools.product([0, 1], repeat=n))), {}
    rows = []
    for tests, results, called in histories(protocol, n, assay, retest):
        given = np.ones(len(statuses))
        for (kit, pool), result in zip(tests, results, strict=True):
            if (key := (id(kit), *pool)) not in known:
                known[key] = np.array([chance(kit, pool, status) for status in statuses])
            given *= known[key] if result else 1 - known[key]
        rows.append((given, len(tests), np.isin(range(n), called)))
    return statuses, *map(np.array, zip(*rows, strict=True))


def characteristics(protocol, risk, assay, retest):
    statuses, given, tests, called = listed(protocol, len(risk), assay, retest)
    joint = given * np.where(statuses, risk, 1 - np.array(risk)).prod(axis=1)
    (tn, fn), (fp, tp) = (
        [(joint * (1.0 * call @ truth.T)).sum() for truth in (1 - statuses, statuses)]
        for call in (~called, called)
    )
    per_person = joint.sum(axis=1) @ tests / len(risk)
    with np.errstate(invalid="ignore"):  # a share of nobody is NaN
        return per_person, tp / (tp + fn), tn / (tn + fp), tp / (tp + fp), tn / (tn + fn)


def history_chances(protocol, n, assay):
    """A function from prevalences to P(history), a row for each."""
    statuses, given, *_ = listed(protocol, n, assay, assay)
    count = statuses.sum(axis=1)
    return lambda p: (p[:, None] ** count * (1 - p[:, None]) ** (n - count)) @ given.T


def information(protocol, n, assay, prevalence):
    low, here, high = history_chances(protocol, n, assay)(prevalence * np.r_[1 - 1e-5, 1, 1 + 1e-5])
    return (((high - low) / (2e-5 * prevalence))[here > 0] ** 2 / here[here > 0]).sum()


def clustered_variance(chances, prevalence, sd):
    """Of the average, from one cluster whose outcomes have `chances(prevalences)`."""
    z = np.linspace(-8, 8, 801)
    weight = stats.norm.pdf(z) / stats.norm.pdf(z).sum()

    def marginal(average, sd):
        mean = optimize.brentq(lambda m: weight @ special.expit(m + sd * z) - average, -40, 40)
        return weight @ chances(special.expit(mean + sd * z))

    at = np.array([prevalence, sd])
    slopes = [(marginal(*at + h) - marginal(*at - h)) / (2 * h.sum()) for h in np.diag(at * 1e-4)]
    return np.linalg.inv(slopes / np.maximum(marginal(*at), 1e-300) @ np.transpose(slopes))[0, 0]


def dorfman_tests(risk, labels, assay):
    pools = defaultdict(list)
    for value, label in zip(risk, labels, strict=True):
        pools[label].append(1 - value)
    total = 0
    for pool in pools.values():
        false, true = (chance(assay, [0] * len(pool), [status]) for status in (0, 1))
        total += 1 + (len(pool) > 1) * len(pool) * (true - (true - false) * np.prod(pool))
    return total


def partitions(n):
    """Every way to label n people with pools."""
    labels = [[0]]
    for _ in range(n - 1):
        labels = [[*some, k] for some in labels for k in range(max(some) + 2)]
    return labels
