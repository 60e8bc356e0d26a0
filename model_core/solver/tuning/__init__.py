"""Choosing the rank and the penalty."""
