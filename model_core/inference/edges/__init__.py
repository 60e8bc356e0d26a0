"""The edge test."""
