"""What the tasks of a moment do: sum the unique entries of some blocks, and fill those blocks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocksched import teams
from blocktensor._checks import block_fits, no_overflow
from blocktensor._stats.cumulants import subtract_products
from blocktensor._stats.patches import Patch, by_column_block, patches
from blocktensor._stats.summing import Summing, is_compiled, patch_sums, place
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import mirror


def _within(ranges: Sequence[range], samples: np.ndarray) -> list[range]:
    """The ranges are those of the longest piece. A shorter one fills only the first few."""
    return [range(min(own.start, len(samples)), min(own.stop, len(samples))) for own in ranges]


def _with_places(all_patches: Iterable[Patch], values: np.ndarray) -> Iterator[tuple[Patch, np.ndarray]]:
    """Each patch with its stretch of `values`, in which they lie back to back."""
    start = 0
    for patch in all_patches:
        yield patch, values[start : start + patch.size]
        start += patch.size
    assert start == len(values)


def sums(
    how: Summing,
    layout: Layout,
    spans: Spans,
    unique: int,
    ranges: Sequence[range],
    samples: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Over some ranges of the samples, for the `unique` entries of these blocks, patch after patch."""
    values = np.empty(unique, how.wide)
    for patch, own in _with_places(patches(layout, spans), values):
        own[...] = patch_sums(how, patch, samples, weights, _within(ranges, samples))
    return values


def from_samples(
    how: Summing, ranges: Sequence[range], samples: np.ndarray, weights: np.ndarray, *tensors: Blocks
) -> None:
    """The last of `tensors` is filled. Any others make it a cumulant; see `subtract_products`."""
    *lower, out = tensors
    own = patches(out.layout, out.spans, teams.size() if is_compiled(how.wide) else 1)
    summed = ((patch, patch_sums(how, patch, samples, weights, ranges)) for patch in own)
    _write(how, summed, lower, out)


def from_sums(how: Summing, total: np.ndarray, *tensors: Blocks) -> None:
    """As `from_samples`, from the total of `sums` over all samples."""
    *lower, out = tensors
    _write(how, _with_places(patches(out.layout, out.spans), total), lower, out)


@dataclass(frozen=True, eq=False)
class BlockMaker:
    """Makes any blocks of a moment, or with `lower` of a cumulant, when it is called with their spans."""

    layout: Layout
    dtype: np.dtype
    how: Summing
    ranges: Sequence[range]
    samples: np.ndarray
    weights: np.ndarray
    lower: Sequence[Blocks]

    @classmethod
    def of(
        cls,
        layout: Layout,
        dtype: np.dtype,
        how: Summing,
        ranges: Sequence[range],
        samples: np.ndarray,
        weights: np.ndarray,
        *lower: list[Blocks],
    ) -> BlockMaker:
        return cls(layout, dtype, how, ranges, samples, weights, tuple(map(Blocks.join, lower)))

    def __sizeof__(self) -> int:  # dask.sizeof falls back on this
        return math.prod(self.samples.shape) * self.samples.itemsize + sum(map(Blocks.__sizeof__, self.lower))

    def __call__(self, spans: Spans) -> Blocks:
        block_fits(self.layout, self.dtype)
        out = Blocks.empty(self.layout, by_column_block(self.layout, spans), self.dtype)
        from_samples(self.how, self.ranges, self.samples, self.weights, *self.lower, out)
        return Blocks.wrap(self.layout, spans, out.buffers[0])


@np.errstate(all="ignore")
def _write(how: Summing, summed: Iterable[tuple[Patch, np.ndarray]], lower: Sequence[Blocks], out: Blocks) -> None:
    exact = out if out.dtype == how.wide else Blocks.empty(out.layout, out.spans, how.wide)
    (data,) = exact.buffers
    span_starts = exact.layout.rank_offset(exact.bounds[:, 0]) + exact.shift
    finite = True
    for patch, values in summed:
        finite &= place(how, patch, values, span_starts, data)
        del values  # before the next ones are made
    finish(exact, lower, out, is_known_finite=finite)


@np.errstate(all="ignore")
def finish(exact: Blocks, lower: Sequence[Blocks], out: Blocks, is_known_finite: bool = False) -> None:
    """Fill `out` from the moments at the sorted indices of `exact`, which may be `out` itself."""
    if lower:
        is_known_finite = subtract_products(exact, lower)
    if exact is not out:
        out.copy_from(exact)
    mirror(out)
    if exact is not out or not is_known_finite:
        for values in out.runs(out.spans):
            no_overflow(values)
