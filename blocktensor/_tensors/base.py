"""The methods that tensors in memory and lazy tensors share.

Each makes a recipe for its result. A tensor in memory runs that at once, and a lazy one keeps it.
"""

from __future__ import annotations

import abc
import functools
import math
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeAlias, TypeVar, Unpack

import numpy as np

from blocksched.graph import Ref
from blocksched.run.sealed import UsersFunction
from blocksched.units import format_bytes
from blocktensor import _checks as check
from blocktensor import _labels
from blocktensor._algebra import entrywise, kernels, operations, reductions, selecting, sums
from blocktensor._files.store import Path, StorageOptions
from blocktensor._graph.recipes import Recipe
from blocktensor._options import Run, RunOptions, run_options, within_limit
from blocktensor._pickles.calls import noted
from blocktensor._storage import indexing
from blocktensor._storage.batches import visiting_bytes
from blocktensor._storage.gathering import Selection
from blocktensor._storage.layout import Groups, Layout
from blocktensor._tensors import converting, dense_warning, exporting, numpy_functions, saving
from blocktensor._tensors.notebook_view import tensor_html

if TYPE_CHECKING:
    import dask.array

Number = TypeVar("Number")
Array = TypeVar("Array")
Factor: TypeAlias = complex | np.number | np.ndarray
AtHand: TypeAlias = "np.ndarray | Tensor[np.inexact, np.ndarray]"
"""An operand that is in memory, and so does not make the result lazy."""

NO_OPTIONS = RunOptions()
_OPERATORS: dict[Any, str] = {
    np.add: ".__add__",
    np.subtract: ".__sub__",
    np.multiply: ".__mul__",
    np.divide: ".__truediv__",
}


