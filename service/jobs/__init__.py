"""Durable jobs: a worker holds the lease and writes to SQL, while an executor computes elsewhere."""
