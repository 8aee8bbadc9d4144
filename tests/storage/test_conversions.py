"""Between dense arrays and blocks, and between block sizes."""

import itertools
import tracemalloc

import numpy as np
import pytest
from helpers import normal, sorted_twin, symmetric
from hypothesis import given
from hypothesis import strategies as st
from strategies import DTYPES, arrays

import blocktensor as bt
from blocktensor._storage import dense, dense_compiled
from blocktensor._storage.blocks import Blocks, ranks_of, spans_of
from blocktensor._storage.boxes import reblock_from
from blocktensor._tensors import converting


def rearranged(array, how, rng):
    """The same entries, laid out otherwise in memory."""
    if how == "permuted":
        axes = rng.permutation(array.ndim)
        return array.transpose(axes).copy().transpose(np.argsort(axes))
    if how == "gaps":
        return np.repeat(array, 2, axis=-1)[..., ::2]
    if how == "reversed":
        return np.flip(np.flip(array).copy())
    if how == "swapped":
        return array.astype(array.dtype.newbyteorder())
    if how == "unaligned":
        return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)
    return array


@given(
    arrays(),
    st.integers(1, 9),
    st.sampled_from(["plain", "permuted", "gaps", "reversed", "swapped", "unaligned"]),
    st.sampled_from([8, 100, 512]),
    st.integers(1, 4),
)
def test_there_and_back(either_kernel, monkeypatch, case, block_size, how, slab_bytes, workers):
    monkeypatch.setattr(dense_compiled, "LEAST_SLAB_BYTES", slab_bytes)
    monkeypatch.setattr(converting, "LEAST_PART_BYTES", 16)
    (array, groups), rng = case, np.random.default_rng(block_size)
    A = bt.from_dense(rearranged(array, how, rng), block_size, symmetry=groups, rtol=0, workers=workers)
    out = rearranged(np.full_like(array, np.nan), "plain" if how == "unaligned" else how, rng)
    converting.expand(A._layout, A._data, out, converting.RunOptions(workers=workers))
    assert np.array_equal(out, array)
    assert np.array_equal(A.to_dense(), array)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("groups", [((0, 1, 2, 3),), ((0, 2), (1, 3))])
@pytest.mark.parametrize("slab_bytes", [8, 64])
def test_the_compiled_check_sees_every_entry(monkeypatch, dtype, groups, slab_bytes):
    if bt.kernel() == "numpy":
        pytest.skip("needs the C kernel")
    monkeypatch.setattr(dense_compiled, "LEAST_SLAB_BYTES", slab_bytes)
    array = sorted_twin(normal((5,) * 4, dtype), groups)
    A = bt.from_dense(array, 2, symmetry=groups)
    check = dense_compiled.Slabs.of(A._layout, A._data, array)
    assert all(check.agree(0, part, 2) for part in range(2))
    errors = itertools.cycle([0.1, -0.1, np.nan, np.inf, *[0.1j] * (array.dtype.kind == "c")])
    for index, error in zip(np.ndindex(array.shape), errors, strict=False):
        kept, array[index] = array[index], array[index] + error
        assert not all(check.agree(0.01, part, 2) for part in range(2))
        array[index] = kept


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_tolerance_is_the_same_for_every_kernel(either_kernel, dtype):
    array = symmetric(3, 12, dtype)
    step = 1e-3 * np.abs(array).max() * ((1 + 1j) / 2**0.5 if array.dtype.kind == "c" else 1)
    array[7, 3, 5] += step
    assert bt.from_dense(array, rtol=1.01e-3)[7, 3, 5] == array[3, 5, 7]
    with pytest.raises(ValueError, match=r"entry \(7, 3, 5\)"):
        bt.from_dense(array, rtol=0.99e-3)


@pytest.mark.parametrize("index", [(1, 2, 3), (3, 2, 1), (4, 4, 4)])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_no_tolerance_lets_in_what_is_not_finite(either_kernel, index, value):
    array = symmetric(3, 12, "float32")
    array[index] = value
    with pytest.raises(ValueError, match="not finite"):
        bt.from_dense(array, rtol=1e300)


def test_rounding_errors_do_not_need_the_slow_check(monkeypatch):
    if bt.kernel() == "numpy":
        pytest.skip("needs the C kernel")
    monkeypatch.delattr(dense, "worst_asymmetry")
    array = symmetric(4, 11) + 1e-14 * normal((11,) * 4)
    assert np.array_equal(bt.from_dense(array.T).to_dense(), sorted_twin(array.T))


def test_a_memory_map_is_not_held(either_kernel, tmp_path):
    np.save(tmp_path / "a.npy", bt.random(4, 40, seed=0).to_dense())
    array = np.load(tmp_path / "a.npy", mmap_mode="r")
    tracemalloc.start()
    A = bt.from_dense(array, scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes + array.nbytes / 4
    assert (A - bt.random(4, 40, seed=0)).norm() == 0


@given(arrays(), st.integers(1, 9), st.integers(1, 9), st.integers(0, 9))
def test_some_blocks_from_the_pieces_that_overlap_them(either_kernel, case, old, new, seed):
    (array, groups), rng = case, np.random.default_rng(seed)
    A, B = (bt.from_dense(array, size, symmetry=groups) for size in (old, new))
    source, target = A._layout, B._layout
    spans = spans_of(rng.integers(target.n_blocks, size=3))
    entries = np.indices(array.shape).reshape(array.ndim, -1).T
    entries = entries[(source.sort(entries) == entries).all(axis=1)]
    inside = np.isin(target.rank(entries // target.block_size), ranks_of(spans))
    needed = np.unique(source.rank(entries[inside] // source.block_size))
    pieces = [Blocks.empty(source, spans_of(own), A.dtype) for own in (needed[::2], needed[1::2]) if len(own)]
    for piece in pieces:
        piece.copy_from(A._blocks)
    out = Blocks.empty(target, spans, A.dtype)
    reblock_from(Blocks.join(pieces), out)
    assert np.array_equal(out.buffers[0], np.concatenate(list(B._blocks.runs(spans))))
    if len(pieces) > 1:
        with pytest.raises(KeyError):
            reblock_from(pieces[0], out)
