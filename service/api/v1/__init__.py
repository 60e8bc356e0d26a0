"""One thin router for each collection."""
