"""Tensors as task graphs."""
