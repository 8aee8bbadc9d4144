"""Answers that owe nothing to blocktensor."""

import itertools
import subprocess
import sys
import textwrap
import time
import tracemalloc
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
METHODS = ("panels", "packed", "onepass")


def normal(shape, dtype="float64", seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values).astype(dtype)


def sorted_twin(array, groups=None):
    """Each entry replaced by the one whose index is sorted within each group."""
    index = np.indices(array.shape)
    for group in groups or (range(array.ndim),):
        index[list(group)] = np.sort(index[list(group)], axis=0)
    return array[tuple(index)]


def symmetric(order, n, dtype="float64", seed=0):
    return sorted_twin(normal((n,) * order, dtype, seed))


def times(array, matrices):
    """`matrices` is one for every mode, or a dict by mode."""
    matrices = matrices if isinstance(matrices, dict) else dict.fromkeys(range(array.ndim), matrices)
    for mode, matrix in matrices.items():
        array = np.moveaxis(np.tensordot(matrix, array, axes=(1, mode)), 0, mode)
    return array


def unique_indices(order, n, layout="lex"):
    indices = list(itertools.combinations_with_replacement(range(n), order))
    return indices if layout == "lex" else sorted(indices, key=lambda index: index[::-1])


def assert_close(actual, expected, rtol=None):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    rtol = rtol or 2000 * np.finfo(actual.dtype).eps
    assert np.abs(actual - expected).max() <= rtol * np.abs(expected).max()


def same_bits(first, second):
    return first.block_size == second.block_size and first.to_packed().tobytes() == second.to_packed().tobytes()


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return result


def script(folder, source, name="script.py"):
    (folder / name).write_text(textwrap.dedent(source))
    return [sys.executable, str(folder / name)]


def run_script(folder, source, **options):
    return subprocess.run(script(folder, source), cwd=folder, capture_output=True, text=True, timeout=120, **options)


def with_peak(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
