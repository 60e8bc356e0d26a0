"""Jobs in the database: their order, their leases, and how their results are published."""
