"""Speed (suites/ for asv, compare/ against other tools) and accuracy (accuracy/)."""
