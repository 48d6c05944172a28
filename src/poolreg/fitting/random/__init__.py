"""Likelihoods with normal random effects integrated out."""
