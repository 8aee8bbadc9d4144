"""The general contraction against NumPy's, and the gradient of sttsm against finite differences."""

import re
import tracemalloc

import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocksched.run.resources import Worker
from blocktensor._algebra import operations, tensordot

DTYPES = st.sampled_from(["float64", "float64", "float32", "complex128", "complex64"])


def tensor_of_shape(draw, shape, seed):
    """Modes of one length are usually, but not always, in one group."""
    labels = [(n, draw(st.sampled_from([0, 0, 0, 1]))) for n in shape]
    groups = [[mode for mode, own in enumerate(labels) if own == label] for label in set(labels)]
    dense = sorted_twin(normal(shape, draw(DTYPES), seed=seed), groups)
    return bt.from_dense(dense, draw(st.integers(1, 7)), symmetry=groups), dense


@st.composite
def problems(draw):
    lengths = st.sampled_from([7, 7, 7, 5, 1])
    summed = draw(st.lists(lengths, max_size=3))
    operands, axes = [], []
    for seed in (1, 2):
        shape = summed + draw(st.lists(lengths, min_size=0 if summed else 1, max_size=2))
        modes = draw(st.permutations(range(len(shape))))
        operands.append(tensor_of_shape(draw, [shape[k] for k in modes], seed))
        axes.append([modes.index(k) for k in range(len(summed))])
    return *operands, axes


@pytest.fixture(params=["compiled", "numpy"])
def small_tiles(request, monkeypatch):
    """So that a small tensor has several blocks, tiles, panels and tasks, as a large one does."""
    if request.param == "numpy":
        monkeypatch.setenv("BLOCKTENSOR_KERNEL", "numpy")
    monkeypatch.setattr("blocktensor._functions.algebra._workable_block_size", lambda T: max(2, T.block_size))
    monkeypatch.setattr(tensordot, "_MOST_BLOCKS", 3)
    monkeypatch.setattr(operations, "_TASK_READS", 20_000)


def test_any_modes_groups_and_block_sizes(small_tiles):
    @given(problems(), st.booleans())
    def agrees_with_numpy(problem, lazy):
        (A, a), (B, b), axes = problem
        found = bt.tensordot(A, B.lazy(), axes).compute(scheduler="sync") if lazy else bt.tensordot(A, B, axes)
        expected = np.tensordot(a.astype(complex), b, axes)
        assert np.shape(found) == expected.shape and found.dtype == np.result_type(a, b)
        assert np.abs(np.asarray(found) - expected).max() <= 500 * np.finfo(found.dtype).eps
        if expected.ndim:
            assert np.array_equal(found.to_dense(), sorted_twin(found.to_dense(), found.symmetry))

    agrees_with_numpy()


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_traces_and_thin_contractions(small_tiles, dtype):
    A, B = bt.random(4, 11, 5, seed=0, dtype=dtype), bt.random(2, 11, 3, seed=1, dtype="float32")
    dense = A.to_dense().astype(complex)
    assert np.allclose(A.trace(), np.trace(dense), atol=1e-5)
    for other in (B, B * (1 + 2j)):
        assert np.allclose(bt.tensordot(other, A), np.tensordot(other.to_dense(), dense), atol=1e-5)


@pytest.mark.parametrize(
    ("axes", "symmetry"),
    [(0, ((0, 1, 2, 3), (4, 5, 6))), (1, ((0, 1, 2), (3, 4))), (np.int64(3), ((0,),)), ((0, -1), ((0, 1, 2), (3, 4)))],
)
def test_axes_mean_what_they_do_in_numpy(axes, symmetry):
    A, B = bt.random(4, 5, seed=0), bt.random(3, 5, seed=1)
    C, expected = bt.tensordot(A, B, axes), np.tensordot(A, B, axes)
    assert type(expected) is np.ndarray and C.symmetry == symmetry
    assert_close(C, expected)


def test_an_array_need_not_be_symmetric():
    A = bt.random(3, 2, seed=0)
    nearly_symmetric = np.array([[1e14, 1], [2, 1]])
    for X in (normal((2, 5)), nearly_symmetric, [[1, 2], [2, 3]]):
        assert np.allclose(bt.tensordot(A, X, 1), np.tensordot(A.to_dense(), X, 1), rtol=1e-12)
    assert bt.tensordot(np.eye(3), np.eye(3), 0).symmetry == ((0, 1), (2, 3))


def test_tasks_round_as_one_call_does():
    A, B = bt.random(4, 48, 16, seed=0), bt.random(4, 48, 16, seed=1)
    assert bt.tensordot(A, B, 3) == bt.tensordot(A.lazy(), B, 3).compute()


