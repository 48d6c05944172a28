"""Simulation studies: `python -m benchmarks.accuracy [name]`."""
