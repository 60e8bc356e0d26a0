"""The HTTP layer: routes, access control and wire formats."""
