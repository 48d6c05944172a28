"""Simulated studies with a known truth, crossed with each default interval and test."""
