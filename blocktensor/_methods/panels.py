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
from typing import Any

import numpy as np

from blocktensor._kernels.panel import contracted_first, panel_chunks, panel_sources, panels
from blocktensor._methods.problem import Cost, Fetch, Matrices, Range
from blocktensor._methods.tree import Tree, Unit
from blocktensor._storage.blocks import Blocks, Spans, spans_of
from blocktensor._storage.layout import Layout, stored_entries
from blocktensor._storage.tuples import count

Source = tuple[int, int, list[int], list[int]]
"""A block's first and last offset, its shape, and the transpose that brings the contracted axis first."""


def _recipes(layout: Layout, mode: int) -> Iterator[tuple[list[int], list[Source]]]:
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
def _kept_recipes(layout: Layout, mode: int) -> list[tuple[list[int], list[Source]]]:
    return list(_recipes(layout, mode))


def _contract(layout: Layout, mode: int, pieces: Sequence[np.ndarray], finished: int, x: np.ndarray) -> np.ndarray:
    """One step. `pieces` side by side are one block row of a temporary with `finished` earlier entries."""
    rest, n, b, rows = layout.without(mode), layout.shape[mode], layout.block_size, len(pieces[0])
    out = np.empty((len(x), rows * finished * rest.n_entries), x.dtype)
    buffer = np.empty(n * rows * finished * rest.block_entries, x.dtype)
    first = np.cumsum([0, *(piece.shape[1] for piece in pieces)]).tolist()
    few, k, done = rest.n_blocks * layout.grid[mode] <= 512, 0, 0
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
class Panels(Tree):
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
        return 1, 64

    @property
    def pass_rows(self) -> int:
        return max(32, self.everything[0][1] // 2)

    def form(self, ranges: Sequence[Range], blocks: Range, fetch: Fetch, xs: Matrices) -> np.ndarray:
        x = np.concatenate([xs[0][start:stop] for start, stop in ranges])
        out, done = np.empty((len(x), self._entries(blocks)), x.dtype), 0
        for source, start, stop in self.fetch_panels(blocks, fetch):
            for panel in panels(source, self.problem.modes[0], start, stop, x.dtype):
                np.matmul(x, panel, out=out[:, done : done + panel.shape[1]])
                done += panel.shape[1]
            del source, panel
        return out

    def _block_rows(self, unit: Unit) -> Iterator[tuple[int, int, int]]:
        """For each block row of the unit's first range: its rows, and where the second range ends."""
        (a, b), (c, d) = unit
        size = self.problem.target.block_size
        for top in range(max(a, c) if self.tied else a, b, size):
            end = min(b, top + size)
            yield top, end, min(d, end) if self.tied else d

    def reduce(self, unit: Unit, at: int, pieces: Sequence[np.ndarray], xs: Matrices) -> list[np.ndarray]:
        shift, c = at - unit[0][0], unit[1][0]
        return [
            _contract(*self._steps[1], [piece[top + shift : end + shift] for piece in pieces], 1, xs[1][c:d])
            for top, end, d in self._block_rows(unit)
        ]

    def write(self, unit: Unit, reduced: Any, xs: Matrices, out: Blocks) -> None:
        size = self.problem.target.block_size
        for (top, end, _), t in zip(self._block_rows(unit), reduced, strict=True):
            self._descend(t, unit[1][0] // size, [top // size], [end - top], xs, out)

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
        for top in range(0, len(t), 64 * size):
            latest = np.arange(top, min(len(t), top + 64 * size), size)
            views = out.views(self._block_indices(low + latest // size, index, blocks))
            for row, (begin, end) in itertools.product(latest.tolist(), itertools.pairwise(bounds)):
                view = next(views).transpose(self._stored_modes)
                view[...] = t[row : row + size, begin:end].reshape(view.shape)

    # With one contracted mode there is nothing to reduce: a piece of T^(m-1) is already part of C.
    def write_formed(self, blocks: Range, formed: np.ndarray, xs: Matrices, out: Blocks) -> None:
        self._store(formed, 0, [], [], blocks, out)

    def formed_spans(self, blocks: Range) -> Spans:
        target = self.problem.target
        latest = np.arange(target.grid[self.problem.modes[0]])
        return spans_of(target.rank(self._block_indices(latest, [], self.rest.indices(*blocks))))

    def _entries(self, blocks: Range) -> int:
        if blocks == (0, self.rest.n_blocks):
            return self.rest.n_entries
        return int(np.diff(self.rest.rank_offset(np.array(blocks)))[0])

    def _seconds(self, step: int, rows: float, copied: float, made: int, blocks: float) -> float:
        """A GEMM with few rows runs below full speed, and so does a copy with short rows."""
        layout, mode = self._steps[step]
        flops = 2 * layout.shape[mode] * made * (1.05 + 6 / max(rows, 1))
        return self.problem.seconds(flops, copied * (1 + 4 / layout.block_size) + made / 2, 2.5 * blocks)

    def form_cost(self, rows: int, blocks: Range) -> Cost:
        source, mode, size = self.problem.source, self.problem.modes[0], self.problem.dtype.itemsize
        n, entries, copies = source.shape[mode], self._entries(blocks), (blocks[1] - blocks[0]) * source.grid[mode]
        seconds = 2e-4 + self._seconds(0, rows, n * entries, rows * entries, copies)
        scratch = n * (self.rest.block_entries + rows) * size + self._lookup_bytes(0)
        return Cost(2 * n * rows * entries, seconds, rows * entries * size, scratch)

    def _lookup_bytes(self, step: int) -> int:
        layout, mode = self._steps[step]
        along = layout.grid[mode]
        return 96 * (layout.order + 4) * min(self._steps[step + 1][0].n_blocks * along, 2048 + along)

    def unit_cost(self, unit: Unit) -> tuple[Cost, Cost]:
        problem, b, size = self.problem, self.problem.target.block_size, self.problem.dtype.itemsize
        steps = range(1, len(problem.modes) + 1)
        entries = [self.finished(unit, k, functools.partial(stored_entries, block_size=b)) for k in steps]
        blocks = [self.finished(unit, k, lambda x, t: count(-(-x // b), t)) for k in steps]
        flops, seconds, scratch, held, finished = [], [], [], 0, 1
        for k in steps[:-1]:
            (layout, mode), rest = self._steps[k], self._steps[k + 1][0]
            n, made = layout.shape[mode], entries[k] * rest.n_entries
            copies = blocks[k - 1] * (rest.n_blocks * (layout.grid[mode] + 2) + 60)
            flops.append(2 * n * made)
            copied = n * entries[k - 1] * rest.n_entries
            seconds.append(self._seconds(k, entries[k] / entries[k - 1], copied, made, copies))
            finished *= problem.target.block_shape[problem.modes[k - 1]]
            if k > 1:
                held += min(made, problem.target.shape[problem.modes[k]] * finished * rest.n_entries) * size
            scratch.append(held + n * finished * rest.block_entries * size + self._lookup_bytes(k))
        kept = self._steps[-1][0]
        reduce = Cost(flops[0], 1e-4 + seconds[0], entries[1] * self._steps[2][0].n_entries * size, scratch[0])
        stored = entries[-1] * kept.n_entries
        storing = problem.seconds(0, 3 * stored, 300 + 3 * blocks[-1] * kept.n_blocks)
        lookups = 96 * (problem.source.order + 4) * 64 * kept.n_blocks
        return reduce, Cost(
            sum(flops[1:]), sum(seconds[1:]) + storing, stored * size, max(scratch[1:], default=0) + lookups
        )
