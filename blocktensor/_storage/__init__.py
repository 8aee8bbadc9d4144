"""Where blocks lie in memory, and conversions. Plain NumPy."""
