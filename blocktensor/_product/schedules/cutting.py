"""Cut a product into pieces of work: rows of X into units, and T^(m-1) into ranges of panels.

The fastest cut depends on the shapes alone, unless the kernel's bits do not depend on the cut, so that every
scheduler gives the same result.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from blocksched.run.placement import deal
from blocktensor._graph.costs import Cost
from blocktensor._graph.feed import label
from blocktensor._product.kernels.panel import panel_spans
from blocktensor._product.methods.method import Method, Rows, Unit
from blocktensor._storage.blocks import Range, Spans, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.tuples import count

# These sizes come from sweeps over the shapes of `make bench ARGS=methods`.
MOST_TASKS = 1500
"""Of one kind. Larger problems get longer tasks."""
SHORTEST_SECONDS, LONGEST_SECONDS = 0.004, 0.04
"""A task is long beside what Dask spends on it, and short enough for the threads to end together."""
TASKS_OF_A_SMALL_PRODUCT = 16
UNIT_BYTES = 16 << 20
"""A unit's T^(m-2) may take this much, however small the product."""
PASS_BYTES = 32 << 20
"""A pass holds at least this much of T^(m-1), so that a small product reads A once."""
PASS_EXCESS = 0.25
"""One more pass is not worth less than this share of a pass's rows."""
PASS_ROWS = 256
"""More rows of X than this would leave the second-level cache."""
TILE_ROWS = 8
"""The kernels work on this many rows of X at a time."""
FULL_SPEED_ROWS = 2 * TILE_ROWS
"""A unit with fewer rows of X waits for memory more than it computes."""
LONG_ROWS = 3 * TILE_ROWS
"""With this many for the second mode, most of the reading of T^(m-1) hides behind the arithmetic."""
BAND_LENGTH = 8 * TILE_ROWS
"""With this many nearly all of it does. If a unit has no room for them, it is done in bands."""
UNIT_SHARE = 0.1
"""Of all of T^(m-1), what a large unit may take: a longer one reads it less often."""
UNITS_A_THREAD = 8
MOST_LISTED = 200_000
"""Of the blocks that panels need. Beyond it, listing them would outweigh planning on one machine."""


class Costed(NamedTuple):
    """A unit, or a band of one, with the costs of its two steps."""

    unit: Unit
    reduce: Cost
    write: Cost

    @property
    def seconds(self) -> float:
        return self.reduce.seconds + self.write.seconds

    @property
    def bytes(self) -> int:
        return max(self.reduce.result + self.reduce.scratch, self.write.result)

    def label(self, block_size: int) -> str:
        return f"{label(self.unit.second, block_size)} {label(self.unit.first, block_size)}"


class Grain(NamedTuple):
    """Units have `width` rows of X for the first mode. Those for the second are halved until a unit takes at most
    `seconds` and `bytes`, but for the sake of time not below `narrowest` unless it takes over `longest`.
    If units are done in bands of `band` rows, these bounds are for a band.
    """

    width: int
    seconds: float
    bytes: int
    narrowest: int
    longest: float = math.inf
    band: int | None = None


Cut = dict[Rows, list[Costed]]
"""The units for each range of rows of the first mode."""


def task_seconds(total: float) -> float:
    return max(min(max(total / TASKS_OF_A_SMALL_PRODUCT, SHORTEST_SECONDS), LONGEST_SECONDS), total / MOST_TASKS)


def task_count(seconds: float, each: float, blocks: int, least: int = 2) -> int:
    return min(blocks, max(least, round(seconds / each)))


def all_panels(method: Method) -> Range:
    return 0, method.rest.n_blocks


def total_seconds(method: Method) -> float:
    forming = method.form_cost(method.everything.first.size, all_panels(method))
    return forming.seconds + sum(cost.seconds for cost in method.unit_cost(method.everything))


def row_bytes(method: Method) -> float:
    """Of T^(m-1), for each row of X."""
    return method.form_cost(TILE_ROWS, all_panels(method)).result / TILE_ROWS


def load(units: list[Costed]) -> float:
    return sum(unit.seconds for unit in units)


@functools.lru_cache(maxsize=1024)
def panel_reads(source: Layout, mode: int, blocks: Range) -> Spans:
    """At least the blocks that these panels need."""
    if (blocks[1] - blocks[0]) * source.grid[mode] <= MOST_LISTED // TILE_ROWS or source.n_blocks <= MOST_LISTED // 4:
        return panel_spans(source, mode, *blocks)
    if len(source.groups) > 1:
        return ((0, source.n_blocks),)
    # No block is needed whose last index is below the first panel's.
    top = max(source.without(mode).indices(blocks[0], blocks[0] + 1)[0].tolist(), default=0)
    return ((count(top, source.order), source.n_blocks),)


def bands(first: Rows, band: int | None) -> list[Rows]:
    return [Rows(start, min(first.stop, start + (band or first.size))) for start in range(*first, band or first.size)]


def in_bands(method: Method, whole: Costed, band: int | None) -> list[Costed]:
    """A unit as narrower ones that fill its blocks of C in turn. Each has a share of its T^(m-2) alone."""
    if band is None or whole.unit.first.size <= band:
        return [whole]
    (start, stop), parts = whole.unit.second, []
    for first in bands(whole.unit.first, band):
        if (second := Rows(start, min(stop, first.stop) if method.tied else stop)).size > 0:
            reduce, write = method.unit_cost(unit := Unit(first, second))
            parts.append(Costed(unit, reduce, dataclasses.replace(write, result=whole.write.result)))
    return parts


