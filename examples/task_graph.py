"""Look at a plan, its task graph and the timeline of a run. Writes pictures and pages to the current folder."""

import numpy as np

import blocktensor as bt

small = bt.plan(order=3, n=6, p=6, block_size=2)
small.visualize("blocks.png", fused=False)

plan = bt.plan(order=4, n=64, p=64, workers=2)
print(plan)
plan.visualize("tasks.png")
plan.visualize("graph.html")
dag = plan.to_networkx()
print(f"\nnetworkx graph: {dag.number_of_nodes()} nodes, {dag.number_of_edges()} edges")

A, X = bt.random(4, 64, seed=0), np.random.default_rng(1).standard_normal((64, 64))
with bt.trace() as trace:
    bt.sttsm(A, X, scheduler="threads", workers=2)
print(f"\n{trace}\n")
assert sum(record.flops for record in trace.records) == plan.flops  # it ran what was planned
trace.visualize("timeline.png")
trace.visualize("run.html")
print("wrote blocks.png, tasks.png and timeline.png, and graph.html and run.html to open in a browser")
