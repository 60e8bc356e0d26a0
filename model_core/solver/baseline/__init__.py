"""Newton steps on the low-rank baseline."""
