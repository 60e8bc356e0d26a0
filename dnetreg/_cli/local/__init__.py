"""Commands that need no running server."""
