"""Run, measure and draw task graphs on Dask. The runtime of blocktensor; it knows nothing of tensors.

Its modules are internal. Use them through `blocktensor`.
"""

from blocksched.old_names import forward

forward(
    __name__,
    {"meter": "report.meter", "records": "report.records", "resources": "run.resources", "tracing": "report.tracing"},
)
