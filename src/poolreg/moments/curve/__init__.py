"""`local_polynomial`: prevalence as a curve in a few covariates."""
