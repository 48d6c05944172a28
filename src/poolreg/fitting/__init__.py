"""How a likelihood is maximised."""
