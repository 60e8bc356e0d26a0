"""Whether tests, fits and the service hold up over many trials."""
