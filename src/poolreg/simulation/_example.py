"""The simulated screening programme of the demo and the docs."""

import numpy as np
import pandas as pd
from scipy import special

from poolreg.data._assay import Assay
from poolreg.data._pooled import PooledData
from poolreg.simulation._simulate import simulate
from poolreg.simulation.protocols import Dorfman

FORMULA = "~ age + sex + symptoms"
TRUTH = {"Intercept": -2.0, "age": -0.05, "sex[T.male]": -0.4, "symptoms": 1.2}


def screening_programme(n: int) -> PooledData:
    rng = np.random.default_rng(0)
    age, male, symptoms = rng.integers(16, 61, n), rng.random(n) < 0.4, rng.random(n) < 0.15
    frame = pd.DataFrame(
        {"age": age, "sex": np.where(male, "male", "female"), "symptoms": symptoms.astype(int)}
    )
    risk = special.expit(np.c_[np.ones(n), age, male, symptoms] @ list(TRUTH.values()))
    return simulate(frame, risk, Dorfman(6), assay=Assay(0.95, 0.99), seed=rng)
