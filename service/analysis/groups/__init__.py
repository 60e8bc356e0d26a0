"""The job that compares two groups."""
