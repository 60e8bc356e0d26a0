"""The comparison of two groups by permutation."""
