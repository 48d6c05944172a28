"""Assays that weaken as pools grow."""
