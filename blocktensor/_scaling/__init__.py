"""Scaling tests: measured on this machine, and simulated for larger ones."""
