"""Pickles from earlier releases name this module."""

from blocktensor._tensors.classes import BlockTensor, filled

__all__ = ["BlockTensor", "filled"]
