"""Draws from a posterior: its density, and the sampler that nutpie provides."""
