"""Fill blocks with random entries, or with the values of a user's function."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocktensor._checks import first_not_finite, numbers
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.gathering import Lookup
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import fill_by_index, packed_rank

_SAMPLES = 256
"""Entries of each task on which a user's function is checked."""


def _uniform(counter: np.ndarray, seed: int) -> np.ndarray:
    """The output of the SplitMix64 generator at any position, scaled to [-1, 1)."""
    state = counter.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.uint64(seed)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return (state.view(np.int64) >> 11) * 2.0**-52


def fill_random(seeds: Sequence[int], out: Blocks) -> None:
    """An entry depends on the seeds and its index alone, so on neither block size nor task."""

    def entries(index: list[np.ndarray]) -> np.ndarray:
        rank = packed_rank(out.layout, index, "colex")
        real = _uniform(rank, seeds[0])
        return real + 1j * _uniform(rank, seeds[1]) if out.dtype.kind == "c" else real

    fill_by_index(out, entries)


def call(f: Callable[..., Any], index: Sequence[np.ndarray]) -> Any:
    """``f(*index)``, taking care of a ``numpy.vectorize`` that was given no output type."""
    if not isinstance(f, np.vectorize) or f.otypes is not None or f.signature is not None:
        return f(*index)
    # Left alone, it would cast every value to the type of the first, which may be the integer 0.
    return np.vectorize(f.pyfunc, [object], excluded=f.excluded)(*index).tolist()


def evaluate(f: Callable[..., Any], index: Sequence[np.ndarray]) -> np.ndarray:
    """The checked values of a user's function at these indices, an array for each mode."""
    shape = tuple(map(max, zip(*(i.shape for i in index), strict=True)))  # broadcast_shapes stops at 32 axes
    index = [np.broadcast_to(i, shape) for i in index]
    try:
        result = call(f, index)
    except (TypeError, ValueError) as error:
        if not re.search("truth value of an array|converted to (a |Python )?scalar", str(error)):
            raise
        raise ValueError(
            f"f is given arrays of indices, not single ones ({error}); write it with NumPy functions such as "
            "numpy.maximum and numpy.where, or wrap it as numpy.vectorize(f, otypes=[float])"
        ) from error
    values = numbers(result, "the result of f")
    try:
        values = np.broadcast_to(values, index[0].shape)
    except ValueError:
        raise ValueError(
            f"f returned shape {values.shape} for index arrays of shape {index[0].shape}; it must work entry by entry"
        ) from None
    if (at := first_not_finite(values)) is not None:
        raise ValueError(f"f{tuple(int(i[at]) for i in index)} is {values[at]}; NaN and infinity are not accepted")
    return values


def fill_from_function(f: Callable[..., Any], out: Blocks) -> None:
    def entries(index: list[np.ndarray]) -> np.ndarray:
        values = evaluate(f, index)
        if values.dtype.kind == "c" and out.dtype.kind != "c":
            raise ValueError(f'f returned complex values for a {out.dtype} tensor; pass dtype="complex128"')
        with np.errstate(over="raise"):
            return values.astype(out.dtype, copy=False)

    try:
        fill_by_index(out, entries)
    except FloatingPointError as error:
        raise ValueError(f"the values of f do not fit {out.dtype} ({error}); scale them or use float64") from None
    _check_sample(f, out)


def _sample(layout: Layout, blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The sorted index of a random entry in each of these blocks."""
    return layout.sort(blocks * layout.block_size + rng.integers(layout.extents(blocks)))


def _check_sample(f: Callable[..., Any], out: Blocks) -> None:
    """Compare some stored entries with f, asked again and at a shuffled index. All would cost m! times more."""
    layout, rng = out.layout, np.random.default_rng(out.spans[0])
    spans = out.bounds[rng.integers(len(out.bounds), size=min(_SAMPLES, 8 * out.buffers[0].size))]
    index = _sample(layout, layout.unrank(rng.integers(spans[:, 0], spans[:, 1])), rng)
    # numpy.vectorize takes its type from a call's first value, so one starts near the diagonal and one far off.
    index = index[np.lexsort((index[:, 0], np.ptp(index, axis=1)))]
    shuffled = index.copy()
    for group in layout.groups:
        shuffled[:, group] = rng.permuted(index[:, group], axis=1)
    stored = Lookup(out)(list(index.T))
    again, other = evaluate(f, list(index.T)), evaluate(f, list(shuffled[::-1].T))[::-1]
    if layout.order == 1 and not np.array_equal(again, evaluate(f, list(index.T))):
        return  # a vector may be drawn at random
    gaps = np.abs(again.astype(complex) - other)  # f is not symmetric
    drifts = np.abs(again.astype(out.dtype) - stored)  # f does not give the same value twice
    worst = max(gaps.max(), drifts.max())
    rtol = np.sqrt(max(np.finfo(dtype).eps for dtype in (out.dtype, again.dtype) if dtype.kind in "fc"))
    if worst <= rtol * np.abs(again).max():
        return
    # These entries may all be the rounding errors of zeros, so look wider for the scale.
    anywhere = np.concatenate(
        [rng.integers(layout.shape, size=(64 * _SAMPLES, layout.order)), index[:, :1] % layout.shape]
    )
    scales = [np.abs(evaluate(f, list(anywhere.T))).max(), *(np.abs(run).max() for run in out.runs(out.spans))]
    if worst <= rtol * max(scales):
        return
    k = (gaps if gaps.max() == worst else drifts).argmax()
    here, there = tuple(index[k].tolist()), tuple(shuffled[k].tolist())
    alone = [evaluate(f, [np.array([i]) for i in at])[0] for at in (here, there)]
    if abs(complex(alone[0]) - complex(alone[1])) > rtol * max(scales):
        raise ValueError(
            f"f is not symmetric: f{here} is {alone[0]}, but f{there} is {alone[1]}. Average it over the orders of "
            "its arguments, or sort them in f"
        )
    raise ValueError(
        f"f{here} is {stored[k]}, {again[k]} or {other[k]}, depending on the entries asked for with it; f must work "
        "entry by entry. If it uses numpy.vectorize, give that otypes=[float], or it takes the first value's type"
    )
