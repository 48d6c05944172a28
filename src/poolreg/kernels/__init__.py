"""The compiled hot loops, NumPy in and NumPy out. Importing this needs NumPy alone."""

from poolreg.kernels._engine import Evidence, evidence
from poolreg.kernels._errors import TooWideError

__all__ = ["Evidence", "TooWideError", "evidence"]
