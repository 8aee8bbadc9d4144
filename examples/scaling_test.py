"""Measure strong scaling on threads, and simulate a larger problem on a cluster. Writes to ./scaling."""

import blocktensor as bt

# Every timed product is checked, and a wrong one raises an error.
results = bt.scaling(
    ["strong", "simulated"],
    order=4,
    n=64,
    workers=[1, 2],
    schedulers="threads",
    simulated_n=128,
    bandwidth=12.5e9,  # a network of 100 Gbit/s
    task_seconds=5e-4,
)
print(results)
print("\nwrote", *results.save("scaling"))
