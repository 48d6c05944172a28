"""SciPy's frozen distributions as log densities with two derivatives, up to a constant."""

import math
from typing import Any, NamedTuple

import numpy as np

from poolreg._errors import DataError, quote

# The families that each kind of parameter may have.
COEFFICIENT = "norm", "t", "cauchy"
ACCURACY = ("beta",)
SPREAD = "halfnorm", "halfcauchy", "gamma", "lognorm"


class Density(NamedTuple):
    family: str
    shapes: tuple[float, ...]
    centre: float
    scale: float

    @classmethod
    def read(cls, name: str, frozen: Any, families: tuple[str, ...]) -> "Density":
        family = getattr(getattr(frozen, "dist", None), "name", None)
        if family not in families:
            raise DataError(
                f"The prior on {quote(name)} must be a frozen scipy.stats.{' or '.join(families)}, "
                f"with its parameters given, as in stats.norm(0, 1); not {family or quote(frozen)}."
            )
        keys = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        positional = dict(zip(keys, frozen.args, strict=False))
        arguments = {"loc": 0, "scale": 1} | positional | frozen.kwds
        values = [arguments[key] for key in keys]
        are_numbers = all(np.ndim(value) == 0 and np.isreal(value) for value in values)
        if (
            not are_numbers
            or not np.isfinite(values).all()
            or min(*values[:-2], values[-1], 1) <= 0
        ):
            raise DataError(
                f"The prior on {quote(name)} has the parameters {arguments}. Each must be one "
                "finite number, and all but loc positive."
            )
        *shapes, centre, scale = map(float, values)
        return cls(family, tuple(shapes), centre, scale)

    def __str__(self) -> str:
        shown = [f"{shape:g}" for shape in self.shapes]
        if self.family not in ACCURACY:
            shown += [f"loc={self.centre:g}", f"scale={self.scale:g}"]
        return f"{self.family}({', '.join(shown)})"

    def __call__(self, x: float) -> tuple[float, float, float]:
        """The log density, its slope, and minus its second derivative.

        The half-normal and half-Cauchy are mirrored at 0.
        """
        z = (x - self.centre) / self.scale
        if self.family in ("norm", "halfnorm"):
            value, slope, curvature = -z * z / 2, -z, 1.0
        elif self.family in ("t", "cauchy", "halfcauchy"):
            (df,) = self.shapes or (1.0,)
            weight = (df + 1) / (df + z * z)
            value = -(df + 1) / 2 * math.log1p(z * z / df)
            slope = -weight * z
            curvature = weight * (df - z * z) / (df + z * z)
        elif z <= 0:
            return -math.inf, 0.0, 0.0
        elif self.family == "gamma":
            power = self.shapes[0] - 1
            value, slope, curvature = power * math.log(z) - z, power / z - 1, power / z / z
        else:  # lognormal
            log = math.log(z)
            precision = self.shapes[0] ** -2
            rate = 1 + precision * log
            value = -log - precision * log * log / 2
            slope = -rate / z
            curvature = (precision - rate) / z / z
        return value, slope / self.scale, curvature / self.scale / self.scale
