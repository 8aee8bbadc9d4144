"""Run, measure and draw task graphs on Dask. The runtime of blocktensor; it knows nothing of tensors.

Its modules are internal. Use them through `blocktensor`.
"""
