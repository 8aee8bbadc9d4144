"""The kernels that run here, under the name by which tests ask for them. `blocktensor._native` loads them."""

from blocktensor._native import available, kernel

__all__ = ["available", "kernel"]
