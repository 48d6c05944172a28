"""Smooth terms: a file for each basis, and the term that any of them makes."""
