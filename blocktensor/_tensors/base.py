"""What tensors in memory and lazy tensors have in common."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from blocksched.units import format_bytes
from blocktensor._checks import finite, no_overflow, numbers, working_dtype
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.symmetry import mirror

_CHUNK = 1 << 15


def _combine(function: Callable[..., np.ndarray], scalars: tuple[Any, ...], *tensors: Blocks) -> None:
    """Fill the last of `tensors` from the others, entry by entry."""
    out = tensors[-1]
    with np.errstate(all="ignore"):
        for *operands, target in zip(*(tensor.runs(out.spans) for tensor in tensors), strict=True):
            for at in range(0, len(target), _CHUNK):
                part = slice(at, at + _CHUNK)
                no_overflow(function(*(operand[part] for operand in operands), *scalars, out=target[part]))
    if out.dtype.kind == "c":  # vectorised complex products may round differently at the end of an array
        mirror(out)


class Tensor(abc.ABC):
    _layout: Layout
    _dtype: np.dtype
    __array_priority__ = 100  # so that NumPy leaves `number * tensor` to us

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense tensor."""
        return self._layout.shape

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return self._layout.order

    @property
    def dtype(self) -> np.dtype:
        """float32, float64, complex64 or complex128."""
        return self._dtype

    @property
    def nbytes(self) -> int:
        """Bytes in the stored blocks."""
        return self._layout.n_entries * self._dtype.itemsize

    @property
    def block_size(self) -> int:
        """The length of a block in every mode. The last block of a mode may be shorter."""
        return self._layout.block_size

    @property
    def n_blocks(self) -> int:
        """The number of stored blocks."""
        return self._layout.n_blocks

    @property
    def symmetry(self) -> Groups:
        """The groups of modes that may be exchanged."""
        return self._layout.groups

    @property
    def _dense_bytes(self) -> int:
        return math.prod(self.shape) * self._dtype.itemsize

    def __repr__(self) -> str:
        groups = f", symmetry={self.symmetry}" if len(self.symmetry) > 1 else ""
        saving = self._dense_bytes / self.nbytes
        return (
            f"<{type(self).__name__} shape={self.shape}, {self.dtype}{groups}, block_size={self.block_size}: "
            f"{format_bytes(self.nbytes)} in {self.n_blocks:,} block{'s' * (self.n_blocks > 1)}, "
            f"{saving:,.1f}x less than dense ({format_bytes(self._dense_bytes)})>"
        )

    @abc.abstractmethod
    def _filled(self, name: Any, fill: Callable[..., None], dtype: np.dtype, *others: Any) -> Any:
        """The tensor made by fill(self's blocks, others' blocks, out)."""

    @abc.abstractmethod
    def _aligned(self, other: Tensor) -> tuple[Any, Any]:
        """Both with one block size, and both lazy if either is."""

    def _pair(self, other: Any) -> tuple[Any, Any]:
        if not isinstance(other, Tensor):
            from blocktensor._tensors.from_array import from_dense

            array = numbers(other, "the other operand")
            other = from_dense(array, self.block_size, symmetry=self.symmetry) if array.shape == self.shape else array
        if other.shape != self.shape:
            raise ValueError(f"the tensors have different shapes, {self.shape} and {other.shape}")
        if other.symmetry != self.symmetry:
            raise ValueError(
                f"the tensors have different symmetries, {self.symmetry} and {other.symmetry}; "
                "build both with the same symmetry="
            )
        return self._aligned(other)

    def _binary(self, function: np.ufunc, other: Any, reflected: bool = False) -> Any:
        if not isinstance(other, Tensor | np.ndarray):
            return NotImplemented
        left, right = self._pair(other)[:: -1 if reflected else 1]
        dtype = np.result_type(left.dtype, right.dtype)
        return left._filled(function.__name__, functools.partial(_combine, function, ()), dtype, right)

    def _scaled(self, function: np.ufunc, factor: Any) -> Any:
        if not isinstance(factor, int | float | complex | np.number | np.ndarray):
            return NotImplemented
        if np.ndim(factor):
            raise ValueError("a tensor can be scaled by a number only; use sttsm or ttm to apply a matrix")
        finite(numbers([factor], "the factor"), "the factor")
        if function is np.divide and factor == 0:
            raise ZeroDivisionError("a tensor cannot be divided by zero")
        dtype = working_dtype(np.result_type(self.dtype, factor))
        return self._filled((function.__name__, factor), functools.partial(_combine, function, (factor,)), dtype)

    def __add__(self, other: Any) -> Any:
        return self._binary(np.add, other)

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else self._binary(np.add, other)  # sum() starts at 0

    def __sub__(self, other: Any) -> Any:
        return self._binary(np.subtract, other)

    def __rsub__(self, other: Any) -> Any:
        return self._binary(np.subtract, other, reflected=True)

    def __mul__(self, factor: Any) -> Any:
        return self._scaled(np.multiply, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self._scaled(np.divide, divisor)

    def __neg__(self) -> Any:
        return self * -1

    @abc.abstractmethod
    def to_dense(self) -> np.ndarray: ...

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("only the unique blocks are stored, so a dense array is always a copy")
        return self.to_dense().astype(dtype or self.dtype, copy=False)
