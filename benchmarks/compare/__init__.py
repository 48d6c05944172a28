"""Speed against other tools and against the unit: `python -m benchmarks.compare [name]`."""
