"""A *step* is the one way to add work to a graph, but for a product's schedules.

It says how the work can be cut; see `cuts`. Adding it always fits it to memory, and places, paces and names its tasks.
These are the tasks of one part with two terms, over two pieces:

    piece 0 --> term, term --> sum --.
    piece 1 --> term, term --------> sum --> write
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, task_name
from blocksched.run.pacing import Waits, Window, gate
from blocktensor._graph import budget, feed, placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.placing import Pacer, Placement
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._storage.blocks import Spans
from blocktensor._storage.sink import Sink


@dataclass(frozen=True)
class Step:
    """Work that makes a tensor's blocks, or a small value.

    Attributes
    ----------
    label
        With the operands, it must tell this step from every other.
    cuts
        Gives the cuts from the coarsest to the finest, for the operands' feeds and the present size of a batch.
    operands
        The tensors whose blocks the tasks read.
    inputs
        Values in the graph that the tasks get.
    once
        No two tasks read the same block.
    fetches_in_runs
        A task gets a function that fetches each operand's blocks, and its scratch covers those that it holds.
    evens_out_work
        The parts' work is not in proportion to their sizes, so a cluster's workers get even shares of both.
    kind, layer
        What traces and pictures call the tasks that make blocks, and those that make arrays.
    memory_limit
        It holds if the run has no limit of its own.
    """

    label: Any
    cuts: Callable[[Sequence[Feed]], Iterable[Cut]]
    operands: Sequence[Recipe] = ()
    inputs: Sequence[Ref] = ()
    once: bool = False
    fetches_in_runs: bool = False
    evens_out_work: bool = False
    kind: str = "write"
    layer: str = "parts"
    memory_limit: int | None = None

    def add_blocks(self, build: Build, sink: Sink) -> list[Shard]:
        """Add tasks that pass each part's blocks to the sink."""
        tasks = _Tasks(build, self, sink)
        keys = tasks.add()
        return [
            Shard(key, part.spans, build.graph.nodes[key].worker)
            for key, part in zip(keys, tasks.cut.parts, strict=True)
        ]

    def add_value(self, build: Build, combine: Callable[[list[Any]], Any]) -> Ref:
        """Add the parts, and a task that combines their results. Those of one piece come before those of the next."""
        tasks = _Tasks(build, self, None)
        results = Refs(tuple(tasks.add()))
        node = Node((task_name("reduce", tasks.mark), "all"), "reduce", "total", bytes=tasks.cut.result)
        build.last_value = build.graph.add(node, combine, results)
        return Ref(node.key)


def _call(function: Callable[..., Any], needs: Sequence[Spans], fetches_in_runs: bool, *arguments: Any) -> Any:
    """The task of a part that makes no blocks. An overflow is reported later, when its result is checked."""
    first_source = len(arguments) - len(needs)
    operands = [feed.as_fetch(source) for source in arguments[first_source:]]
    if not fetches_in_runs:
        operands = [fetch(own) for fetch, own in zip(operands, needs, strict=True)]
    with np.errstate(all="ignore"):
        return function(*arguments[:first_source], *operands)


@np.errstate(all="ignore")
def _added_to(term: Callable[..., np.ndarray], earlier: np.ndarray, *arguments: Any) -> np.ndarray:
    total = term(*arguments)
    total += earlier
    return total


@np.errstate(all="ignore")
def sum_in_order(terms: Sequence[np.ndarray]) -> np.ndarray:
    first, *others = terms
    if not others:
        return first
    total = first + others[0]
    for term in others[1:]:
        total += term
    return total


