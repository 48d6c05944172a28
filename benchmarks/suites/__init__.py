"""asv suites: time and peak memory at three sizes."""
