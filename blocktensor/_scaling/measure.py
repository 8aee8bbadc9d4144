"""Time and check one problem."""

from __future__ import annotations

import functools
import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from blocksched.blas import one_blas_thread
from blocksched.limits import free_memory
from blocksched.units import format_bytes, format_seconds
from blocktensor import cost
from blocktensor._checks import TooLargeError
from blocktensor._jobs.plan import Plan, plan
from blocktensor._jobs.products import sttsm
from blocktensor._scaling.cases import Case, Row
from blocktensor._scaling.dense import CHAINS
from blocktensor._tensors.construct import from_function

_TERMS = 2
_TOLERANCE = 1e-9
_LONGEST_SECONDS = 120


def _entries(vectors: np.ndarray, *index: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, (functools.reduce(np.multiply, (vector[i] for i in index)) for vector in vectors))


class Specimen:
    """A = sum_r v_r x ... x v_r, so that C = sum_r X v_r x ... x X v_r is known without a dense tensor."""

    def __init__(self, case: Case) -> None:
        self.case, self._rng = case, np.random.default_rng(0)
        self._vectors = self._rng.standard_normal((_TERMS, case.n))
        self.X = self._rng.standard_normal((case.n, case.n)) / np.sqrt(case.n)

    @functools.cached_property
    def A(self) -> Any:
        entries = functools.partial(_entries, self._vectors)
        return from_function(entries, self.case.order, self.case.n, self.case.block_size)

    def error(self, C: Any) -> float:
        """Of the norm, which every entry affects, and of a sample of entries. Raises if it is not rounding."""
        images, order = self._vectors @ self.X.T, self.case.order
        index = tuple(self._rng.integers(self.case.n, size=(order, 1000)))
        expected, norm = _entries(images, *index), np.sqrt(((images @ images.T) ** order).sum())
        found = np.linalg.norm(C.reshape(-1)) if isinstance(C, np.ndarray) else C.norm()
        error = float(np.max([np.abs(C[index] - expected).max() / np.abs(expected).max(), abs(found / norm - 1)]))
        if not error <= _TOLERANCE:
            raise RuntimeError(f"the result for {self.case} is wrong, with a relative error of {error:.2g}")
        return error

    def dense_seconds(self, repeats: int) -> float:
        """The median of the faster chain on one core."""
        shape = (self.case.n,) * self.case.order
        _require(2 * 8 * math.prod(shape), "dense")
        spare, array, medians = np.ones(math.prod(shape)), np.empty(shape), []
        for chain in CHAINS:
            times = []
            for _ in range(repeats):
                self.A._expand(array)
                with one_blas_thread():
                    seconds, C = timed(functools.partial(chain, array, self.X, (spare, array.reshape(-1))))
                times.append(seconds)
            self.error(C)
            medians.append(statistics.median(times))
        return min(medians)


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def _require(size: int, what: str) -> None:
    if size > 0.9 * (free := free_memory()):
        raise TooLargeError(f"{what} needs {format_bytes(size)}, but {format_bytes(free)} is free")


def plan_for(case: Case, method: str, scheduler: Any, workers: int, memory_limit: int | None = None) -> Plan:
    sizes = (case.order, case.n, case.n, case.block_size, case.block_size)
    return plan(*sizes, method=method, scheduler=scheduler, workers=workers, memory_limit=memory_limit, on_disk=False)


def measure(experiment: str, specimen: Specimen, method: str, scheduler: Any, workers: int, repeats: int) -> Row:
    """`scheduler` is "threads" or a Client, whose workers then hold A and C."""
    case, remote = specimen.case, not isinstance(scheduler, str)
    setting = ("processes" if remote else scheduler, workers)
    try:
        planned = plan_for(case, method, scheduler, workers)
        stored = cost.storage(case.order, case.n, planned.block_size)
        _require(8 * stored * (2 + remote * (workers + 2)) + planned.peak_memory, "it")
        if planned.seconds > _LONGEST_SECONDS:
            raise TooLargeError(f"the model expects {format_seconds(planned.seconds)} a run")
        A = specimen.A.lazy().persist(scheduler=scheduler, progress=False) if remote else specimen.A

        def run() -> Any:
            C = sttsm(A, specimen.X, method=method, scheduler=scheduler, workers=workers, progress=False)
            return C.persist() if remote else C

        times, errors = [], []
        for _ in range(repeats + 1):  # the first run fills caches and is not counted
            seconds, C = timed(run)
            times.append(seconds)
            errors.append(specimen.error(C.compute(progress=False) if remote else C))
            del C
    except TooLargeError as error:
        return Row(experiment, "skipped", case.order, case.n, case.block_size, method, *setting, note=str(error))
    return Row(
        *(experiment, "measured", case.order, case.n, planned.block_size, planned.method, *setting),
        seconds=statistics.median(times[1:]),
        min_seconds=min(times[1:]),
        max_seconds=max(times[1:]),
        storage_saving=cost.dense_storage(case.order, case.n) / stored,
        flops=planned.flops,
        relative_error=max(errors),
    )
