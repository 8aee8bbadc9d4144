"""Convert between a dense array and stored entries.

It runs on threads of this process whatever the scheduler, since sending the array would cost more than the work.
"""

from __future__ import annotations

import functools
import math
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from blocksched.graph import Node, TaskGraph
from blocksched.run.choose import threads_here
from blocksched.run.local import LocalRunner
from blocktensor import _checks as check
from blocktensor._advice import advice, option, spelt
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._options import RunOptions, within_limit
from blocktensor._storage import dense
from blocktensor._storage.batches import BATCH_ENTRIES, visiting_bytes
from blocktensor._storage.blocks import Blocks, even_spans
from blocktensor._storage.boxes import reblock_from
from blocktensor._storage.dense_compiled import Slabs
from blocktensor._storage.layout import Layout

LEAST_PART_BYTES = 8 << 20
"""Of the dense array, for each task. Less is copied before a thread has started."""
MOST_PART_BYTES = 1 << 30
"""More would keep an interrupt waiting."""

Result = TypeVar("Result")
_DEFAULTS = RunOptions()


def _in_parts(run: Callable[[int, int], Result], kind: str, size: int, most: int, options: RunOptions) -> list[Result]:
    """Call run(part, parts) for at most `most` parts of a job that moves `size` bytes."""
    most = min(most, size // LEAST_PART_BYTES)
    threads = threads_here(options.scheduler, options.workers) if most > 1 else 1
    parts_a_thread = -(-size // (threads * MOST_PART_BYTES))
    parts = min(most, threads * parts_a_thread)
    if parts <= 1:
        return [run(0, 1)]
    graph, name, seconds = TaskGraph(), f"{kind}-{uuid.uuid4().hex}", size / parts / BYTES_PER_SECOND
    for part in range(parts):
        graph.add(Node((name, part), kind, "dense", index=str(part), seconds=seconds), run, part, parts)
    return LocalRunner(threads, options.progress).compute(graph, list(graph.nodes))


def _share(layout: Layout, data: np.ndarray, part: int, parts: int) -> Blocks:
    return Blocks.within(layout, data, (even_spans(layout.n_blocks, parts)[part],))


def _reblocked(source: Layout, data: np.ndarray, target: Layout) -> np.ndarray:
    if source == target:
        return data
    out = check.allocate(target, data.dtype)
    reblock_from(Blocks.within(source, data), Blocks.within(target, out))
    return out


def _for_numpy(layout: Layout) -> Layout:
    """A layout whose blocks are few enough to visit in Python."""
    return dense.tiles(layout) if layout.block_entries < dense.SMALL_BLOCK and layout.n_blocks > 1 else layout


def expand(layout: Layout, data: np.ndarray, out: np.ndarray, options: RunOptions = _DEFAULTS) -> None:
    """Write the dense tensor into `out`, which may be a memory map."""
    within_limit(visiting_bytes(data.nbytes), options)
    if (slabs := Slabs.of(layout, data, out)) and slabs.writable:
        _in_parts(slabs.expand, "write", out.nbytes, len(slabs.array), options)
        return
    tiles = _for_numpy(layout)
    tiled = _reblocked(layout, data, tiles)

    def write(part: int, parts: int) -> None:
        dense.expand(_share(tiles, tiled, part, parts), out)

    _in_parts(write, "write", out.nbytes, tiles.n_blocks, options)


def equals_array(layout: Layout, data: np.ndarray, array: np.ndarray) -> bool | None:
    """Whether the array is the dense tensor. None if compiled code cannot tell, as for another dtype."""
    slabs = Slabs.of(layout, data, array)
    return None if slabs is None else slabs.agree(tolerance=0, part=0, parts=1)


def checked_rtol(given: Any, dtype: np.dtype) -> float:
    """The default is loose enough for the rounding of long sums: 3.7e-11 for float64 and 2.4e-5 for float32."""
    if given is not None:
        return check.tolerance(given, "rtol")
    return float(np.finfo(dtype).eps) ** (2 / 3) if dtype.kind in "fc" else 0.0


@np.errstate(all="ignore")
def _averaged(array: np.ndarray, out: Blocks) -> None:
    dense.average(array, out)
    for values in out.runs(out.spans):
        check.no_overflow(values)


@np.errstate(all="ignore")
def filler(
    array: np.ndarray, layout: Layout, dtype: np.dtype, rtol: Any, symmetrize: bool
) -> Callable[[np.ndarray, Blocks], None]:
    """Check the array a tile at a time, and return the function that fills blocks from it."""
    rtol = checked_rtol(rtol, array.dtype)
    check.finite(array, "tensor")
    if symmetrize:
        return _averaged
    worst, where, scale = dense.worst_asymmetry(array, layout, dtype)
    if worst <= rtol * scale:
        return dense.copy_sorted
    twin = tuple(layout.sort(np.array(where)).tolist())
    groups = dense.symmetry_of(array, rtol * scale, dtype)
    how = spelt("as symmetry= to from_dense or load", "as --symmetry")
    partly = advice(f"It does have symmetry={groups}; pass that ", how, ". ")
    raise ValueError(
        advice(
            f"the tensor is not symmetric: entry {where} is {array[where]} but entry {twin} is {array[twin]}, "
            f"the worst difference, {worst / scale:.2g} of the largest entry (rtol is {rtol:.2g}). ",
            partly if len(groups) < array.ndim and groups != layout.groups else "",
            "To average over the permutations, ",
            spelt("pass symmetrize=True to from_dense or load", "pass --symmetrize (symmetrize=True in Python)"),
            "; to allow more, raise ",
            option("rtol"),
        )
    )


def _largest_part(blocks: Blocks) -> float:
    """The largest real or imaginary part in size, or NaN if there is one."""
    (values,) = blocks.runs(blocks.spans)
    parts = values.view(values.real.dtype)
    chunks = (parts[at : at + BATCH_ENTRIES] for at in range(0, len(parts), BATCH_ENTRIES))
    return float(np.max([(chunk.max(), -chunk.min()) for chunk in chunks]))


def _surely_symmetric(slabs: Slabs, tolerance: float, options: RunOptions) -> bool:
    """The compiled check errs on the strict side, and leaves a close call or a failure to `filler`."""
    numbers = np.finfo(slabs.data.dtype)
    if slabs.data.dtype.kind == "c":  # it compares the real and imaginary parts apart
        tolerance /= math.sqrt(2)
    tolerance *= 1 - 4 * float(numbers.eps)  # for its rounding
    agree = functools.partial(slabs.agree, min(tolerance, float(numbers.max)))
    return all(_in_parts(agree, "input", slabs.array.nbytes, len(slabs.array), options))


def stored_data(
    array: np.ndarray,
    layout: Layout,
    dtype: np.dtype,
    rtol: Any = None,
    symmetrize: bool = False,
    options: RunOptions = _DEFAULTS,
) -> np.ndarray:
    """The array's stored blocks back to back, once every entry is known to be finite and symmetric."""
    rtol = checked_rtol(rtol, array.dtype)
    work = _for_numpy(layout) if symmetrize else layout
    data = check.allocate(work, dtype)
    if layout.order == 1:  # a vector has no symmetry to check, and its blocks are its entries in order
        data[...] = check.finite(array, "tensor")
        return data
    # Compiled code checks the array after it is copied. Without that code, `filler` checks it first.
    slabs = None if symmetrize else Slabs.of(layout, data, array)
    fill = dense.copy_sorted if slabs else filler(array, layout, dtype, rtol, symmetrize)

    def store(part: int, parts: int) -> float:
        share = _share(work, data, part, parts)
        fill(array, share)
        return _largest_part(share)

    scales = _in_parts(store, "input", array.nbytes if symmetrize else 2 * data.nbytes, work.n_blocks, options)
    if slabs and not (np.isfinite(scales).all() and _surely_symmetric(slabs, rtol * max(scales), options)):
        filler(array, layout, dtype, rtol, symmetrize)  # it decides a close call, and names the entries at fault
    return _reblocked(work, data, layout)
