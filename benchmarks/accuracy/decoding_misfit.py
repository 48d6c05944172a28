"""How often decode says that results hardly fit the design: on good data, and on shuffled."""

import warnings

import numpy as np

import poolreg as pr
from tests.oracles.designs import grid, reed_solomon, study

# The design, plates in a study, prevalence, and the numbers of good and of shuffled studies.
CASES = {
    "8 x 12 array": (
        np.vstack([np.repeat(np.eye(8), 12, 1), np.tile(np.eye(12), 8)]),
        1,
        0.02,
        500,
        0,
    ),
    "4 x 4 x 4 cube": (grid(4, 3), 20, 0.02, 200, 0),
    "Reed-Solomon 343 x 42": (reed_solomon(343), 1, 0.005, 150, 20),
}


def warns(design, plates, prevalence, assay, rng, shuffle):
    _, results, _ = study(design, plates, prevalence, assay, rng)
    results = results[:, rng.permutation(len(design))] if shuffle else results
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pr.decode(pr.PooledData.from_matrix(design, results, assay=assay), prevalence)
    return any("hardly fit" in str(each.message) for each in caught)


def rows():
    rng = np.random.default_rng(0)
    for name, (*case, good, shuffled) in CASES.items():
        for assay in pr.Assay(0.95, 0.99), pr.Assay(0.99, 0.99):
            alarms = sum(warns(*case, assay, rng, False) for _ in range(good))
            caught = sum(warns(*case, assay, rng, True) for _ in range(shuffled))
            yield {
                "Design": name,
                "Sensitivity": assay.sensitivity,
                "Good": f"{alarms} of {good}",
                "Shuffled": f"{caught} of {shuffled}" if shuffled else "",
            }
