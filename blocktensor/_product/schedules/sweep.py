"""Form a pass of T^(m-1) while reading A once, a slab of consecutive blocks at a time.

A block is a term of up to m panels. So each range of panels is a chain of tasks, which add the terms of one slab
after another to the same array. That is safe only where no task runs twice, which is on one machine.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from blocksched.graph import Key, Ref
from blocksched.run.pacing import Chain, Chains, Waits
from blocktensor._graph import feed, memory
from blocktensor._graph.costs import BYTES_PER_SECOND, THREAD_TASK_SECONDS, Cost
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import Rows, total_rows
from blocktensor._product.problem import FETCH_BYTES, Matrices
from blocktensor._product.schedules import cutting, tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Blocks, Range, entries_in, even_spans

CHAINS = 12
"""Enough for a few threads; the disk keeps no more busy."""
SLABS = (16, 64, 256)
SLABS_HELD = 2
"""One is read while the other is used."""


def slab_counts(method: Method) -> list[int]:
    """Fewer slabs revisit T^(m-1) less often. Those under a quarter of a fetch would save no memory."""
    source = method.problem.source_bytes
    return [slabs for slabs in SLABS if slabs == SLABS[0] or 4 * source >= slabs * FETCH_BYTES]


def slab_bytes(method: Method, slabs: int) -> int:
    source, size = method.problem.source, method.problem.source_dtype.itemsize
    slab = -(-source.n_blocks // slabs) * source.block_entries * size
    return SLABS_HELD * slab


def graph_bytes(slabs: int, passes: int) -> int:
    links = passes * slabs * (CHAINS + 2)
    return memory.graph_bytes(links, 2 * links)


def pass_seconds(method: Method, slabs: int, work: float, passes: int, threads: int) -> float:
    """To form a pass, which is so much `work` without slabs.

    An entry of T^(m-1) is read and written again for each slab that has terms of it: under one in m, on average.
    """
    source, formed = method.problem.source, cutting.row_bytes(method) * method.n_rows / passes
    visits = min(slabs, source.grid[method.problem.modes[0]]) / source.order
    work += 2 * visits * formed / BYTES_PER_SECOND
    return max(work / min(threads, CHAINS), slabs * CHAINS * THREAD_TASK_SECONDS)


@tasks.quiet
def _add_terms(
    accumulate: Callable[..., Any], xs: AlignedArrays, slab: Blocks, before: AlignedArrays | None = None
) -> AlignedArrays:
    total = None
    if before is not None:
        if before.content is None:
            raise RuntimeError("this graph was planned for one machine; run it with the tensor's own compute()")
        total, before.content = [np.require(matrix, requirements="W") for matrix in before.content], None
    matrices: Matrices = xs.content
    return AlignedArrays(accumulate(slab, matrices, total))


def _meets(spans: tuple[Range, ...], slab: Range) -> bool:
    return any(start < slab[1] and slab[0] < stop for start, stop in spans)


def add_forms(
    out: tasks.Tasks,
    method: Method,
    number: int,
    rows: tuple[Rows, ...],
    slabs: int,
    reading: float,
    after: Waits,
    most_at_once: int | None,
) -> list[Key]:
    """Returns the last task of each chain. `most_at_once` is None if all threads may work."""
    assert callable(out.feed.reader)
    source, graph, width = method.problem.source, out.graph, total_rows(rows)
    parts, window = even_spans(source.n_blocks, slabs), out.window(SLABS_HELD, number, "slabs", after=after)
    chains = {}
    for blocks in even_spans(method.rest.n_blocks, CHAINS):
        needed = cutting.panel_reads(source, method.problem.modes[0], blocks)
        chains[blocks] = method.form_cost(width, blocks), [slab for slab in parts if _meets(needed, slab)]
    gatings = Chains(most_at_once) if most_at_once else None

    def next_gating() -> Chain:
        """The tasks that the next one has to follow: none, if all threads may work."""
        return gatings.shortest() if gatings else Chain()

    last: dict[Range, Key] = {}
    for s, slab in enumerate(parts):
        size = entries_in(source, (slab,)) * method.problem.source_dtype.itemsize
        node = out.node("input", (number, s), feed.label(slab), Cost(0, reading / len(parts), size, 0))
        node.after = window.wait()
        # A task keeps alive what it waits for. So the one that follows this read must be a user of the slab.
        gating = next_gating()
        read, users = graph.add(gating.append(node), functools.partial(out.feed.reader, (slab,))), []
        for k, (blocks, (cost, met)) in enumerate(chains.items()):
            if slab in met:
                done = met.index(slab)
                flops = cost.flops * (done + 1) // len(met) - cost.flops * done // len(met)
                share = Cost(flops, cost.seconds / len(met), cost.result, cost.scratch)
                run = functools.partial(_add_terms, functools.partial(method.accumulate, rows, blocks))
                inputs = [out.xs, Ref(read), *([Ref(last[blocks])] if done else [])]
                node = out.node("form", (number, s, k), feed.label(blocks), share)
                last[blocks] = graph.add(gating.append(node), run, *inputs)
                users.append(last[blocks])
                gating = next_gating()
        window.add(users)
    return [last[blocks] for blocks in chains]
