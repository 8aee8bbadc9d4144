"""Arithmetic on blocks: NumPy, with an optional compiled twin."""
