"""SQL is the record; Zarr holds datasets and bulky results. `facade.Storage` joins them."""
