"""Pickles from earlier releases name this module."""

from blocktensor._tensors.classes import BlockTensor

__all__ = ["BlockTensor"]
