"""Regression when covariates and specimens are missing."""
