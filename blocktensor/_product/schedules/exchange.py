"""The schedule for a product whose A, T^(m-1) and C are all spread over a cluster.

In a pass, each worker forms T^(m-1) for some panels and all the pass's rows of X, and then reduces all panels for
some of the rows. Between the two lies an exchange. A is gathered in *rounds*, so that little is in transit at once:

    shards of A  -send->  form  ...the other rounds...  -send->  receive  ->  reduce  ->  write  ->  shards of C

A worker sends to each other one once a pass. Where it has no room to wait so long, it sends after every round.

With few rows of X, T^(m-1) is smaller than the blocks that it is made of. Then A *stays*: each worker forms the terms
that come from its own blocks, and those are sent and added.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Refs, task_name
from blocksched.run import allocator
from blocksched.run.pacing import Chains, Waits, gate
from blocktensor._graph import feed
from blocktensor._graph.costs import BYTES_PER_SECOND, Cost
from blocktensor._graph.feed import Feed, Shard, as_fetch
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import Rows, total_rows
from blocktensor._product.schedules import cutting, joining, tasks
from blocktensor._product.schedules.branches import BranchTasks, longest_first
from blocktensor._product.schedules.exchange_costs import Assignment, Pace, firsts_of
from blocktensor._product.schedules.rounds import Rounds
from blocktensor._product.schedules.schedule import Costs, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Blocks, Range, even_spans
from blocktensor._storage.sink import Sink

Batches = Sequence[tuple[Rows, ...]]
"""A pass's rows of X, as they are given to the kernel."""

OTHER_BITS = 1.5
"""A cut whose bits differ from one machine's is taken only if it is this many times faster."""


