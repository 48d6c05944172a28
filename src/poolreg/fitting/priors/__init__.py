"""Priors, as fixed penalties on what the solver works in."""