MISTAKES = {
    r"mode 2 of A, whose shape is \(4, 4, 4\), cannot be summed with mode 0 of B": (np.ones(5), 1),
    "axes must be a whole number from 0 to 1": (np.ones(4), 2),
    "as many modes of A as of B": (np.eye(4), ([0, 1], [0])),
    "a mode of B twice": (np.eye(4), ([0, 1], [0, -2])),
    "each of the axes of A must be a whole number from -3 to 2": (np.eye(4), (3, 0)),
    "axes must be a number, or": (np.eye(4), (0, 1, 2)),
    "would have order 33": (bt.random(30, 1), 0),
    "NaN and infinity": (np.full((4, 3), np.nan), 1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(ValueError, match=message):
        bt.tensordot(bt.random(3, 4, lazy=True), *MISTAKES[message])


def test_a_result_that_cannot_be_held_is_refused_before_any_work():
    A = bt.random(3, 200, seed=0)
    with bt.trace() as trace, pytest.raises(bt.TooLargeError, match=r"order 6 .* would need"):
        bt.tensordot(A, A, 0)
    assert not trace.records
    with pytest.raises(ValueError, match="overflows"):
        bt.tensordot(A.take([0, 1]) * 1e200, A.take([0, 1]) * 1e200)


@pytest.mark.parametrize(("order", "n", "axes", "dtype"), [(3, 96, 2, "float64"), (3, 48, 1, "complex64")])
def test_the_least_memory_limit_is_named_and_kept(order, n, axes, dtype):
    A, B = (bt.random(order, n, n // 2, seed=0, dtype=own, lazy=True) for own in (float, dtype))
    C = bt.tensordot(A, B, axes)
    with pytest.raises(bt.TooLargeError, match="raise memory_limit") as refusal:
        C.compute(memory_limit=1000)
    least = int(re.search(r"\(([\d,]+) bytes", str(refusal.value))[1].replace(",", ""))
    expected = bt.tensordot(A.compute(), B.compute(), axes)
    tracemalloc.start()
    try:
        found = C.compute(memory_limit=least)
        assert tracemalloc.get_traced_memory()[1] - found.nbytes <= least
    finally:
        tracemalloc.stop()
    assert_close(found, expected)


@pytest.mark.slow
def test_on_a_cluster_no_task_reads_an_operand_whole(client):
    A = bt.random(3, 192, 32, seed=0)
    kept = A.lazy().persist(scheduler=client)
    C = bt.tensordot(kept, kept)
    assert_close(C.compute(), bt.tensordot(A, A))
    recipe = C._recipe
    for share in recipe.contraction.in_shares(recipe.shares):
        for part in recipe.parts:
            needs = share.needs(share.tile_of(part))
            assert all(sum(stop - start for start, stop in spans) < A.n_blocks / 2 for spans in needs)


def test_a_result_that_does_not_fit_the_workers_is_refused(client, monkeypatch):
    A = bt.random(3, 40, 20, seed=0, lazy=True)
    monkeypatch.setattr(Worker, "room", property(lambda worker: 5_000_000))
    with bt.trace() as trace, pytest.raises(bt.TooLargeError, match="more or larger workers"):
        bt.tensordot(A, A, 1).compute(scheduler=client)
    assert not trace.records


def test_tiles_are_saved_and_used_again(small_tiles, tmp_path):
    A = bt.random(3, 9, 2, seed=0)
    C, expected = bt.tensordot(A.lazy(), A, 1), np.tensordot(A, A, 1)
    C.save(tmp_path / "C.zarr")
    assert_close(bt.load(tmp_path / "C.zarr"), expected)
    assert (2 * C).sum().compute() == pytest.approx(2 * expected.sum())


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_gradient_of_sttsm_agrees_with_finite_differences(order):
    A, G, X = bt.random(order, 5, seed=0), bt.random(order, 3, seed=1), normal((3, 5))
    others = range(1, order)
    gradient = order * bt.tensordot(G, bt.sttsm_but_one(A, X), (others, others))
    step, differences = 1e-6, np.empty(X.shape)
    for entry in np.ndindex(X.shape):
        change = np.zeros(X.shape)
        change[entry] = step
        differences[entry] = (G.inner(bt.sttsm(A, X + change)) - G.inner(bt.sttsm(A, X - change))) / (2 * step)
    assert np.allclose(gradient, differences, rtol=1e-6, atol=1e-6)
