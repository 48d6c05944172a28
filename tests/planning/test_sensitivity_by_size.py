import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import poolreg as pr

FADING = pr.Assay(lambda size: 0.98 - 0.03 * size, 0.99)


def test_fits_maximise_the_right_likelihood():
    size, positive = np.array([1, 5, 12]), np.array([3, 9, 14])
    frame = pd.DataFrame({"size": size, "positive": positive, "pools": 50})
    data = pr.PooledData.from_pools(
        frame, size="size", result="positive", n_pools="pools", assay=FADING
    )

    def misfit(p):
        clear = (1 - p) ** size
        chance = (0.98 - 0.03 * size) * (1 - clear) + 0.01 * clear
        return -stats.binom.logpmf(positive, 50, chance).sum()

    right = optimize.minimize_scalar(misfit, bounds=(0, 0.3), options={"xatol": 1e-10}).x
    assert pr.prevalence(data).estimate[0] == pytest.approx(right, rel=1e-5)
    assert pr.glm("~ 1", data).predict(frame)[0] == pytest.approx(right, rel=1e-5)


def test_a_constant_function_is_a_number():
    frame = pd.DataFrame({"x": np.linspace(0, 1, 600)})
    plain, by_size = (
        pr.glm("~ x", pr.simulate(frame, 0.1, pr.protocols.Dorfman(4), assay=assay, seed=0))
        for assay in (pr.Assay(0.9, 0.99), pr.Assay(lambda size: 0.9, 0.99))
    )
    np.testing.assert_allclose(by_size.params, plain.params, atol=1e-6)
    np.testing.assert_allclose(
        by_size.bootstrap(3, seed=0).samples, plain.bootstrap(3, seed=0).samples, atol=1e-5
    )


def test_refusals():
    with pytest.raises(pr.DataError, match="one number"):
        pr.Assay(lambda size: 0.9, "estimate")
    frame = pd.DataFrame({"result": [0, 1, 0, 0]})
    with pytest.raises(pr.DataError, match="not a function"):
        pr.PooledData.from_diagnoses(frame, diagnosis="result", pool_size=2, assay=FADING)
