"""Tests that take the subject as their unit."""
