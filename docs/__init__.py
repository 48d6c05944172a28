"""The manual, and what runs its examples."""
