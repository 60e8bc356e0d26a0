"""The REST service. Internal: its contract is the HTTP API, not these modules."""
