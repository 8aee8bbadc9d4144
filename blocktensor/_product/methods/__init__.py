"""The algorithms: what one task computes and what it costs. No Dask."""
