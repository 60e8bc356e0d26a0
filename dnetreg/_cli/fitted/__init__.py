"""Commands that use a fitted model, from a file or on a server."""
