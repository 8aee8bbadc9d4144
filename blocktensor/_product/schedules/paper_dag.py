"""The paper's algorithm as a graph with a task for each block, before any batching. It is for looking at."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement as sorted_tuples

import numpy as np

from blocksched.graph import Node, TaskGraph
from blocktensor._graph.costs import FLOPS_PER_SECOND, flop_weight
from blocktensor._product.problem import Problem
from blocktensor._storage.tuples import count

MOST_TASKS = 50_000


def paper_dag(problem: Problem) -> TaskGraph:
    source, target, order = problem.source, problem.target, problem.source.order
    n, N, P = source.shape[0], source.grid[0], target.grid[0]
    tasks = sum(count(N, k) * count(P, order - k) for k in range(order + 1))
    if tasks > MOST_TASKS or tasks * N > 40 * MOST_TASKS:
        raise ValueError(
            f"the unfused graph would have {tasks:,} tasks, too many to look at; "
            "use a smaller problem or larger blocks, or the fused graph"
        )
    rows, columns = source.extent(0, np.arange(N)).tolist(), target.extent(0, np.arange(P)).tolist()
    graph = TaskGraph()
    for level in range(order, -1, -1):
        kind = "input" if level == order else "write" if level == 0 else "form" if level == order - 1 else "reduce"
        layer = "A" if level == order else "C" if level == 0 else f"T^({level})"
        for descending in sorted(tuple(reversed(J)) for J in sorted_tuples(range(P), order - level)):
            J = descending[::-1]
            for I in sorted_tuples(range(N), level):  # noqa: E741
                entries = math.prod(rows[i] for i in I) * math.prod(columns[j] for j in J)
                flops = 2 * n * entries if J else 0
                needs = tuple((f"level-{level + 1}", *sorted((*I, i)), *J[1:]) for i in range(N)) if J else ()
                index = " ".join(",".join(map(str, part)) for part in (I, J) if part)
                key, size = (f"level-{level}", *I, *J), entries * problem.dtype.itemsize
                graph.nodes[key] = Node(
                    key,
                    kind,
                    layer,
                    level,
                    index,
                    flops,
                    size,
                    flops * flop_weight(problem.dtype) / FLOPS_PER_SECOND,
                    needs=needs,
                )
    return graph
