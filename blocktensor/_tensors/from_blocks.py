"""A tensor from a user's function that computes one block at a time."""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Callable
from typing import Any, Literal, Unpack, overload

import numpy as np

from blocksched.run.sealed import UsersFunction
from blocktensor import _checks as check
from blocktensor._files.contents import loose_rtol
from blocktensor._graph.filled import Filled
from blocktensor._options import Run, RunOptions
from blocktensor._pickles.calls import noted
from blocktensor._running import running
from blocktensor._storage.batches import each_block
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout, Window
from blocktensor._storage.symmetry import mirror, tied_axes
from blocktensor._tensors.base import written_groups
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor

_SECONDS = 1e-7
"""A guess for each entry, as for a two-electron integral. It keeps the planner from asking for a block twice."""
_COPIES_OF_A_BLOCK = 4
"""What f holds as it computes one, its result, and the differences from its transpose."""

BlockFunction = Callable[[Window], Any]


def _window(layout: Layout, index: list[int]) -> Window:
    return tuple(slice(own.start, min(own.stop, n)) for own, n in zip(layout.window(index), layout.shape, strict=True))


def _named(layout: Layout, index: list[int]) -> str:
    ranges = ", ".join(f"{own.start}:{own.stop}" for own in _window(layout, index))
    return f"block {tuple(index)}, which is [{ranges}]"


def _called(f: BlockFunction, layout: Layout, index: list[int]) -> np.ndarray:
    window = _window(layout, index)
    values = check.numbers(f(window), f"the result of f for {_named(layout, index)},")
    shape = tuple(own.stop - own.start for own in window)
    if values.shape != shape:
        raise ValueError(f"f returned shape {values.shape} for {_named(layout, index)}; it must return shape {shape}")
    if (at := check.first_not_finite(values)) is not None:
        raise ValueError(
            f"f returned {values[at]} at {at} of {_named(layout, index)}; NaN and infinity are not accepted"
        )
    return values


def _asymmetry(layout: Layout, index: list[int], block: np.ndarray) -> tuple[float, tuple[int, int]]:
    """The largest change when two modes with the same block index are exchanged, and those modes."""
    exchanges = (pair for axes in tied_axes(layout, index) for pair in itertools.pairwise(axes))
    return max(
        ((float(np.abs(block - block.swapaxes(*pair)).max()), pair) for pair in exchanges), default=(0.0, (0, 0))
    )


@np.errstate(over="ignore")
def _fill(f: BlockFunction, rtol: float, out: Blocks) -> None:
    layout = out.layout
    for index, block in each_block(out):
        values = _called(f, layout, index)
        if values.dtype.kind == "c" and out.dtype.kind != "c":
            raise ValueError(f'f returned complex values for {_named(layout, index)}; pass dtype="complex128"')
        block[...] = values
        if block.dtype != values.dtype and check.first_not_finite(block) is not None:
            raise ValueError(f"the values of f for {_named(layout, index)} do not fit {out.dtype}; use a wider dtype")
        gap, modes = _asymmetry(layout, index, block)
        if gap > rtol * np.abs(block).max() and gap > rtol * _largest_in_the_corners(f, layout):
            raise ValueError(
                f"f is not symmetric: in {_named(layout, index)}, exchanging modes {modes[0]} and {modes[1]} changes "
                f"an entry by {gap:.2g} (rtol is {rtol:.2g}). If only some modes are symmetric, name them with "
                "symmetry=; to allow more, raise rtol"
            )
    mirror(out)


def _largest_in_the_corners(f: BlockFunction, layout: Layout) -> float:
    """A block may hold nothing but the rounding errors of zeros, so the scale is looked for on the diagonal too."""
    corners = [0] * layout.order, [blocks - 1 for blocks in layout.grid]
    return max(float(np.abs(_called(f, layout, index)).max()) for index in corners)


class _Options(Run, total=False):
    symmetry: Any
    block_size: int | None
    dtype: Any
    rtol: float | None


@overload
def from_blocks(
    f: BlockFunction, shape: Any, *, lazy: Literal[False] = False, **options: Unpack[_Options]
) -> BlockTensor: ...
@overload
def from_blocks(
    f: BlockFunction, shape: Any, *, lazy: Literal[True], **options: Unpack[_Options]
) -> LazyBlockTensor: ...
@overload
def from_blocks(
    f: BlockFunction, shape: Any, *, lazy: bool, **options: Unpack[_Options]
) -> BlockTensor | LazyBlockTensor: ...
def from_blocks(
    f: BlockFunction,
    shape: Any,
    *,
    symmetry: Any = None,
    block_size: int | None = None,
    lazy: bool = False,
    dtype: Any = "float64",
    rtol: float | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> BlockTensor | LazyBlockTensor:
    """Build a tensor from a function that computes one block at a time, on the workers.

    Parameters
    ----------
    f : callable
        Takes a tuple with a slice for each mode, and returns that part of the dense tensor. It is called for the stored
        blocks, whose slices rise within each group, and may be called again for a block, or by several threads at once.
    shape : tuple of int
    symmetry : tuple of tuples of int, optional
        See `from_dense`. It is checked within each block that has the same slice in two modes of a group.
    block_size : int, optional
    lazy : bool
        Return a `LazyBlockTensor`, whose tasks call `f` for the blocks that they need.
    dtype : dtype
    rtol : float, optional
        The largest difference allowed between entries that should be equal, relative to the largest entry of their
        block or of the first or last one. The default is ``eps ** 0.5``.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    Raises
    ------
    ValueError
        Naming the block, if it has the wrong shape, holds NaN or infinity, or is not symmetric.

    See Also
    --------
    from_function, from_packed

    Examples
    --------
    >>> import numpy as np
    >>> x = np.arange(3.0)
    >>> from_blocks(lambda at: np.outer(x[at[0]], x[at[1]]), (3, 3), block_size=2).to_packed()
    array([0., 0., 0., 1., 2., 4.])
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    if not callable(f):
        raise ValueError(f"f must be a function of a tuple of slices, not {type(f).__name__}")
    if not np.iterable(shape) or isinstance(shape, str):
        raise ValueError(f"shape must have a length for each mode, as in (10, 10, 10), not {shape!r}")
    shape = tuple(check.whole_number(n, "each length of shape") for n in shape)
    dtype, symmetry = check.working_dtype(dtype), written_groups(symmetry)
    layout = check.checked_layout(shape, symmetry, block_size, dtype)
    fill = UsersFunction(functools.partial(_fill, f, loose_rtol(rtol, dtype)))
    scratch = _COPIES_OF_A_BLOCK * layout.block_entries * np.promote_types(dtype, float).itemsize
    # What f returns may depend on state that no hash can see, so the name is new every time.
    recipe = Filled(layout, dtype, f"blocks-{uuid.uuid4().hex}", fill, seconds_per_entry=_SECONDS, scratch=scratch)
    if not lazy:
        return BlockTensor(layout, running.compute(recipe, options))._as_written(symmetry)
    how = {"symmetry": layout.groups, "block_size": layout.block_size, "dtype": dtype.name, "rtol": rtol}
    return noted(LazyBlockTensor(recipe, options)._as_written(symmetry), "from_blocks", [], f, shape, lazy=True, **how)
