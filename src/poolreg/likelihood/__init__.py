"""Estimators that maximise the exact likelihood through the evidence engine."""
