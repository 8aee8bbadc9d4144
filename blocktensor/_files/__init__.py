"""Zarr, .npy and text files."""
