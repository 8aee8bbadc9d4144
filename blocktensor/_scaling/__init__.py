"""Scaling tests: measured on this machine or on a cluster, and simulated for larger ones."""
