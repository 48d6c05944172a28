"""Prevalence without covariates, by stratum."""
