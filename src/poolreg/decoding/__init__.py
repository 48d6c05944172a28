"""From results to a call for each individual."""
