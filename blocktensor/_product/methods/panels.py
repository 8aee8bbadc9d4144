"""The paper's algorithm-by-blocks with partially symmetric temporaries, one GEMM for each panel.

    T^(k)[j, I] = sum_i X[j, i] T^(k+1)[sort(I + i)]

A temporary is a matrix with a row for each row j of X. Its columns run over the blocks I of the
uncontracted modes, and within a block over (earlier finished modes, the block's own entries).
It serves any mode groups and any choice of contracted modes.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from blocktensor._graph.costs import Cost, Rate, added, flop_weight
from blocktensor._product.kernels.panel import (
    LOOKUP_BYTES,
    adding_entries,
    contracted_first,
    lookup_bytes,
    panel_chunks,
    panel_parts,
    panel_sources,
    panels,
    panels_within,
)
from blocktensor._product.methods import units
from blocktensor._product.methods.method import Formed, Method, Source
from blocktensor._product.methods.units import Rows, Temporary, Unit
from blocktensor._product.problem import Matrices, Problem
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks, Fetch, Range, Spans, spans_of
from blocktensor._storage.layout import Layout, stored_entries
from blocktensor._storage.pool import Allocate
from blocktensor._storage.tuples import count

KEPT_RECIPES = 512
"""The panels of a temporary are listed once and kept, if they have no more blocks than this."""
STORED_ROWS = 64
"""Block rows of the last temporary whose places in C are looked up at once."""

GEMM_FLOP = Rate.flop("panels: flop", 1.05)
PACKED_ENTRY = Rate.flop("panels: entry that BLAS packs", 12)  # which is why a GEMM with few rows is slow
COPIED_BYTE = Rate.byte("panels: byte copied into a panel", 1)
COPIED_ROW = Rate.byte("panels: row of a block copied", 32)  # NumPy's inner loop starts again for each
MADE_BYTE = Rate.byte("panels: byte of a product", 0.5)
STORED_BYTE = Rate.byte("panels: byte of C", 3)  # transposed into place, mirrored and checked
BLOCK = Rate.step("panels: block copied", 2.5)
CONTRACTION = Rate.step("panels: contraction of a block row", 150)
TASK = Rate.step("panels: task", 100)

StoredBlock = tuple[int, int, list[int], list[int]]
"""A block's first and last offset, its shape, and the transpose that brings the contracted axis first."""


def _recipes(layout: Layout, mode: int) -> Iterator[tuple[list[int], list[StoredBlock]]]:
    """For each panel: the shape of its other modes, and its blocks. Two axes of finished modes lead."""
    rest = layout.without(mode)
    orders = {
        axis: [axis + 2, 0, 1, *(k + 2 for k in axes[1:])] for axis, axes in contracted_first(layout, mode).items()
    }
    for chunk in panel_chunks(layout, mode, 0, rest.n_blocks):
        index = rest.indices(*chunk)
        sources, axes = panel_sources(layout, mode, index)
        begin, shapes = layout.offset(sources), layout.extents(sources)
        columns = (begin, begin + shapes.prod(axis=-1), shapes, axes)
        for box, *row in zip(rest.extents(index).tolist(), *(column.tolist() for column in columns), strict=True):
            yield box, [(at, end, shape, orders[axis]) for at, end, shape, axis in zip(*row, strict=True)]


@functools.lru_cache(maxsize=32)
def _kept_recipes(layout: Layout, mode: int) -> list[tuple[list[int], list[StoredBlock]]]:
    return list(_recipes(layout, mode))


def _contract(layout: Layout, mode: int, pieces: Sequence[np.ndarray], finished: int, x: np.ndarray) -> np.ndarray:
    """One step. `pieces` side by side are one block row of a temporary with `finished` earlier entries."""
    rest, n, b, rows = layout.without(mode), layout.shape[mode], layout.block_size, len(pieces[0])
    out = np.empty((len(x), rows * finished * rest.n_entries), x.dtype)
    buffer = np.empty(n * rows * finished * rest.block_entries, x.dtype)
    first = np.cumsum([0, *(piece.shape[1] for piece in pieces)]).tolist()
    few, k, done = rest.n_blocks * layout.grid[mode] <= KEPT_RECIPES, 0, 0
    for box, sources in (_kept_recipes if few else _recipes)(layout, mode):
        size = rows * finished * math.prod(box)
        panel = buffer[: n * size].reshape(n, rows, finished, *box)
        for i, (begin, end, shape, axes) in enumerate(sources):
            while not first[k] <= begin * finished < first[k + 1]:
                k += 1 if begin * finished >= first[k] else -1
            block = pieces[k][:, begin * finished - first[k] : end * finished - first[k]]
            panel[i * b : (i + 1) * b] = block.reshape(rows, finished, *shape).transpose(axes)
        np.matmul(x, panel.reshape(n, size), out=out[:, done : done + size])
        done += size
    return out


