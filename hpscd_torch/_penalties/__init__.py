"""Penalties: the ridge path, the constrained solver, and what chooses between penalties."""
