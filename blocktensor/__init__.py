"""Dense symmetric tensors stored by unique blocks, with sttsm as a Dask task graph."""

from blocksched.report.tracing import Trace, trace
from blocktensor import cost, reference
from blocktensor._checks import TooLargeError
from blocktensor._decompose.common import ConvergenceWarning
from blocktensor._decompose.cp import cp
from blocktensor._decompose.eigenpairs import eigenpairs
from blocktensor._decompose.factors import from_factors
from blocktensor._decompose.tucker import tucker
from blocktensor._files.table import Table, read_table
from blocktensor._functions.algebra import contract, evaluate, outer, tensordot
from blocktensor._functions.integrals import Integrals, read_fcidump
from blocktensor._functions.plan import Plan, plan
from blocktensor._functions.products import sttsm, sttsm_but_one, ttm, ttsv
from blocktensor._native import kernel
from blocktensor._pickles import old_names as _old_names  # noqa: F401 - it only lets old pickles load
from blocktensor._scaling.experiments import scaling
from blocktensor._scaling.results import ScalingResults
from blocktensor._stats.moments import cumulant, moment
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.construct import from_dense, from_function, random
from blocktensor._tensors.from_blocks import from_blocks
from blocktensor._tensors.from_force_constants import from_force_constants
from blocktensor._tensors.from_packed import from_packed
from blocktensor._tensors.loading import load
from blocktensor._version import __version__

__all__ = [
    "BlockTensor",
    "ConvergenceWarning",
    "Integrals",
    "LazyBlockTensor",
    "Plan",
    "ScalingResults",
    "Table",
    "TooLargeError",
    "Trace",
    "__version__",
    "contract",
    "cost",
    "cp",
    "cumulant",
    "eigenpairs",
    "evaluate",
    "from_blocks",
    "from_dense",
    "from_factors",
    "from_force_constants",
    "from_function",
    "from_packed",
    "kernel",
    "load",
    "moment",
    "outer",
    "plan",
    "random",
    "read_fcidump",
    "read_table",
    "reference",
    "scaling",
    "sttsm",
    "sttsm_but_one",
    "tensordot",
    "trace",
    "ttm",
    "ttsv",
    "tucker",
]
