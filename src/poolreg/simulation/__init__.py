"""Testing protocols, and data simulated under them."""
