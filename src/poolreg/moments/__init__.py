"""Moment estimators: pool results become pseudo-responses, which a kernel smooths."""
