"""`single_index`: a curve in one linear combination of the covariates."""