class _Tasks:
    """Fits a step, and adds the tasks of the cut that was chosen."""

    def __init__(self, build: Build, step: Step, sink: Sink | None) -> None:
        self.build, self.graph, self.step, self.sink = build, build.graph, step, sink
        self.feeds = build.feeds(step.operands, step.once)
        trial, batch = budget.fit(build, step, self.feeds, sink)
        self.demand, self.cut = trial.demand, trial.demand.cut
        self.first, self.last = (
            dataclasses.replace(placed, width=trial.width, batch=batch)
            for placed in (self.demand.first, self.demand.last)
        )
        operands = [(recipe.name, own.mark) for recipe, own in zip(step.operands, self.feeds, strict=True)]
        shape = len(self.cut.parts), self.cut.n_pieces, self.cut.pieces_at_once, self.cut.scratch, self.first.mark
        earlier = build.last_value if sink is None and build.is_bounded else None
        self.mark = token(step.label, build.mark, operands, [ref.key for ref in step.inputs], shape, earlier)
        self.start: Waits = () if earlier is None else gate(self.graph, self._key("gate", "start"), [earlier])
        """Each value may take all the memory that there is, so one is worked on at a time."""
        self.pacer = Pacer(self.graph, self.mark, self.first)
        self._note_what_is_made()

    def _note_what_is_made(self) -> None:
        tasks = self.cut.first_tasks
        for position, own in enumerate(self.demand.feeds_of(tasks)):
            if own.maker:
                sizes = placing.sizes_of(own.layout, own.dtype, [task.needs[position] for task in tasks])
                self.build.made_bytes[self.step.operands[position].name] += sum(sizes)

    def _key(self, kind: str, *index: Any) -> tuple[Any, ...]:
        return (task_name(kind, self.mark), *index)

    def add(self) -> list[Key]:
        """Returns the key of each result."""
        cut = self.cut
        read = cut.pieces.reader(self.graph, self.mark) if cut.pieces else None
        window = Window(self.graph, self._key("gate", "piece"), cut.pieces_at_once, self.start)
        results: list[Key] = []
        latest: list[Key] = []
        for piece in range(cut.n_pieces):
            after = window.wait()
            inputs = read(piece, after) if read else self.step.inputs
            earlier = latest if cut.sums_pieces and cut.has_terms else []
            latest = self._add_piece(piece, inputs, earlier, after)
            window.add(latest)
            results = latest if earlier else results + latest
        if not cut.last_tasks:
            return results
        return [self._add_task(self.last, k, part, (k,), [Ref(results[k])], ()) for k, part in enumerate(cut.parts)]

    def _add_piece(self, piece: int, inputs: Sequence[Ref], earlier: Sequence[Key], after: Waits) -> list[Key]:
        """Returns each part's result for this piece, added to the `earlier` ones if there are any."""
        cut, keys = self.cut, []
        for k, task in enumerate(cut.first_tasks):
            index = (piece, k) if cut.pieces or cut.has_terms else (k,)
            so_far = Ref(earlier[k]) if earlier and cut.in_turn else None
            keys.append(self._add_task(self.first, k, task, index, inputs, after, so_far))
        if cut.in_turn or not cut.has_terms:
            return keys
        remaining, sums = iter(keys), []
        for k, part in enumerate(cut.parts):
            terms = list(itertools.islice(remaining, len(part.terms)))
            if not cut.last_tasks and self.feeds:
                terms = self._sums_on_each_worker((piece, k), terms)
            worker = self.last.workers[k] if cut.last_tasks else None
            sums.append(self._add_sum((piece, k), terms + list(earlier[k : k + 1]), worker))
        return sums

    def _sums_on_each_worker(self, index: tuple[int, ...], terms: list[Key]) -> list[Key]:
        """Terms that are made where a tensor's blocks lie may be many, so each worker adds its own before it sends."""
        by_worker: dict[int | None, list[Key]] = {}
        for key in terms:
            by_worker.setdefault(self.graph.nodes[key].worker, []).append(key)
        if len(by_worker) == 1:
            return terms
        return [self._add_sum((*index, worker), own, worker) for worker, own in by_worker.items()]

    def _add_sum(self, index: tuple[Any, ...], terms: Sequence[Key], worker: int | None) -> Key:
        if len(terms) == 1:
            return terms[0]
        size = self.graph.nodes[terms[0]].bytes
        node = Node(self._key("reduce", *index), "reduce", "sums", bytes=size, worker=worker)
        node.seconds = len(terms) * size / BYTES_PER_SECOND
        return self.graph.add(node, sum_in_order, Refs(tuple(terms)))

    def _node(self, task: Part, position: int, index: tuple[int, ...]) -> Node:
        sink = self.sink
        if not task.spans:
            node = Node(self._key("form", *index), "form", self.step.layer, bytes=task.size)
        else:
            assert sink is not None
            title = feed.label((task.spans[0][0], task.spans[-1][1]))
            node = Node(self._key(self.step.kind, *index), self.step.kind, "A", sink.layout.order, title)
            node.bytes, node.kept = self.demand.sizes[position], sink.keeps
        node.flops, node.seconds, node.scratch = task.flops, task.seconds, self.cut.scratch
        return node

    @functools.cached_property
    def _shares(self) -> list[float]:
        """Each piece's work, as a share of that of the longest."""
        lengths = self.cut.pieces.lengths if self.cut.pieces else [1]
        return (np.array(lengths) / max(lengths)).tolist()

    def _add_task(
        self,
        placed: Placement,
        position: int,
        task: Part,
        index: tuple[int, ...],
        inputs: Sequence[Ref],
        after: Waits,
        so_far: Ref | None = None,
    ) -> Key:
        assert task.function is not None
        cut, node = self.cut, self._node(task, position, index)
        arguments = [*itertools.starmap(self.graph.add_constant, task.constants.items()), *inputs]
        function: Callable[..., Any]
        if self.sink is not None and task.spans:
            function = functools.partial(placing.make_blocks, task.function, self.sink, task.spans, task.needs)
        else:
            function = functools.partial(_call, task.function, task.needs, self.step.fetches_in_runs)
        if so_far is not None:
            function = functools.partial(_added_to, function)
            arguments.insert(0, so_far)

        has_a_piece = cut.pieces is not None and not task.terms
        if has_a_piece:
            share = self._shares[index[0]]
            node.flops, node.seconds = round(node.flops * share), node.seconds * share
        self.pacer.add(placed, position, self.feeds if task.needs else [], node, function, arguments, after)
        if has_a_piece and not task.needs and not cut.in_turn:
            node.worker = None  # Dask sends the task to where its piece was read
        if cut.team > 1:
            threads = cut.team if node.worker is None else self.build.cluster[node.worker].threads
            node.threads, node.shared_seconds = min(cut.team, threads), node.seconds
        return node.key
