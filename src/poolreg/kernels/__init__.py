"""The compiled hot loops, NumPy in and NumPy out. Importing this needs NumPy alone."""

from poolreg.kernels._deconvolution import pool_exceedance
from poolreg.kernels._engine import Evidence, evidence
from poolreg.kernels._errors import TooWideError
from poolreg.kernels._moments import KernelMoments, kernel_moments
from poolreg.kernels._smoothing import Spline, smoothing_spline, smoothing_spline_details

__all__ = [
    "Evidence",
    "KernelMoments",
    "Spline",
    "TooWideError",
    "evidence",
    "kernel_moments",
    "pool_exceedance",
    "smoothing_spline",
    "smoothing_spline_details",
]
