"""The tasks of a product whose A, T^(m-1) and C are all spread over a cluster.

In a pass, each worker forms T^(m-1) for some panels and all the pass's rows of X, and then reduces all panels for
some of the rows. Between the two lies an exchange. It comes in *rounds*, so that little is in transit at once:

    shards of A  -send->  form  -send->  receive  ...the other rounds...  reduce and write  ->  shards of C

With few rows of X, T^(m-1) is smaller than the blocks that it is made of. Then A *stays*: each worker forms the terms
that come from its own blocks, and those are sent and added.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Refs
from blocksched.run import allocator, placement
from blocksched.run.pacing import Waits, gate
from blocktensor._graph import feed
from blocktensor._graph.costs import BYTES_PER_SECOND, Cost
from blocktensor._graph.feed import Feed, Overlap, Shard, as_fetch
from blocktensor._product.kernels.panel import panel_spans
from blocktensor._product.methods.method import Method, Rows, Unit
from blocktensor._product.schedules import cutting, tasks
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._product.schedules.teams import Pass
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Blocks, Range, even_spans

Batches = Sequence[tuple[Rows, ...]]
"""A pass's rows of X, as they are given to the kernel."""


@dataclass(frozen=True)
class Rounds:
    """Chunk k is the `panels[k]` that `workers[k]` forms in round `numbers[k]`.

    It is the share `fractions[k]` of T^(m-1), and needs the blocks `overlaps[k]`: ``held[k, w]`` bytes on worker w.
    """

    panels: list[Range]
    workers: np.ndarray
    numbers: np.ndarray
    fractions: np.ndarray
    overlaps: list[Overlap]
    held: np.ndarray

    @classmethod
    def of(cls, method: Method, feed: Feed | None, shares: Sequence[float], count: int) -> Rounds:
        """Without a feed, tasks read for themselves."""
        source, mode = method.problem.source, method.problem.modes[0]
        panels = even_spans(method.rest.n_blocks, count * len(shares))
        sizes = np.array([method.form_cost(cutting.TILE_ROWS, own).result for own in panels], float)
        overlaps = [feed.overlap(panel_spans(source, mode, *own)) for own in panels] if feed else []
        held = np.array([feed.held(o, len(shares)) for o in overlaps]) if feed else np.zeros((len(panels), len(shares)))
        workers = np.array(placement.nearest(held, sizes.tolist(), shares))
        numbers = np.zeros(len(panels), int)
        for worker in range(len(shares)):
            own = workers == worker
            # Workers start at different places, so that they do not all ask the same one for blocks.
            numbers[own] = (np.arange(own.sum()) * count // max(1, own.sum()) + worker) % count
        return cls(panels, workers, numbers, sizes / cutting.row_bytes(method) / cutting.TILE_ROWS, overlaps, held)


@tasks.quiet
def _form(method: Method, batches: Batches, panels: Range, xs: AlignedArrays, source: Any) -> AlignedArrays:
    """An array for each range of rows."""
    fetch = as_fetch(source)
    formed = (method.by_range(rows, method.form(rows, panels, fetch, xs.content)) for rows in batches)
    return AlignedArrays([part for parts in formed for part in parts])


@tasks.quiet
def _form_terms(
    method: Method, rows: tuple[Rows, ...], panels: Range, xs: AlignedArrays, shards: list[Blocks]
) -> AlignedArrays:
    total = None
    for source in Blocks.join(shards).consecutive():
        total = method.accumulate(rows, panels, source, xs.content, total)
    assert total is not None
    return AlignedArrays(list(method.by_range(rows, total)))


@tasks.quiet
def _add(terms: list[AlignedArrays]) -> AlignedArrays:
    return AlignedArrays(
        [functools.reduce(np.add, parts) for parts in zip(*(term.content for term in terms), strict=True)]
    )


def _send(axis: int, wanted: Sequence[int], formed: list[AlignedArrays]) -> AlignedArrays:
    """Copies, so that what was formed can be released."""
    return AlignedArrays([np.concatenate([one.content[k] for one in formed], axis) for k in wanted])


def _receive(pieces: list[AlignedArrays]) -> AlignedArrays:
    """Under a key of this worker's own, so that the senders can release theirs."""
    return AlignedArrays([array for piece in pieces for array in piece.content])


@tasks.quiet
def _reduce(
    method: Method, unit: Unit, places: np.ndarray, xs: AlignedArrays, received: list[AlignedArrays]
) -> AlignedArrays:
    """`places` are the positions, among all that this worker received, of the unit's pieces in the order of panels."""
    allocator.give_back()  # the pieces that were in transit
    arrays = [array for one in received for array in one.content]
    return AlignedArrays(method.reduce(unit, [arrays[k] for k in places.tolist()], xs.content))


def _copying(size: float) -> Cost:
    return Cost(0, size / BYTES_PER_SECOND, int(size), 0)


@dataclass(frozen=True)
class Exchange:
    """At most `window` rounds are under way. `reading` is the seconds to read A, if tasks do."""

    method: Method
    passes: list[Pass]
    batches: list[Batches]
    rounds: Rounds
    window: int
    stays: bool
    threads: Sequence[int]
    reading: float

    def emit(self, out: Tasks) -> list[Shard]:
        shards, after = [], out.after
        for number in range(len(self.passes)):
            shards += (written := self._add_pass(out, number, after))
            if number + 1 < len(self.passes):
                after = gate(out.graph, out.name("gate", number), [shard.key for shard in written])
        return shards

    def _add_pass(self, out: Tasks, number: int, after: Waits) -> list[Shard]:
        method, rounds, graph, row = self.method, self.rounds, out.graph, cutting.row_bytes(self.method)
        position = {first: k for k, first in enumerate(first for rows in self.batches[number] for first in rows)}
        wants = {w: sorted({p.first for p in own}) for w, own in enumerate(self.passes[number]) if own}
        sends = {w: functools.partial(_send, 1 - method.x_axis, [position[f] for f in own]) for w, own in wants.items()}
        sizes = {w: row * sum(first.size for first in own) for w, own in wants.items()}
        window, arrivals = out.window(self.window, number, "rounds", after=after), []
        received: dict[int, list[Key]] = {worker: [] for worker in wants}
        for turn in np.unique(rounds.numbers).tolist():
            chunks, waits = np.flatnonzero(rounds.numbers == turn).tolist(), window.wait()
            formed = [Refs(tuple(self._add_forms(out, number, chunk, waits))) for chunk in chunks]
            for worker, size in sizes.items():
                pieces = []
                for chunk, own in zip(chunks, formed, strict=True):
                    sender, cost = int(rounds.workers[chunk]), _copying(size * rounds.fractions[chunk])
                    node = out.node("send", (number, chunk, worker), f"{sender}→{worker}", cost, sender)
                    pieces.append(graph.add(node, sends[worker], own))
                cost = Cost(0, 0.0, int(size * rounds.fractions[chunks].sum()), 0)
                node = out.node("receive", (number, turn, worker), str(worker), cost, worker)
                received[worker].append(graph.add(node, _receive, Refs(tuple(pieces))))
            window.add([keys[-1] for keys in received.values()])
            arrivals += chunks
        shards = []
        for worker, firsts in wants.items():
            places = {first: np.argsort(arrivals) * len(firsts) + k for k, first in enumerate(firsts)}
            units = (unit for portion in self.passes[number][worker] for unit in portion.units)
            for k, (unit, reduce, write) in enumerate(costed := sorted(units, key=lambda unit: -unit.seconds)):
                scratch = reduce.result + max(reduce.scratch, write.scratch)
                cost = Cost(reduce.flops + write.flops, costed[k].seconds, write.result, scratch)
                title, spans = costed[k].label(method.problem.target.block_size), method.spans(unit)
                node = out.node("write", (number, worker, k), title, cost, worker)
                node.layer = f"T^({method.problem.source.order - 2}) → C"
                run = tasks.then(
                    functools.partial(_reduce, method, unit, places[unit.first]),
                    functools.partial(tasks.write, functools.partial(method.write, unit), out.sink, spans),
                )
                shards.append(Shard(graph.add(node, run, out.xs, Refs(tuple(received[worker]))), spans, worker))
        return shards

    def _cost(self, batches: Batches, panels: Range) -> Cost:
        """In proportion to one batch's, which is worked out once for all passes."""
        if panels not in self._costs:
            self._costs[panels] = self.method.form_cost(self._widest, panels)
        one, rows = self._costs[panels], sum(first.size for own in batches for first in own)
        reading = self.reading * len(batches) * self.method.problem.source.order / self.method.rest.n_blocks
        seconds = one.seconds * rows / self._widest + reading * (panels[1] - panels[0])
        return Cost(one.flops * rows // self._widest, seconds, one.result * rows // self._widest, one.scratch)

    @functools.cached_property
    def _costs(self) -> dict[Range, Cost]:
        return {}

    @functools.cached_property
    def _widest(self) -> int:
        return max(sum(first.size for first in rows) for batches in self.batches for rows in batches)

    def _add_forms(self, out: Tasks, number: int, chunk: int, after: Waits) -> list[Key]:
        """The tasks whose results, one after another, are this chunk of T^(m-1)."""
        (start, stop), worker = self.rounds.panels[chunk], int(self.rounds.workers[chunk])
        if self.stays:
            return [self._add_terms(out, number, chunk, after)]
        source: Any = out.feed.reader
        if source is None:
            name = (tasks.task_name("send", f"{out.mark}-A"), number, chunk)
            source = out.feed.sent(out.graph, name, self.rounds.overlaps[chunk], worker, after)
        keys = []
        for k, (begin, end) in enumerate(even_spans(stop - start, self.threads[worker])):
            panels, batches = (start + begin, start + end), self.batches[number]
            node = out.node("form", (number, chunk, k), feed.label(panels), self._cost(batches, panels), worker, after)
            keys.append(out.graph.add(node, functools.partial(_form, self.method, batches, panels), out.xs, source))
        return keys

    def _add_terms(self, out: Tasks, number: int, chunk: int, after: Waits) -> Key:
        panels, rows = self.rounds.panels[chunk], tuple(first for own in self.batches[number] for first in own)
        whole, terms = self._cost([rows], panels), []
        holders = out.feed.by_worker(self.rounds.overlaps[chunk])
        shares = np.cumsum([0] + [size for _, _, size in holders.values()]) / self.rounds.held[chunk].sum()
        for k, (holder, (shards, _, _)) in enumerate(holders.items()):
            flops = round(whole.flops * shares[k + 1]) - round(whole.flops * shares[k])
            cost = Cost(flops, whole.seconds * float(shares[k + 1] - shares[k]), whole.result, whole.scratch)
            node = out.node("form", (number, chunk, holder), feed.label(panels), cost, holder, after)
            run = functools.partial(_form_terms, self.method, rows, panels)
            terms.append(out.graph.add(node, run, out.xs, shards))
        cost = Cost(0, len(terms) * whole.result / BYTES_PER_SECOND, whole.result, whole.result)
        node = out.node("reduce", (number, chunk), feed.label(panels), cost, int(self.rounds.workers[chunk]))
        node.layer, node.level = "sums", node.level + 1
        return out.graph.add(node, _add, Refs(tuple(terms)))
