"""Protocols, pools and sample sizes, compared before any test is run."""

from poolreg.planning._assign import assign
from poolreg.planning._best import best, plot
from poolreg.planning._evaluate import evaluate
from poolreg.planning._power import power
from poolreg.planning._precision import precision
from poolreg.planning._sample_size import sample_size

__all__ = ["assign", "best", "evaluate", "plot", "power", "precision", "sample_size"]