class Tensor(abc.ABC, Generic[Number, Array]):
    """`Number` and `Array` are the types of small results, which a lazy tensor delays."""

    _layout: Layout
    _dtype: np.dtype
    _data: np.ndarray
    """The stored entries. A lazy tensor has none."""
    _options = NO_OPTIONS
    _came_as_s8 = False
    """If so, (ij|kl) and (kl|ij) differ by rounding alone, however much a product has magnified that."""
    _written: Groups | None = None
    """The groups in the user's order, if that is not sorted. `sttsm` then warns if it is given a list of matrices."""
    _mode_labels: _labels.ByMode = ()
    """The names of the indices of each mode, or None where it has none; empty if no mode has."""
    _unit: str | None = None
    """The physical unit in the file that this very tensor was loaded from. Arithmetic may change it, and drops it."""
    _is_lazy: ClassVar[bool]
    __array_priority__ = 100  # so that NumPy leaves `number * tensor` to us

    @property
    @abc.abstractmethod
    def _recipe(self) -> Recipe: ...

    @abc.abstractmethod
    def _tensor(self, recipe: Recipe, options: RunOptions) -> Self:
        """The recipe's tensor: computed if this one is in memory, and lazy if this one is."""

    @abc.abstractmethod
    def _value(self, options: RunOptions, add: Callable[..., Ref], *arguments: Any) -> Any:
        """The result of the task that ``add(build, this tensor's recipe, *arguments)`` gives."""

    @abc.abstractmethod
    def _operand(self, array: np.ndarray) -> Tensor:
        """A dense array of this shape as a tensor in memory, with this symmetry."""

    @abc.abstractmethod
    def lazy(self) -> Tensor: ...

    @abc.abstractmethod
    def to_dense(self, **run: Unpack[Run]) -> np.ndarray: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense tensor."""
        return self._layout.shape

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return self._layout.order

    @property
    def size(self) -> int:
        """The number of entries of the dense tensor."""
        return math.prod(self.shape)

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
    def labels(self) -> _labels.Labels | None:
        """The names of the variables, if it was made from labelled data and every mode has the same. Else None."""
        return self._mode_labels[0] if len(set(self._mode_labels)) == 1 else None

    @property
    def _dense_bytes(self) -> int:
        return self.size * self._dtype.itemsize

    def __repr__(self) -> str:
        groups = f", symmetry={self.symmetry}" if len(self.symmetry) > 1 else ""
        saving = self._dense_bytes / self.nbytes
        blocks = "1 block" if self.n_blocks == 1 else f"{self.n_blocks:,} blocks"
        return (
            f"<{type(self).__name__} shape={self.shape}, {self.dtype}{groups}, block_size={self.block_size}: "
            f"{format_bytes(self.nbytes)} in {blocks}, "
            f"{saving:,.1f}x less than dense ({format_bytes(self._dense_bytes)})>"
        )

    def _repr_html_(self) -> str:
        return tensor_html(type(self).__name__, self._layout, self._dtype)

    def _as_written(self, groups: Groups | None) -> Self:
        """Set `_written` on a tensor that was just made. Groups that are not this tensor's are ignored."""
        if groups is not None and groups != self.symmetry and tuple(sorted(groups)) == self.symmetry:
            self._written = groups
        return self

    def _labelled(self, by_mode: Sequence[_labels.Labels | None]) -> Self:
        """Set `_mode_labels` on a tensor that was just made. Labels that do not fit its shape are dropped."""
        fit = len(by_mode) == self.ndim and all(
            own is None or len(own) == n for own, n in zip(by_mode, self.shape, strict=True)
        )
        self._mode_labels = tuple(by_mode) if fit and any(by_mode) else ()
        return self

    def _like(self, other: Tensor) -> Self:
        """For a tensor that was just made from the other, with the same modes."""
        return self._as_written(other._written)._labelled(other._mode_labels)

    def _labels_of(self, modes: Iterable[int]) -> list[_labels.Labels | None]:
        return [_labels.along(self, mode) for mode in modes]

    def _warn_of_labels(self, other: Any) -> None:
        """For an operand that meets this tensor entry by entry."""
        if self._mode_labels and getattr(other, "shape", None) == self.shape:
            _labels.warn_of_modes(self, range(self.ndim), other, range(self.ndim), "B")

    # Two tensors

    def _aligned(self, other: Tensor, block_size: int | None = None) -> tuple[Any, Any]:
        """Both tensors with one block size, and both lazy if either is.

        By default a lazy tensor keeps its block size, and of two that are alike, this one does.
        """
        if block_size is None:
            block_size = other.block_size if other._is_lazy and not self._is_lazy else self.block_size
        left, right = self.reblock(block_size), other.reblock(block_size)
        return (left.lazy(), right.lazy()) if left._is_lazy or right._is_lazy else (left, right)

    def _pair(self, other: Any) -> tuple[Any, Any]:
        """`_aligned` for work entry by entry, which needs one shape and symmetry. `other` may be a dense array."""
        self._warn_of_labels(other)
        if not isinstance(other, Tensor):
            array = check.numbers(other, "the other operand")
            other = self._operand(array) if array.shape == self.shape else array
        if other.shape != self.shape:
            raise ValueError(f"the tensors have different shapes, {self.shape} and {other.shape}")
        if other.symmetry != self.symmetry:
            raise ValueError(
                f"the tensors have different symmetries, {self.symmetry} and {other.symmetry}; "
                "build both with the same symmetry="
            )
        return self._aligned(other)

    def _defaults(self, options: RunOptions, *others: Tensor) -> RunOptions:
        """`options`, and for the rest those that lazy tensors were built with."""
        return functools.reduce(RunOptions.over, (tensor._options for tensor in (self, *others)), options)

    # Entry by entry

    def _by_entry(
        self, function: Any, dtype: Any, *others: Tensor, scalars: tuple[Any, ...] = (), options: Any = NO_OPTIONS
    ) -> Self:
        fill = functools.partial(entrywise.combine, function, scalars)
        recipe = operations.by_entry(fill, fill, dtype, self._recipe, *(tensor._recipe for tensor in others))
        return self._tensor(recipe, self._defaults(options, *others))

    def _left_to_numpy(self, function: np.ufunc, other: Any) -> Any:
        """An operator that a tensor lacks. With one of NumPy's numbers, NumPy then applies it to the dense array."""
        if isinstance(other, np.number | np.bool_):
            dense_warning.warn_if_large(function, self._dense_bytes)
        self._warn_of_labels(other)
        return NotImplemented

    def _binary(self, function: np.ufunc, other: Any, reflected: bool = False) -> Any:
        if not isinstance(other, Tensor | np.ndarray):
            return NotImplemented if reflected else self._left_to_numpy(function, other)
        left, right = self._pair(other)
        if reflected:
            left, right = right, left
        result, modes = left._by_entry(function, np.result_type(left.dtype, right.dtype), right), range(self.ndim)
        result._labelled(list(map(_labels.shared, left._labels_of(modes), right._labels_of(modes))))
        return noted(result, _OPERATORS[function], [left, right])

    def _scaled(self, function: np.ufunc, factor: Any) -> Any:
        if not isinstance(factor, int | float | complex | np.number | np.ndarray):
            self._warn_of_labels(factor)
            return NotImplemented
        if np.ndim(factor):
            entries = ", or entry by entry by a tensor or an array of its shape" if function is np.multiply else ""
            raise ValueError(f"a tensor can be scaled by a number only{entries}; use sttsm or ttm to apply a matrix")
        number = check.finite(check.numbers(factor, "the factor"), "the factor")[()]  # a copy, which cannot change
        factor = factor if type(factor) in (int, float, complex) else number  # Python's numbers keep float32
        if function is np.divide and factor == 0:
            raise ZeroDivisionError("a tensor cannot be divided by zero")
        result = self._by_entry(function, check.working_dtype(np.result_type(self.dtype, factor)), scalars=(factor,))
        return noted(result, _OPERATORS[function], [self], factor)

    def __add__(self, other: Self | AtHand) -> Self:
        return self._binary(np.add, other)

    def __radd__(self, other: Self | AtHand | int) -> Self:
        return self if isinstance(other, int) and other == 0 else self._binary(np.add, other)  # sum() starts at 0

    def __sub__(self, other: Self | AtHand) -> Self:
        return self._binary(np.subtract, other)

    def __rsub__(self, other: Self | AtHand) -> Self:
        return self._binary(np.subtract, other, reflected=True)

    def __mul__(self, other: Self | AtHand | Factor) -> Self:
        if isinstance(other, np.matrix):  # for which * means the matrix product
            return self._scaled(np.multiply, other)
        if isinstance(other, Tensor) or (isinstance(other, np.ndarray) and other.shape == self.shape):
            return self._binary(np.multiply, other)
        return self._scaled(np.multiply, other)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Factor) -> Self:
        return self._scaled(np.divide, divisor)

    def __matmul__(self, other: Any) -> Any:
        """NumPy's product of the dense array, as `__rmatmul__` is. `contract` and `ttm` stay on the blocks."""
        _labels.warn_of_modes(self, [-1], other, [-2 if len(getattr(other, "shape", ())) > 1 else 0], "B")
        return np.matmul(self, other) if isinstance(other, Tensor | list | tuple) else NotImplemented

    def __rmatmul__(self, other: Any) -> Any:
        return np.matmul(other, self) if isinstance(other, np.ndarray | list | tuple) else NotImplemented

    def __floordiv__(self, other: Any) -> Any:
        return self._left_to_numpy(np.floor_divide, other)

    def __mod__(self, other: Any) -> Any:
        return self._left_to_numpy(np.remainder, other)

    def __pow__(self, other: Any) -> Any:
        return self._left_to_numpy(np.power, other)

    def __neg__(self) -> Self:
        return self * -1

    def abs(self, **run: Unpack[Run]) -> Self:
        """Return the absolute value of each entry, as ``abs(A)`` does."""
        result = self._by_entry(np.absolute, np.finfo(self.dtype).dtype, options=run_options(self, run))
        return noted(result, ".abs", [self])

    __abs__ = abs

    def conj(self, **run: Unpack[Run]) -> Self:
        """Return the complex conjugate of each entry."""
        options = run_options(self, run)
        if self.dtype.kind != "c":
            return self
        return noted(self._by_entry(np.conjugate, self.dtype, options=options), ".conj", [self])

    @property
    def real(self) -> Self:
        """The real part of each entry."""
        if self.dtype.kind != "c":
            return self
        return noted(self._by_entry(entrywise.real, np.finfo(self.dtype).dtype), ".real", [self])

    @property
    def imag(self) -> Self:
        """The imaginary part of each entry."""
        return noted(self._by_entry(entrywise.imag, np.finfo(self.dtype).dtype), ".imag", [self])

    def astype(self, dtype: Any, *, copy: bool = True, **run: Unpack[Run]) -> Self:
        """Return this tensor with another type of entry.

        Parameters
        ----------
        dtype : {float32, float64, complex64, complex128}
            A complex tensor stays complex; use `real` or `abs` to make it real.
        copy : bool
            If False, a tensor that has this type already is returned itself.
        **run
            Run options; see `sttsm`.
        """
        options, dtype = run_options(self, run), _stored_dtype(dtype)
        if self.dtype.kind == "c" and dtype.kind != "c":
            raise ValueError(f"{dtype} would drop the imaginary parts; use A.real or abs(A) first")
        if dtype == self.dtype and not copy:
            return self
        return noted(self._by_entry(entrywise.cast, dtype, options=options), ".astype", [self], dtype.name)

    def map(self, f: Callable[[np.ndarray], Any], *, dtype: Any = None, **run: Unpack[Run]) -> Self:
        """Apply a function to each entry.

        Parameters
        ----------
        f : callable
            Takes a vector of entries and works entry by entry, as ``numpy.exp`` does; that is checked on a sample.
            A lazy tensor may call it again for the same entries.
        dtype : dtype, optional
            Of the result. Without it, `f` is called for one entry to find out; for a lazy tensor, for the number 1.
        **run
            Run options; see `sttsm`.
        """
        options = run_options(self, run)
        if not callable(f):
            raise ValueError(f"f must be a function of an array of entries, not {type(f).__name__}")
        if dtype is None:
            entry = np.full(1, 1 if self._is_lazy else self[(0,) * self.ndim], self.dtype)
            dtype = check.working_dtype(entrywise.applied(f, entry).dtype)
        # What f returns may depend on state that no hash can see, so the name is new every time.
        fill = UsersFunction(functools.partial(entrywise.mapped, f))
        result = self._tensor(operations.by_entry(uuid.uuid4().hex, fill, _stored_dtype(dtype), self._recipe), options)
        return noted(result, ".map", [self], f, dtype=result.dtype.name)

    # One number

    def _reduced(self, function: Any, combine: Any, options: RunOptions, *others: Tensor) -> Any:
        """`function` takes some blocks of each tensor, and `combine` a list of its results."""
        operands = [tensor._recipe for tensor in others]
        options = self._defaults(options, *others)
        if operands and self._recipe.client is None:  # the other's blocks may lie on a cluster
            options = options.over(RunOptions(operands[0].client))
        return self._value(options, operations.reduced, operands, function, combine)

    def sum(self, **run: Unpack[Run]) -> Number:
        """Return the sum of all entries of the dense tensor. It is taken in double precision."""
        return noted(self._reduced(sums.total, reductions.total, run_options(self, run)), ".sum", [self])

    def min(self, **run: Unpack[Run]) -> Number:
        """Return the least entry. Complex entries are ordered as in NumPy."""
        of_blocks = functools.partial(entrywise.reduced, np.min, np.min)
        return noted(self._reduced(of_blocks, np.min, run_options(self, run)), ".min", [self])

    def max(self, **run: Unpack[Run]) -> Number:
        """Return the largest entry. Complex entries are ordered as in NumPy."""
        of_blocks = functools.partial(entrywise.reduced, np.max, np.max)
        return noted(self._reduced(of_blocks, np.max, run_options(self, run)), ".max", [self])

    def inner(self, other: Any, **run: Unpack[Run]) -> Number:
        """Return the sum of the products of all entries with those of `other`, with no conjugation."""
        options, (left, right) = run_options(self, run), self._pair(other)
        return noted(left._reduced(sums.inner, reductions.total, options, right), ".inner", [left, right])

    def _compared(self, quantifier: Any, test: Callable[..., Any], *other: Any) -> Any:
        """Whether `test` holds for `every` or `some` part of this tensor, with that of `other` if one is given."""
        if other and isinstance(other[0], np.ndarray):
            if test in (np.array_equal, entrywise.differ) and not self._is_lazy:
                equal = converting.equals_array(self._layout, self._data, other[0])
                if equal is not None:
                    return equal if test is np.array_equal else not equal
            options = self._options if self._is_lazy else RunOptions("sync")
            return self._value(options, selecting.against_array, other[0], test, quantifier)
        holds = functools.partial(entrywise.holds, test, quantifier)
        if not other:
            return self._reduced(holds, quantifier, NO_OPTIONS)
        left, right = self._aligned(other[0])
        if left.symmetry != right.symmetry:  # store both with only the symmetry that they share
            layout = operations.common_layout(left._layout, right._layout)
            left = left._tensor(operations.stored_as(left._recipe, layout), left._options)
            right = right._tensor(operations.stored_as(right._recipe, layout), right._options)
        return left._reduced(holds, quantifier, NO_OPTIONS, right)

    def _equality(self, other: Any, equal: bool) -> Any:
        """``self == other`` if `equal`, and otherwise ``self != other``."""
        self._warn_of_labels(other)
        if isinstance(other, np.ndarray | list):
            try:
                other = check.numbers(other, "the other operand")
            except ValueError:
                return NotImplemented
        elif not isinstance(other, Tensor):
            return NotImplemented
        if other.shape != self.shape:
            return not equal
        if self._is_lazy and isinstance(other, np.ndarray):  # the caller may change it before the answer is computed
            check.fits_in_memory(other.nbytes, "a copy of the array", "use np.array_equal, which needs none")
            other = other.copy()
        if equal:
            answer = self._compared(entrywise.every, np.array_equal, other)
        else:
            answer = self._compared(entrywise.some, entrywise.differ, other)
        if isinstance(answer, bool):
            return answer
        from blocktensor._running.value import Verdict  # imports Dask

        return noted(Verdict.of(answer), ".__eq__" if equal else ".__ne__", [self, other])

    def __eq__(self, other: object) -> bool:
        return self._equality(other, True)

    def __ne__(self, other: object) -> bool:
        return self._equality(other, False)

    # Parts

    def _selected(self, selection: Selection, options: RunOptions) -> Any:
        return self._value(options, selecting.entries, selection)

    def _select(self, selection: Selection, options: RunOptions) -> Any:
        size = math.prod(selection.shape)
        check.fits_in_memory(size * self.dtype.itemsize, f"selecting {size:,} entries", "select fewer at a time")
        return self._selected(selection, options)

    def __getitem__(self, key: Any) -> Any:
        if not self._is_lazy and (entry := indexing.single_entry(self._layout, key)) is not None:
            return self._data[self._layout.entry_address(entry)]
        _check_index_arrays(key if isinstance(key, tuple) else [key])
        result = self._select(indexing.selection(self._layout, key), self._options)
        return noted(result, ".__getitem__", [self], deepcopy(key)) if self._is_lazy else result

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:  # also tells pandas that this is no single object
        return (self[i] for i in range(len(self)))

    def diagonal(self, pattern: str | None = None, **run: Unpack[Run]) -> Array:
        """Return the entries ``A[i, i, ..., i]``, or those of another pattern of equal indices, as an array.

        Parameters
        ----------
        pattern : str, optional
            A letter for each mode: "iijj" gives the matrix ``A[i, i, j, j]``. The result has an axis for each
            letter, in the order in which they first appear.
        **run
            Run options; see `sttsm`.
        """
        result = self._select(indexing.diagonal(self._layout, pattern), run_options(self, run))
        return noted(result, ".diagonal", [self], pattern)

    def take(self, indices: Sequence[int] | np.ndarray | slice, **run: Unpack[Run]) -> Self:
        """Return the tensor ``A[np.ix_(indices, ..., indices)]``, with the same indices in every mode.

        Parameters
        ----------
        indices : list of int, mask or slice
            They may be in any order, negative or repeated.
        **run
            Run options; see `sttsm`.
        """
        options = run_options(self, run)
        if isinstance(indices, np.ndarray):
            check.dimension(indices.size)
        _check_index_arrays([indices] * self.ndim)
        kept = indexing.kept_indices(self._layout, indices)
        out_of_order = not isinstance(indices, slice) and not kernels.ascending(kept)
        # A shuffle multiplies by a matrix of zeros and ones, which would be larger than a tensor of order 1 or 2.
        if out_of_order and self._is_lazy and self.ndim > 2:
            recipe = operations.shuffled(self._recipe, kept, options.memory_limit)
        else:
            recipe = operations.taken(self._recipe, kept)
        by_mode = [own and tuple(own[k] for k in index) for own, index in zip(self._mode_labels, kept, strict=False)]
        result = self._tensor(recipe, options)._labelled(by_mode)
        return noted(result, ".take", [self], indices if isinstance(indices, slice) else np.array(indices))

    def reblock(self, block_size: int | None, **run: Unpack[Run]) -> Self:
        """Return the same tensor with another block size, or with the default one for None."""
        options = run_options(self, run)
        layout = check.checked_layout(self.shape, self.symmetry, block_size, self.dtype)
        if layout == self._layout:
            return self
        result = self._tensor(operations.stored_as(self._recipe, layout), options)
        return noted(result, ".reblock", [self], layout.block_size)

    def trace(self, axis1: int = 0, axis2: int = 1, **run: Unpack[Run]) -> Self | Number:
        """Sum over one pair of modes with equal indices: ``C[k, ...] = sum of A[i, i, k, ...]``.

        Parameters
        ----------
        axis1, axis2 : int
            The pair. Which one matters only for a tensor with several mode groups.
        **run
            Run options; see `sttsm`.

        Returns
        -------
        tensor or number
            Of two orders less, with the symmetry that remains. A matrix gives a number.
        """
        options, order = run_options(self, run), self.ndim
        if order < 2:
            raise ValueError("a trace needs a tensor of order 2 or more; for the sum of a vector use sum()")
        first = check.whole_number(axis1, "axis1", -order, order - 1) % order
        second = check.whole_number(axis2, "axis2", -order, order - 1) % order
        if first == second or self.shape[first] != self.shape[second]:
            raise ValueError(
                f"a trace needs two different modes of one length, not modes {first} and {second} of shape "
                f"{self.shape}; name them with axis1= and axis2="
            )
        result = self._tensor(operations.traced(self._recipe, (first, second)), options)
        result._labelled(self._labels_of(mode for mode in range(order) if mode not in (first, second)))
        return noted(result if order > 2 else result[0], ".trace", [self], first, second)

    # As an array or a file

    def to_packed(self, layout: str = "lex", *, rtol: float | None = None, **run: Unpack[Run]) -> np.ndarray:
        """Return the unique entries. A lazy tensor is computed for it, a few blocks at a time.

        Parameters
        ----------
        layout : {"lex", "colex", "s2", "s4", "s8"}
            Their order; see `from_packed`. With several mode groups, the first varies slowest.
            "s2" and "s4" give a matrix with a column for each pair, and "s8" the lower triangle of the latter.
        rtol : float, optional
            For "s8", the largest difference allowed between (ij|kl) and (kl|ij), relative to the largest entry.
            The default is ``eps ** 0.5`` of the dtype, or any difference in the `sttsm` of what came in as "s8".
        **run
            Run options; see `sttsm`.
        """
        options = run_options(self, run)
        within_limit(visiting_bytes(self.nbytes), options)
        return exporting.to_packed(self._recipe, layout, self._rtol_of_pairs(rtol), options)

    def _rtol_of_pairs(self, given: float | None) -> float | None:
        return exporting.ANY_DIFFERENCE if given is None and self._came_as_s8 else given

    def _as_s8(self, came_as_s8: bool = True) -> Self:
        """Set `_came_as_s8` on a tensor that was just made, and return that tensor."""
        if came_as_s8:
            self._came_as_s8 = True
        return self

    def save(
        self,
        path: Path,
        overwrite: bool = False,
        *,
        format: str | None = None,
        layout: str | None = None,
        unit: str | None = None,
        storage_options: StorageOptions = None,
        scheduler: Any = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool | None = None,
    ) -> None:
        """Write the tensor to a file, whole or not at all.

        For Zarr, each task of a lazy tensor writes its own blocks, so the tensor need not fit in memory,
        and every worker must see the path.

        Parameters
        ----------
        path : path or fsspec URL
            A name that ends in .npy or .npz gets the dense array, and .txt or .csv the unique entries.
            Any other gets the blocks as a Zarr group.
        overwrite : bool
            Replace what is saved there. It stays whole until the new one is complete.
        format : {"zarr", "npy", "npz", "mat", "tns", "text", "spectro", "phonopy", "hdf5", "hdf5-plain"}, optional
            Overrides the name; see `load`.
        layout : {"lex", "colex", "s2", "s4", "s8"}, optional
            Of "text", where the default is "lex". With it, .npy and HDF5 get the array of `to_packed`.
        unit : str, optional
            The `physical_unit` of an HDF5 file. For a tensor straight from `load`, the default is that of its file.
        storage_options : dict, optional
            For the file system of a URL, as in fsspec.
        scheduler, workers, memory_limit, progress
            Run options; see `sttsm`. By default a tensor in memory is written by threads.
        """
        options = RunOptions.checked(scheduler, workers, memory_limit, progress)
        options = options.over(self._options if self._is_lazy else RunOptions("threads"))
        rtol = self._rtol_of_pairs(None)
        saving.save(self._recipe, path, overwrite, options, format, layout, storage_options, unit, self._unit, rtol)

    def to_dask_array(self, chunks: Any = None) -> dask.array.Array:
        """Return the dense tensor as a Dask array, each of whose chunks is made from a few blocks when it is needed.

        Parameters
        ----------
        chunks : int, tuple or str, optional
            As in ``dask.array.from_array``. The default is up to 8 MB, or 128 MB for a very large tensor.
        """
        return self.lazy().to_dask_array(chunks)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("only the unique blocks are stored, so a dense array is always a copy")
        dense_warning.note_dense(self._dense_bytes)
        if dtype is not None and np.dtype(dtype) != self.dtype:
            both = self._dense_bytes + self.size * np.dtype(dtype).itemsize
            check.fits_in_memory(both, f"the dense array, with its copy as {np.dtype(dtype)},", "use astype() first")
        return self.to_dense().astype(dtype or self.dtype, copy=False)

    @property
    def __array_wrap__(self) -> Callable[..., Any]:
        if dense_warning.is_inside():  # it is for ufuncs: np.nonzero and others would wrap what is no array
            raise AttributeError("__array_wrap__")
        return functools.partial(numpy_functions.ufunc_result, self)

    def __array_function__(self, function: Any, types: Sequence[type], args: Sequence[Any], kwargs: Any) -> Any:
        return numpy_functions.call(self, function, types, args, kwargs)


def _check_index_arrays(items: Sequence[Any]) -> None:
    """The array for each mode is copied as int64, and once more to count negative indices from the end."""
    if count := sum(item.size for item in items if isinstance(item, np.ndarray) and item.dtype != bool):
        check.fits_in_memory(16 * count, f"{count:,} indices", "pass fewer at a time, or a slice")


def written_groups(symmetry: Any) -> Any:
    """``symmetry=`` as tuples, with the groups in the user's order. What is not valid is left for the checks."""
    try:
        return tuple(tuple(sorted(map(operator.index, group))) for group in symmetry)
    except TypeError:
        return symmetry


def _stored_dtype(dtype: Any) -> np.dtype:
    """Unlike `working_dtype`, it gives the type that was asked for, or refuses."""
    if (stored := check.working_dtype(dtype)).name != np.dtype(dtype).name:
        raise ValueError(f"dtype must be one of {', '.join(check.DTYPES)}, not {np.dtype(dtype)}")
    return stored


_combine = entrywise.combine  # its name in pickles of the first release
