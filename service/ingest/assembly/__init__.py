"""From what the readers found to one cohort of aligned subjects."""