@dataclass(frozen=True)
class Panels(Method):
    name: ClassVar[str] = "panels"
    x_axis: ClassVar[int] = 0

    @staticmethod
    def suits(problem: Problem) -> bool:
        return True

    @functools.cached_property
    def _steps(self) -> list[tuple[Layout, int]]:
        """Before each step: the layout of the uncontracted modes, and which of them is contracted next."""
        layout, left, steps = self.problem.source, list(range(self.problem.source.order)), []
        for mode in self.problem.modes:
            steps.append((layout, left.index(mode)))
            layout = layout.without(left.index(mode))
            left.remove(mode)
        return [*steps, (layout, -1)]

    @property
    def unit_rows(self) -> Range:
        """A GEMM is as wide as a panel whatever the first range, and needs some 64 rows."""
        return 1, 64

    @property
    def pass_rows(self) -> int:
        return max(32, self.n_rows // 2)

    def form(
        self, ranges: Sequence[Range], blocks: Range, fetch: Fetch, xs: Matrices, allocate: Allocate = aligned
    ) -> Formed:
        x = np.concatenate([xs[0][start:stop] for start, stop in ranges])
        out, done = allocate(len(x) * self._entries(blocks), x.dtype).reshape(len(x), -1), 0
        for source, start, stop in self.fetch_panels(blocks, fetch):
            for panel in panels(source, self.problem.modes[0], start, stop, x.dtype):
                np.matmul(x, panel, out=out[:, done : done + panel.shape[1]])
                done += panel.shape[1]
            del source, panel
        return [out]

    def accumulate(
        self, ranges: Sequence[Range], blocks: Range, source: Blocks, xs: Matrices, out: Formed | None
    ) -> Formed:
        """Add to `out`, or begin, the terms of `form` that lie in one span of A. The spans come in order."""
        x, mode = np.concatenate([xs[0][start:stop] for start, stop in ranges]), self.problem.modes[0]
        (total,) = out or [np.zeros((len(x), self._entries(blocks)), x.dtype)]
        chosen = panels_within(source, mode, *blocks)
        top, *starts = self.rest.rank_offset(np.append(blocks[0], chosen[:, 0])).tolist()
        for start, (terms, panel) in zip(starts, panel_parts(source, mode, chosen, x.dtype), strict=True):
            total[:, start - top : start - top + panel.shape[1]] += x[:, terms] @ panel
        return [total]

    def _block_rows(self, unit: Unit) -> Iterator[tuple[Rows, Rows]]:
        """Each block row of the unit's first range, with the part of the second range that it meets."""
        (first, second), size, tied = unit[:2], self.problem.target.block_size, self.problem.tied[1]
        for start in range(max(first.start, second.start) if tied else first.start, first.stop, size):
            stop = min(first.stop, start + size)
            yield Rows(start, stop), Rows(second.start, min(second.stop, stop)) if tied else second

    def _reduce(self, unit: Unit, formed: Sequence[np.ndarray], xs: Matrices) -> list[np.ndarray]:
        """A matrix for each block row of the unit's first range."""
        reduced = []
        for first, second in self._block_rows(unit):
            own = slice(first.start - unit[0].start, first.stop - unit[0].start)
            reduced.append(_contract(*self._steps[1], [piece[own] for piece in formed], 1, xs[1][slice(*second)]))
        return reduced

    def reduce(self, temporary: Temporary, formed: Sequence[np.ndarray], xs: Matrices, allocate: Allocate) -> Any:
        return self._reduce(temporary.unit, formed, xs)

    def write(self, unit: Unit, source: Source, xs: Matrices, out: Blocks, allocate: Allocate) -> None:
        size = self.problem.target.block_size
        reduced = self._reduce(unit, source.pieces, xs) if source.temporary is None else source.pieces[0]
        for (first, second), t in zip(self._block_rows(unit), reduced, strict=True):
            self._descend(t, second.start // size, [first.start // size], [first.size], xs, out)

    def _descend(self, t: np.ndarray, low: int, index: list[int], box: list[int], xs: Matrices, out: Blocks) -> None:
        """`t` has the block rows from `low` on. `index` and `box` are the earlier steps', latest first."""
        modes, target, step = self.problem.modes, self.problem.target, len(index) + 1
        if step == len(modes):
            self._store(t, low, index, box, (0, self._steps[-1][0].n_blocks), out)
            return
        size, tied = target.block_size, modes[step] in target.group_of(modes[step - 1])
        for j, top in enumerate(range(0, len(t), size), low):
            rows, x = t[top : top + size], xs[step][: (j + 1) * size] if tied else xs[step]
            below = _contract(*self._steps[step], [rows], math.prod(box), x)
            self._descend(below, 0, [j, *index], [len(rows), *box], xs, out)
            del below

    def _block_indices(self, latest: np.ndarray, index: list[int], kept: np.ndarray) -> np.ndarray:
        modes = self.problem.modes
        blocks = np.empty((len(latest), len(kept), self.problem.source.order), np.int64)
        blocks[..., modes[-1]], blocks[..., modes[-2::-1]] = latest[:, None], index
        blocks[..., self._stored_modes[len(modes) :]] = kept
        return blocks.reshape(-1, blocks.shape[-1])

    @functools.cached_property
    def _stored_modes(self) -> list[int]:
        """The mode of each axis of the last temporary."""
        modes = self.problem.modes
        return [*reversed(modes), *(k for k in range(self.problem.source.order) if k not in modes)]

    def _store(self, t: np.ndarray, low: int, index: list[int], box: list[int], kept: Range, out: Blocks) -> None:
        size, finished = self.problem.target.block_size, math.prod(box)
        rest = self._steps[-1][0]
        blocks = rest.indices(*kept)
        bounds = np.cumsum(np.append(0, rest.extents(blocks).prod(axis=1) * finished)).tolist()
        for top in range(0, len(t), STORED_ROWS * size):
            latest = np.arange(top, min(len(t), top + STORED_ROWS * size), size)
            views = out.views(self._block_indices(low + latest // size, index, blocks))
            for row, (begin, end) in itertools.product(latest.tolist(), itertools.pairwise(bounds)):
                view = next(views).transpose(self._stored_modes)
                view[...] = t[row : row + size, begin:end].reshape(view.shape)

    # With one contracted mode there is nothing to reduce: a piece of T^(m-1) is already part of C.
    def write_formed(self, blocks: Range, formed: Formed, xs: Matrices, out: Blocks) -> None:
        self._store(formed[0], 0, [], [], blocks, out)

    def formed_spans(self, blocks: Range) -> Spans:
        target = self.problem.target
        latest = np.arange(target.grid[self.problem.modes[0]])
        return spans_of(target.rank(self._block_indices(latest, [], self.rest.indices(*blocks))))

    def _entries(self, blocks: Range) -> int:
        if blocks == (0, self.rest.n_blocks):
            return self.rest.n_entries
        return int(np.diff(self.rest.rank_offset(np.array(blocks)))[0])

    def form_cost(self, rows: int, blocks: Range) -> Cost:
        n, entries, own = self.problem.source.shape[self.problem.modes[0]], self._entries(blocks), blocks[1] - blocks[0]
        work = self._contracting(0, entries, rows * entries, own) | {TASK: 2}
        return Cost.of(2 * n * rows * entries, work, rows * entries * self._size, self._form_scratch(rows, own))

    def write_formed_cost(self, blocks: Range) -> Cost:
        target, mode, own = self.problem.target, self.problem.modes[0], blocks[1] - blocks[0]
        result = target.shape[mode] * self._entries(blocks) * self._size
        work = self._storing(result, own * target.grid[mode])
        return Cost.of(0, work, result, self._store_scratch(own))

    def reduce_cost(self, temporary: Temporary) -> Cost:
        return self._unit_costs(temporary.unit)[0]

    def write_cost(self, unit: Unit) -> Cost:
        reduce, write = self._unit_costs(unit[:2])
        if len(unit) > 2:
            return write
        scratch = reduce.result + max(reduce.scratch, write.scratch)
        return Cost.of(reduce.flops + write.flops, added(reduce.work, write.work), write.result, scratch)

    def _unit_costs(self, unit: Unit) -> tuple[Cost, Cost]:
        """Of making T^(m-2) for a unit of two ranges, and of all that follows."""
        problem, block_size, kept = self.problem, self.problem.target.block_size, self._steps[-1][0]
        entries = units.sizes(problem, unit, functools.partial(stored_entries, block_size=block_size))
        blocks = units.sizes(problem, unit, lambda rows, order: count(-(-rows // block_size), order))
        made, flops, works = [], [], []
        for k in range(1, len(problem.modes)):
            (layout, mode), rest = self._steps[k], self._steps[k + 1][0]
            made.append(entries[k] * rest.n_entries)
            flops.append(2 * layout.shape[mode] * made[-1])
            step = self._contracting(k, entries[k - 1] * rest.n_entries, made[-1], blocks[k - 1] * rest.n_blocks)
            works.append(step | {CONTRACTION: blocks[k - 1]})
        reducing, *descending = self._unit_scratch(made)
        reduce = Cost.of(flops[0], works[0] | {TASK: 1}, made[0] * self._size, reducing)
        result = entries[-1] * kept.n_entries * self._size
        work = added(self._storing(result, blocks[-1] * kept.n_blocks), *works[1:])
        scratch = max(descending, default=0) + self._store_scratch(kept.n_blocks)
        return reduce, Cost.of(sum(flops[1:]), work, result, scratch)

    # Bytes, which are promises

    @property
    def _size(self) -> int:
        return self.problem.dtype.itemsize

    def _form_scratch(self, rows: int, n_panels: int) -> int:
        source, mode = self._steps[0]
        panel, x = source.shape[mode] * self.rest.block_entries, source.shape[mode] * rows
        return (panel + x) * self._size + lookup_bytes(source, mode, n_panels)

    def adding_bytes(self, rows: int) -> int:
        return adding_entries(rows * self.rest.block_entries) * self._size

    def _unit_scratch(self, made: list[int]) -> list[int]:
        """During each contraction after the first, which makes so many entries in all."""
        target, modes, scratch, temporaries, finished = self.problem.target, self.problem.modes, [], 0, 1
        for k, entries in enumerate(made, 1):
            (layout, mode), rest = self._steps[k], self._steps[k + 1][0]
            finished *= target.block_shape[modes[k - 1]]
            if k > 1:  # the product of one block row, which lives while the later steps run
                temporaries += min(entries, target.shape[modes[k]] * finished * rest.n_entries)
            panel = layout.shape[mode] * finished * rest.block_entries
            scratch.append((temporaries + panel) * self._size + lookup_bytes(layout, mode, rest.n_blocks))
        return scratch

    def _store_scratch(self, kept_blocks: int) -> int:
        target, ranks_offsets_and_views = self.problem.target, 4
        blocks = min(STORED_ROWS, target.grid[self.problem.modes[-1]]) * kept_blocks
        return LOOKUP_BYTES * (target.order + ranks_offsets_and_views) * blocks

    # Time, which is a guess

    def _contracting(self, step: int, columns: int, made: int, n_panels: int) -> dict[Rate, float]:
        """Copy the panels, with so many columns in all, and multiply them."""
        layout, mode = self._steps[step]
        copied, weight = layout.shape[mode] * columns, flop_weight(self.problem.dtype)
        return {
            GEMM_FLOP: 2 * layout.shape[mode] * made * weight,
            PACKED_ENTRY: copied * weight,
            COPIED_BYTE: copied * self._size,
            COPIED_ROW: copied / layout.block_size,
            MADE_BYTE: made * self._size,
            BLOCK: n_panels * (layout.grid[mode] + 2),  # the GEMM's call costs as much as two copies
        }

    @staticmethod
    def _storing(size: int, blocks: int) -> dict[Rate, float]:
        return {STORED_BYTE: size, BLOCK: blocks, TASK: 3}
