"""Draws the pictures in the README and docs, from simulated data."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import poolreg as pr

HERE = Path(__file__).parent
rng = np.random.default_rng(0)


def risk(age):
    return 0.015 + 0.09 * np.exp(-((np.log(age / 23) / 0.25) ** 2))


people = pd.DataFrame({"age": 15 + 45 * rng.beta(1.3, 2, 20_000)})
data = pr.simulate(
    people, risk(people.age), pr.protocols.Dorfman(5), assay=pr.Assay(0.95, 0.99), seed=rng
)
ax = pr.gam("~ s(age)", data).plot()
age = ax.lines[0].get_xdata()
ax.lines[0].set_label("pr.gam, with 95% band")
ax.plot(age, risk(age), "k--", linewidth=1, label="true risk")
ax.set_title(f"{data.n_individuals:,} simulated people, {data.n_tests:,} tests", loc="left")
ax.legend(frameon=False)
ax.figure.set_size_inches(6.4, 3.2)
ax.figure.savefig(HERE / "curve.png", dpi=110)

readings = rng.normal(0.1, 0.022, 200), rng.lognormal(0, 0.3, 200)
assay = pr.BiomarkerAssay(*readings, error=stats.norm(0, 0.01), threshold=0.2)
assay.plot().figure.savefig(HERE / "dilution.png", dpi=100)
