"""Regression for several infections that one assay tests for at once."""
