"""Moments and cumulants of samples."""
