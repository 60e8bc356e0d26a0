"""The slopes of each edge, for a given baseline."""
