"""The class is in `classes`."""

from blocktensor._tensors.classes import LazyBlockTensor

__all__ = ["LazyBlockTensor"]
