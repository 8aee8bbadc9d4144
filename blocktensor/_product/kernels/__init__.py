"""The arithmetic of a product, in C and in NumPy. No Dask."""
