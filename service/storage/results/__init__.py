"""Datasets, models, comparisons and evaluations, and what is known about them."""
