"""Whether an incomplete number looks normal about a linear mean, where it is observed."""

import numpy as np
from scipy import special

from poolreg._errors import quote
from poolreg._typing import Floats

# Selection distorts the observed values a little, so only a large departure counts.
MOST_EXPLAINED = 0.1  # of the residual variance, by a square or a product
MOST_SKEWED = 1.0
LEVEL = 1e-3


def check_normal_model(
    name: str, columns: Floats, numbers: list[int], labels: list[str]
) -> list[str]:
    """Warnings to give. The last of `columns` (column, row) is the covariate.

    The others have `labels`, and those at `numbers` are continuous.
    """
    given, n = columns[:-1].T, columns.shape[1]
    if n < 20 + len(columns):
        return []
    pairs = [(j, k) for j in numbers for k in range(1, len(labels)) if k >= j or k not in numbers][
        :200
    ]
    trials = np.array([columns[-1], *(columns[j] * columns[k] for j, k in pairs)]).T
    rest = trials - given @ np.linalg.lstsq(given.T @ given, given.T @ trials, rcond=1e-12)[0]
    residual, sizes = rest[:, 0], np.einsum("ik,ik->k", rest, rest)
    explained = (residual @ rest[:, 1:]) ** 2 / (sizes[0] * (sizes[1:] + 1e-8 * n) + 1e-300)
    if pairs and explained.max() > max(
        MOST_EXPLAINED, special.chdtri(1, LEVEL / len(pairs)) / (n - len(labels))
    ):
        j, k = pairs[int(explained.argmax())]
        term = f"I({labels[j]}**2)" if j == k else f"{labels[j]}:{labels[k].partition('[')[0]}"
        message = (
            f"{quote(name)} is not linear in the other covariates: {term} explains "
            f"{explained.max():.0%} of what they leave. Its missing values are then modelled "
            f"wrongly, which may bias the coefficients. Add {term} to the formula, as a column of "
            "its own if it has gaps."
        )
        return [message]
    skewness = float(np.mean(residual**3) / (sizes[0] / n + 1e-300) ** 1.5)
    if abs(skewness) > max(MOST_SKEWED, 4 * np.sqrt(6 / n)):
        message = (
            f"{quote(name)} is skewed ({skewness:.1f}), and its missing values are modelled as "
            "normal, which may bias its coefficient. Use a column of its logarithm, or of levels "
            "cut from it."
        )
        return [message]
    return []
