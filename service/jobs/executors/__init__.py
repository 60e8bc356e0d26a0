"""Where jobs compute: local processes or a Dask cluster."""
