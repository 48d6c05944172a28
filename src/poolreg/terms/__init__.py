"""What is modelled: formulas, their terms, links and copulas."""
