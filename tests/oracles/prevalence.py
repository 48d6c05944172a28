"""Two groups of master pools, straight from the definitions."""

import numpy as np
from scipy import optimize, special


def chances(p, size, accuracy):
    """P(positive) and its derivative."""
    se, sp = accuracy
    return se - (se + sp - 1) * (1 - p) ** size, (se + sp - 1) * size * (1 - p) ** (size - 1)


def log_likelihood(p, group, accuracy):
    size, n, k = group
    positive = chances(np.asarray(p)[..., None], size, accuracy)[0].clip(0, 1)
    return (special.xlogy(k, positive) + special.xlogy(n - k, 1 - positive)).sum(axis=-1)


def highest(function):
    """Of a function on [0, 1]: where, and the value."""
    grid = np.r_[0, special.expit(np.linspace(-25, 12, 1500)), 1]
    k = np.argmax(function(grid))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    with np.errstate(invalid="ignore"):
        found = optimize.minimize_scalar(
            lambda x: -function(x), bounds=bounds, options={"xatol": 1e-14}
        )
    return max((found.x, -found.fun), (grid[k], function(grid[k])), key=lambda pair: pair[1])


def held(groups, accuracy, scale, value):
    """The two prevalences that fit best with this difference or ratio, and their deviance."""

    def pair(x):
        if scale == "ratio":
            return x * min(value, 1), x * min(1 / value, 1)
        return x * (1 - abs(value)) + max(value, 0), x * (1 - abs(value)) + max(-value, 0)

    x, height = highest(
        lambda x: sum(log_likelihood(p, g, accuracy) for p, g in zip(pair(x), groups, strict=True))
    )
    top = sum(highest(lambda p, g=g: log_likelihood(p, g, accuracy))[1] for g in groups)
    return pair(x), 2 * (top - height)


def corrected_score(groups, accuracy, scale, value, z):
    """The skew-corrected score, where the best prevalences are inside (0, 1)."""
    sums = []
    for p, (size, n, k) in zip(held(groups, accuracy, scale, value)[0], groups, strict=True):
        pi, rise = chances(p, size, accuracy)
        ratio = rise / (pi * (1 - pi))
        sums.append(
            [(k - n * pi) @ ratio, (n * rise) @ ratio, (n * rise * (1 - 2 * pi)) @ ratio**2]
        )
    (score, first, skew1), (_, second, skew2) = sums
    weight = value if scale == "ratio" else 1
    variance = 1 / first + weight**2 / second
    skewness = (skew1 / first**3 - weight**3 * skew2 / second**3) / variance**1.5
    return score * np.sqrt(variance) - skewness * (z**2 - 1) / 6


def vector_index(groups, nights, alpha):
    """For species with positive pools, and a perfect assay: the estimate and its limits."""
    z, parts = special.ndtri(1 - alpha / 2), []
    for size, n, k in groups:

        def equation(p, side, size=size, n=n, k=k):
            """Firth's for side 0, and otherwise the skew-corrected score's."""
            pi, rise = chances(p, size, (1, 1))
            ratio = rise / (pi * (1 - pi))
            score, information = (k - n * pi) @ ratio, (n * rise) @ ratio
            third = (n * rise * (1 - 2 * pi)) @ ratio**2
            if side == 0:  # half the expected product of the score with the second derivative of pi
                return score - (n * rise * (size - 1) / (1 - p)) @ ratio / (2 * information)
            return (score - third / information * (z**2 - 1) / 6) / np.sqrt(information) - side * z

        best = highest(lambda p, g=(size, n, k): log_likelihood(p, g, (1, 1)))[0]
        roots = [optimize.brentq(equation, best / 10, best * 6, (s,), 1e-14) for s in (0, 1, -1)]
        parts.append(np.array(roots) * (size @ n) / nights)
    estimate, lower, upper = np.transpose(parts)
    total, spread = estimate.sum(), ((estimate - lower) ** 2).sum() / lower.sum()
    least = optimize.brentq(lambda x: (total - x) ** 2 - x * spread, 0, total)
    return total, least, total + np.linalg.norm(upper - estimate)
