"""The canonical dataset. Ingest writes it, storage keeps it, and analysis reads it."""
