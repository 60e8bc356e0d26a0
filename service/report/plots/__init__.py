"""Drawings of plain arrays on a Matplotlib figure. Nothing here knows of stored models or pages."""