@dataclass(frozen=True, eq=False)
class Exchange(Schedule):
    assignment: Assignment
    batches: list[Batches]
    """For each pass."""
    rounds: Rounds
    pace: Pace
    has_other_bits: bool

    @property
    def n_passes(self) -> int:
        return len(self.batches)

    @property
    def choices(self) -> tuple[Any, ...]:
        assignment = self.assignment
        cut, rounds = assignment.sizes.cut, (self.rounds.count, *self.pace)
        return (
            cut.method.problem.target.block_size,
            cut.limits,
            assignment.sharing,
            self.n_passes,
            rounds,
            self.costs[0],
        )

    @property
    def handling_of_a(self) -> str:
        verb = "spread over"
        if self.streams:
            verb = "read in panels by"
        elif self.assignment.stays:
            verb = "left in place on"
        rounds = "1 round" if self.rounds.count == 1 else f"{self.rounds.count} rounds"
        first = f"T^({self.method.problem.source.order - 1})"
        how = f"formed in {rounds} and exchanged once" if self.pace.sends_once else f"exchanged in {rounds}"
        return f"{verb} the {len(self.conditions.cluster)} workers, with {first} {how} a pass"

    def work_out_costs(self) -> Costs:
        costs = self.assignment.costs(self.rounds, self.pace)
        return costs._replace(seconds=OTHER_BITS * costs.seconds) if self.has_other_bits else costs

    def emit(self, out: Tasks) -> list[Shard]:
        if not self.assignment.is_thin:
            return self._add_passes(out)
        thin = self.assignment.sizes.cut.method.problem
        shards = self._add_passes(dataclasses.replace(out, problem=thin, sink=Sink(thin.target, thin.dtype)))
        after = gate(out.graph, out.name("gate", "thin"), [shard.key for shard in shards])
        feed = Feed(thin.target, thin.dtype, shards)
        return joining.emit(out.graph, f"{out.mark}-C", feed, out.sink, self.conditions.cluster, after)

    def _add_passes(self, out: Tasks) -> list[Shard]:
        shards, window = [], out.window(1, "passes")
        for number in range(self.n_passes):
            received, arrivals = self._add_rounds(out, number, window.wait())
            written = self._add_branches(out, number, received, arrivals)
            window.add([shard.key for shard in written])
            shards += written
        return shards

    def _add_rounds(self, out: Tasks, number: int, after: Waits) -> tuple[dict[int, list[Key]], list[int]]:
        """Returns each worker's receive tasks, and the chunks in the order in which they arrive."""
        rounds, window = self.rounds, out.window(self.pace.rounds_at_once, number, "rounds", after=after)
        received: dict[int, list[Key]] = {worker: [] for worker in self._wants(number)}
        arrivals: list[int] = []
        formed: dict[int, list[Key]] = {}
        chains = [Chains(sharing.chains) for sharing in self.assignment.forming]
        for turn in np.unique(rounds.numbers).tolist():
            chunks, waits = np.flatnonzero(rounds.numbers == turn).tolist(), window.wait()
            formed |= {chunk: self._add_forms(out, number, chunk, waits, chains) for chunk in chunks}
            if self.pace.sends_once:
                window.add([key for chunk in chunks for key in formed[chunk]])
                continue
            sends = self._add_sends(out, number, [[chunk] for chunk in chunks], formed)
            self._add_receives(out, number, sends, received)
            window.add([keys[-1] for keys in received.values()])
            arrivals += chunks
        if self.pace.sends_once:
            parcels = [np.flatnonzero(rounds.workers == sender).tolist() for sender in np.unique(rounds.workers)]
            sends = self._add_sends(out, number, parcels, formed, window.drained())
            # What was formed is released first. Each receive counts twice as it runs, so it takes only some senders.
            waits = gate(out.graph, out.name("gate", number, "sent"), dict.fromkeys(itertools.chain(*sends.values())))
            for start, stop in even_spans(len(parcels), rounds.count):
                self._add_receives(out, number, {w: own[start:stop] for w, own in sends.items()}, received, waits)
            arrivals = list(itertools.chain(*parcels))
        return received, arrivals

    def _wants(self, number: int) -> dict[int, tuple[Rows, ...]]:
        return {worker: firsts_of(own) for worker, own in enumerate(self.assignment.passes[number]) if own}

    def _add_sends(
        self, out: Tasks, number: int, parcels: list[list[int]], formed: dict[int, list[Key]], after: Waits = ()
    ) -> dict[int, list[Key]]:
        """For each worker that wants rows of X, a send of each parcel: some chunks that one worker has formed."""
        all_firsts = [first for batch in self.batches[number] for first in batch]
        wants, sent = self._wants(number), {}
        for worker, firsts in wants.items():
            if firsts in sent:
                continue
            send = functools.partial(_send, 1 - self.method.x_axis, list(map(all_firsts.index, firsts)))
            whole, sent[firsts] = cutting.row_bytes(self.method) * total_rows(firsts), list[Key]()
            receivers = [other for other in wants if wants[other] == firsts]
            for chunks in parcels:
                sender, size = int(self.rounds.workers[chunks[0]]), int(whole * self.rounds.fractions[chunks].sum())
                cost = Cost(0, size / BYTES_PER_SECOND, size, 0)
                others = [str(other) for other in receivers if other != sender]
                label = f"{sender}→{','.join(others)}" if others else f"{sender} keeps"
                node = out.node("send", (number, chunks[0], worker), label, cost, sender, after)
                sent[firsts].append(out.graph.add(node, send, *(Refs(tuple(formed[chunk])) for chunk in chunks)))
        return {worker: sent[firsts] for worker, firsts in wants.items()}

    def _add_receives(
        self, out: Tasks, number: int, sends: dict[int, list[Key]], received: dict[int, list[Key]], after: Waits = ()
    ) -> None:
        """With `after`, a worker's first waits for that, and the others for the one before."""
        for worker, keys in sends.items():
            earlier, cost = received[worker], Cost(0, 0.0, sum(out.graph.nodes[key].bytes for key in keys), 0)
            waits = (earlier[-1],) if after and earlier else after
            node = out.node("receive", (number, len(earlier), worker), str(worker), cost, worker, waits)
            earlier.append(out.graph.add(node, _receive, Refs(tuple(keys))))

    def _add_branches(
        self, out: Tasks, number: int, received: dict[int, list[Key]], arrivals: list[int]
    ) -> list[Shard]:
        assignment, shards = self.assignment, []
        for worker, keys in received.items():
            portions, sharing = assignment.passes[number][worker], assignment.sharings[worker]
            branch_tasks = BranchTasks(out, assignment.sizes, sharing, worker, out.pool(number, worker))
            firsts = firsts_of(portions)
            selects = {
                first: functools.partial(_pieces_at, np.argsort(arrivals) * len(firsts) + k)
                for k, first in enumerate(firsts)
            }
            branches = (branch for portion in portions for branch in portion.branches)
            for branch in longest_first(branches):
                shards += branch_tasks.add(number, branch, Refs(tuple(keys)), selects[branch.first])
        return shards

    def _form_cost(self, batches: Batches, panels: Range) -> Cost:
        """In proportion to one batch's, which is worked out once for all passes."""
        if panels not in self._form_costs:
            self._form_costs[panels] = self.method.form_cost(self._widest, panels)
        one, rows = self._form_costs[panels], sum(map(total_rows, batches))
        seconds = one.seconds * rows / self._widest
        if self.streams:
            readings = len(batches) * self.method.problem.source.order
            seconds += (
                readings * (self.conditions.reading_seconds or 0) * (panels[1] - panels[0]) / self.method.rest.n_blocks
            )
        work = {rate: count * rows / self._widest for rate, count in one.work.items()}
        return Cost(one.flops * rows // self._widest, seconds, one.result * rows // self._widest, one.scratch, work)

    @functools.cached_property
    def _form_costs(self) -> dict[Range, Cost]:
        return {}

    @functools.cached_property
    def _widest(self) -> int:
        return max(total_rows(rows) for batches in self.batches for rows in batches)

    def _add_forms(self, out: Tasks, number: int, chunk: int, after: Waits, chains: list[Chains]) -> list[Key]:
        """The tasks whose results, one after another, are this chunk of T^(m-1)."""
        (start, stop), worker = self.rounds.panels[chunk], int(self.rounds.workers[chunk])
        if self.assignment.stays:
            return [self._add_terms(out, number, chunk, after)]
        source: Any = out.feed.reader
        if source is None:
            name = (task_name("send", f"{out.mark}-A"), number, chunk)
            source = out.feed.sent(out.graph, name, self.rounds.overlaps[chunk], worker, after)
        keys, sharing = [], self.assignment.forming[worker]
        for k, (begin, end) in enumerate(even_spans(stop - start, sharing.tasks_at_once)):
            panels, batches = (start + begin, start + end), self.batches[number]
            cost = self._form_cost(batches, panels)
            node = out.node("form", (number, chunk, k), feed.label(panels), cost, worker, after, team=sharing.team)
            if sharing.team > 1:
                chains[worker].shortest().append(node)
            keys.append(out.graph.add(node, functools.partial(_form, self.method, batches, panels), out.xs, source))
        return keys

    def _add_terms(self, out: Tasks, number: int, chunk: int, after: Waits) -> Key:
        panels, rows = self.rounds.panels[chunk], tuple(first for own in self.batches[number] for first in own)
        whole, terms = self._form_cost([rows], panels), []
        holders = out.feed.by_worker(self.rounds.overlaps[chunk])
        shares = np.cumsum([0] + [size for _, _, size in holders.values()]) / self.rounds.held[chunk].sum()
        for k, (holder, (shards, _, _)) in enumerate(holders.items()):
            flops = round(whole.flops * shares[k + 1]) - round(whole.flops * shares[k])
            cost = Cost(flops, whole.seconds * float(shares[k + 1] - shares[k]), whole.result, whole.scratch)
            node = out.node("form", (number, chunk, holder), feed.label(panels), cost, holder, after)
            run = functools.partial(_form_terms, self.method, rows, panels)
            terms.append(out.graph.add(node, run, out.xs, shards))
        cost = Cost(0, len(terms) * whole.result / BYTES_PER_SECOND, whole.result, whole.result)
        node = out.node("reduce", (number, "sum", chunk), feed.label(panels), cost, int(self.rounds.workers[chunk]))
        node.layer = "sums"
        return out.graph.add(node, _add, Refs(tuple(terms)))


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


def _send(axis: int, wanted: Sequence[int], *chunks: list[AlignedArrays]) -> AlignedArrays:
    """Copies, so that what was formed can be released."""
    return AlignedArrays(
        [np.concatenate([one.content[k] for one in formed], axis) for formed in chunks for k in wanted]
    )


def _receive(pieces: list[AlignedArrays]) -> AlignedArrays:
    """Under a key of this worker's own, so that the senders can release theirs."""
    return AlignedArrays([array for piece in pieces for array in piece.content])


def _pieces_at(places: np.ndarray, received: list[AlignedArrays]) -> list[np.ndarray]:
    """`places` are the positions, among all that this worker received, of one range's pieces in the order of panels."""
    allocator.give_back()  # the pieces that were in transit
    arrays = [array for one in received for array in one.content]
    return [arrays[k] for k in places.tolist()]