def _halved(method: Method, unit: Unit, grain: Grain) -> Iterator[Costed]:
    costed, second, b = Costed(unit, *method.unit_cost(unit)), unit.second, method.problem.target.block_size
    parts = in_bands(method, costed, grain.band)
    seconds, size = max(part.seconds for part in parts), max(part.bytes for part in parts)
    blocks = -(-second.size // b)
    too_long = seconds > (grain.seconds if second.size > grain.narrowest else grain.longest)
    if blocks > 1 and (too_long or size > grain.bytes):
        middle = second.start + (blocks + 1) // 2 * b
        yield from _halved(method, Unit(unit.first, Rows(middle, second.stop)), grain)
        yield from _halved(method, Unit(unit.first, Rows(second.start, middle)), grain)
    else:
        yield costed


def cut(method: Method, grain: Grain) -> Cut:
    p, second = method.everything.first.size, method.everything.second
    firsts = (Rows(start, min(p, start + grain.width)) for start in range(0, p, grain.width))
    return {r: list(_halved(method, Unit(r, Rows(0, r.stop) if method.tied else second), grain)) for r in firsts}


def _first_blocks(method: Method, tasks: float) -> int:
    """Block rows of X in a unit's first range: near the width wanted, and filling the kernel's tiles."""
    b, p = method.problem.target.block_size, method.everything.first.size
    units_each = 2 if method.split_invariant else 3  # the C kernel gains more from long units than from wide ones
    wanted = max(method.unit_rows[0], p / min(max(2, tasks / units_each), math.isqrt(4 * MOST_TASKS)))
    most = max(1, min(round(1.3 * wanted / b), -(-p // b) // 2))
    return min(range(most, most // 2, -1), key=lambda k: -k * b % TILE_ROWS / (k * b) + abs(k * b / wanted - 1) / 4)


def fastest_grain(method: Method, threads: int) -> Grain:
    b, p, total = method.problem.target.block_size, method.everything.first.size, total_seconds(method)
    each = task_seconds(total)
    blocks = _first_blocks(method, total / each)
    narrowest, longest = method.unit_rows[1], max(2 * each, 4 * total / MOST_TASKS)

    def reducing_bytes(width: int, length: int) -> int:
        second = Rows(0, min(max(1, length // b) * b, method.everything.second.size))
        cost, _ = method.unit_cost(Unit(Rows(max(0, p - width), p), second))
        return cost.result + cost.scratch

    size, band = max(UNIT_BYTES, int(p * row_bytes(method) * UNIT_SHARE)), method.band_rows
    if band and reducing_bytes(blocks * b, BAND_LENGTH) <= size:
        band = None
    size = max(size, reducing_bytes(min(band or p, blocks * b), LONG_ROWS))
    if method.split_invariant:  # many threads are worth narrower units
        rows = max(FULL_SPEED_ROWS, p // math.isqrt(10 * threads))
        blocks, narrowest = max(1, min(blocks, rows // b)), min(narrowest, max(rows, LONG_ROWS))
        narrowest = max(narrowest, min(p // threads, 2 * method.unit_rows[1])) if band else narrowest  # they are thin
        longest = min(longest, max(2 * each, total / (UNITS_A_THREAD * threads)))
    return Grain(blocks * b, longest, size, narrowest, band=band if band and band < blocks * b else None)


def finer_cuts(method: Method, threads: int) -> Iterator[tuple[Cut, int | None]]:
    """The fastest cut, and then ones whose units need ever less memory, each with the rows of its bands."""
    grain, b = fastest_grain(method, threads), method.problem.target.block_size
    while True:
        yield (found := cut(method, grain)), grain.band
        units = [unit for own in found.values() for unit in own]
        if (grain.width == b and all(u.unit.second.size <= b for u in units)) or len(units) > 4 * MOST_TASKS:
            return
        smaller = min(grain.bytes, max(unit.bytes for unit in units)) // 3
        grain = grain._replace(width=max(1, grain.width // b // 2) * b, bytes=smaller)


def fastest_passes(method: Method, units: Cut) -> int:
    rows = min(PASS_ROWS, max(method.pass_rows, PASS_BYTES // row_bytes(method)))
    passes = max(1, math.ceil(method.everything.first.size / rows - PASS_EXCESS))
    return math.ceil(len(units) / math.ceil(len(units) / passes))  # the fewest that are no wider


def into_passes(units: Cut, passes: int) -> list[tuple[Rows, ...]]:
    """Passes with about as many rows and as much work."""
    firsts, most = list(units), -(-len(units) // passes)
    dealt = deal([load(own) for own in units.values()], [1] * passes, [most] * passes)
    return [tuple(firsts[k] for k in sorted(own)) for own in dealt if own]


def form_ranges(method: Method, seconds: float, threads: int) -> list[Range]:
    """The panels of each form task, for a pass whose forming takes this long.

    One thread gains from one large array: the system gives that large pages, but for its ends.
    """
    blocks, least = method.rest.n_blocks, 1 if threads == 1 and method.split_invariant else 3
    return even_spans(blocks, task_count(seconds, task_seconds(total_seconds(method)), blocks, least))
