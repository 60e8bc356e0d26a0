"""What a user may ask, and how a request is resolved against a dataset."""
