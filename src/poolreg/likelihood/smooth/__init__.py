"""Smooth terms, by penalised likelihood."""
