"""Moments, Tucker and eigenpairs, built on the storage and the runtime."""
