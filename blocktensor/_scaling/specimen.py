"""A problem whose answer is known in closed form, so that every result can be checked without a dense tensor.

A = sum_r v_r x ... x v_r    gives    C = sum_r X v_r x ... x X v_r
"""

from __future__ import annotations

import functools
import uuid
from collections.abc import Sequence

import numpy as np

from blocksched.run.runner import Runner
from blocktensor._algebra import reductions
from blocktensor._checks import cube_layout
from blocktensor._graph.filled import Filled
from blocktensor._options import RunOptions
from blocktensor._running import running
from blocktensor._scaling.cases import Case
from blocktensor._storage.batches import batches
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import fill_by_index
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor

_TERMS = 2
_TOLERANCE = 1e-9
"""Far above rounding, and far below any mistake."""

_DENSE_SAMPLES = 1000
_FLOAT = np.dtype(float)


def _entries(vectors: np.ndarray, index: Sequence[np.ndarray]) -> np.ndarray:
    # From the last mode, so that the one product of full size runs along long rows.
    terms = (functools.reduce(np.multiply, (vector[i] for i in reversed(index))) for vector in vectors)
    return functools.reduce(np.add, terms)


def _fill(vectors: np.ndarray, out: Blocks) -> None:
    fill_by_index(out, functools.partial(_entries, vectors))


def _largest_difference(vectors: np.ndarray, blocks: Blocks) -> float:
    return np.max([np.abs(batch.read() - _entries(vectors, batch.coordinates())).max() for batch in batches(blocks)])


def layout_of(case: Case) -> Layout:
    return cube_layout(case.order, case.n, None, case.block_size, _FLOAT)


class Specimen:
    """A, X and the checks of a result. Each check returns the relative error, and raises if it is beyond rounding."""

    def __init__(self, case: Case) -> None:
        self.case, self._rng = case, np.random.default_rng(0)
        self._vectors = self._rng.standard_normal((_TERMS, case.n))
        self.X = self._rng.standard_normal((case.n, case.n)) / np.sqrt(case.n)
        self._images = self._vectors @ self.X.T

    @property
    def A(self) -> LazyBlockTensor:
        """Lazy, so that a cluster makes its own blocks."""
        name = f"specimen-{uuid.uuid4().hex}"
        return LazyBlockTensor(Filled(layout_of(self.case), _FLOAT, name, functools.partial(_fill, self._vectors)))

    def write_dense(self, out: np.ndarray) -> None:
        """As one matrix product, of the first half of the modes with the second."""

        def powers(count: int) -> np.ndarray:
            outer = (functools.reduce(np.multiply.outer, [vector] * count, np.ones(1)) for vector in self._vectors)
            return np.array([power.reshape(-1) for power in outer])

        left, right = powers(self.case.order // 2), powers(self.case.order - self.case.order // 2)
        np.matmul(left.T, right, out=out.reshape(left.shape[1], -1))

    def error(self, C: BlockTensor) -> float:
        """Checks every stored entry."""
        return self._relative(_largest_difference(self._images, C._blocks))

    def error_on(self, runner: Runner, C: LazyBlockTensor) -> float:
        """Checks every stored entry, on the workers that hold C."""
        compare = functools.partial(_largest_difference, self._images)
        found = running.evaluate(
            C._recipe,
            RunOptions(runner),
            lambda build, own: reductions.by_shard(build, "check", [own], compare, np.max),
        )
        return self._relative(found)

    def dense_error(self, C: np.ndarray) -> float:
        """Checks a random sample of the entries."""
        index = tuple(self._rng.integers(self.case.n, size=(self.case.order, _DENSE_SAMPLES)))
        return self._relative(np.abs(C[index] - _entries(self._images, index)).max())

    def _relative(self, difference: float) -> float:
        error = float(difference / np.abs(self._images).max() ** self.case.order)
        if not error <= _TOLERANCE:
            raise RuntimeError(f"the result for {self.case} is wrong, with a relative error of {error:.2g}")
        return error
