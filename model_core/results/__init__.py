"""A fitted model: its predictions, tables and saved form. Nothing here imports Numba."""
