"""Workers that claim jobs and see each to its end."""
