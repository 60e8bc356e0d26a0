"""Models and comparisons as the service keeps and serves them."""
