"""Where the names in pickles of earlier releases are now. tests/data has such pickles.

A lazy tensor's pickle names its recipes and their functions. So whatever moves needs a line here, and whatever changes
its fields or arguments needs a stand-in in `_old_objects`.
"""

from blocksched.old_names import forward

forward(
    "blocktensor",
    {
        "_jobs.integrals": "_functions.integrals",
        "_jobs.plan": "_functions.plan",
        "_kernels.algebra": "_algebra.kernels",
        "_kernels.entrywise": "_algebra.entrywise",
        "_kernels.generate": "_storage.generating",
        "_kernels.moments": "_old_objects _stats.kernels",
        "_kernels.powers": "_decompose.powers",
        "_kernels.sums": "_algebra.sums",
        "_lazy.algebra": "_old_objects _algebra.recipes",
        "_lazy.collection": "_graph.collection",
        "_lazy.product": "_product.recipe",
        "_lazy.recipes": "_graph.recipes _graph.filled",
        "_lazy.reductions": "_old_objects _graph.reductions",
        "_lazy.selecting": "_algebra.selecting",
        "_lazy.streaming": "_stats.dask_samples",
        "_lazy.value": "_graph.value",
        "_lazy.verdict": "_graph.value",
        "_lazy.verified": "_product.verified",
        "_methods.onepass": "_product.methods.onepass",
        "_methods.packed": "_product.methods.packed",
        "_methods.panels": "_product.methods.panels",
        "_methods.problem": "_product.problem _graph.costs",
        "_planning.cutting": "_product.schedules.cutting",
        "_planning.emit": "_graph.feed _storage.sink",
        "_planning.feed": "_graph.feed",
        "_planning.schedule": "_old_objects",
        "_storage.windows": "_storage.dense_in_windows",
        "_tensors.lazy": "_old_objects",
        "_tensors.memory": "_tensors.classes",
        "_tensors.streaming": "_tensors.from_large_files",
    },
)
