"""Errors in simulations and on held-out subjects."""
