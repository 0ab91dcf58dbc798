"""Results on disk: Zarr arrays, completion records and format versions."""
