"""Running a recipe, by ourselves or as a Dask collection."""
