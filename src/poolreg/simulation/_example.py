"""The simulated data for the demo and docs: a screening programme, and a mosquito programme."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from poolreg._typing import Floats
from poolreg.data._assay import Assay
from poolreg.data._pooled import PooledData
from poolreg.simulation._simulate import simulate
from poolreg.simulation.protocols import Dorfman

FORMULA = "~ age + sex + symptoms"
TRUTH = {"Intercept": -2.0, "age": -0.05, "sex[T.male]": -0.4, "symptoms": 1.2}
N_TRAPS, N_WEEKS, LARGEST_POOL = 40, 18, 50
# The catch of a night at the species' peak, the day of that peak, and its log odds of infection.
SPECIES = {"Culex pipiens": (70, 215, 0.0), "Culex restuans": (35, 185, -0.6)}
HOT_SPOT = (-93.05, 41.55)  # longitude and latitude
TRAP_SD = 0.4  # of the traps' own effects on the log odds of infection


def screening_programme(n: int) -> PooledData:
    rng = np.random.default_rng(0)
    age, male, symptoms = rng.integers(16, 61, n), rng.random(n) < 0.4, rng.random(n) < 0.15
    frame = pd.DataFrame(
        {"age": age, "sex": np.where(male, "male", "female"), "symptoms": symptoms.astype(int)}
    )
    risk = special.expit(np.c_[np.ones(n), age, male, symptoms] @ list(TRUTH.values()))
    return simulate(frame, risk, Dorfman(6), assay=Assay(0.95, 0.99), seed=rng)


def true_logit(export: pd.DataFrame) -> Floats:
    """The log odds that a mosquito is infected, before its trap's own normal effect."""
    day = pd.to_datetime(export["Collected"]).dt.day_of_year
    distance = np.hypot(export["Longitude"] - HOT_SPOT[0], export["Latitude"] - HOT_SPOT[1])
    species = export["Species"].map({name: values[2] for name, values in SPECIES.items()})
    season = 3.2 * np.exp(-(((day - 228) / 38) ** 2))  # it peaks in the middle of August
    place = 1.2 * np.exp(-((distance / 0.12) ** 2))
    return np.asarray(-8 + season + place + species, float)


def mosquito_export(years: Sequence[int] = (2024,), seed: int = 0) -> pd.DataFrame:
    """A row for each pool, tested without error, or for a trap-night that caught nothing.

    Each trap is set one night a week from June. The columns are Collected, Trap, Area, Longitude,
    Latitude, Species, Count and WNV.
    """
    rng = np.random.default_rng(seed)
    traps = pd.DataFrame(
        {
            "Trap": [f"T{k + 1:02}" for k in range(N_TRAPS)],
            "Longitude": rng.uniform(-93.4, -92.9, N_TRAPS).round(4),
            "Latitude": rng.uniform(41.4, 41.8, N_TRAPS).round(4),
        }
    )
    traps.insert(1, "Area", np.where(traps["Latitude"] > 41.6, "North", "South"))
    weeks = [pd.date_range(f"{year}-06-01", periods=N_WEEKS, freq="W-TUE") for year in years]
    nights = pd.DataFrame({"Collected": np.concatenate(weeks)}).merge(traps, how="cross")
    catches = nights.merge(pd.DataFrame({"Species": list(SPECIES)}), how="cross")
    night = np.arange(len(catches)) // len(SPECIES)
    peak_catch, peak_day, _ = np.tile(np.array(list(SPECIES.values())).T, len(nights))
    trap_log_catch, trap_log_odds = rng.normal(0, [[0.5], [TRAP_SD]], (2, N_TRAPS))[
        :, night % N_TRAPS
    ]
    day = catches["Collected"].dt.day_of_year.to_numpy()
    mean = peak_catch * np.exp(trap_log_catch - ((day - peak_day) / 45) ** 2)
    caught = rng.negative_binomial(1.5, 1.5 / (1.5 + mean))

    # Each catch fills pools of the largest size, and one more with what is left.
    row = np.repeat(np.arange(len(catches)), -(-caught // LARGEST_POOL))
    earlier_pools = np.arange(len(row)) - np.searchsorted(row, row)
    size = np.minimum(caught[row] - LARGEST_POOL * earlier_pools, LARGEST_POOL)
    risk = special.expit(true_logit(catches) + trap_log_odds)[row]
    result = np.where(rng.binomial(size, risk) > 0, "Positive", "Negative")
    pools = catches.take(row).assign(Count=size, WNV=result)
    empty = nights[np.bincount(night, caught) == 0].assign(Count=0)
    export = pd.concat([pools, empty]).sort_values(["Collected", "Trap"], kind="stable")
    return export.reset_index(drop=True)
