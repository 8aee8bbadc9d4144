"""Outer products, contractions, traces, diagonals, subtensors and forms, against einsum and closed forms."""

import functools
import itertools
import math
import re
import tracemalloc

import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin, symmetric
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocksched.run.resources import Worker
from blocktensor._algebra import operations
from blocktensor._graph import costs

DTYPES = st.sampled_from(["float64", "float32", "complex128"])
KINDS = st.sampled_from(["memory", "tasks", "lazy"])
A = bt.random(3, 6, 2, seed=0)
PAIRS = bt.from_dense(np.ones((2, 2, 3, 3)), symmetry=((0, 1), (2, 3)))


@st.composite
def tensors(draw, least=1, cube=False):
    """A tensor with any mode groups, and its dense array."""
    order = draw(st.integers(least, 4))
    labels = draw(st.lists(st.sampled_from([0, 0, 0, 1, 2]), min_size=order, max_size=order))
    lengths = draw(st.lists(st.integers(1, (40, 20, 9, 7)[order - 1]), min_size=3, max_size=3))
    groups = [[mode for mode in range(order) if labels[mode] == label] for label in set(labels)]
    dense = sorted_twin(normal([lengths[0 if cube else label] for label in labels], draw(DTYPES)), groups)
    return bt.from_dense(dense, draw(st.integers(2, 6)), symmetry=groups), dense


@pytest.fixture(autouse=True)
def many_tasks(monkeypatch):
    """So that each task of a small tensor gets only some blocks, as those of a large one do."""
    monkeypatch.setattr(costs, "LEAST_TASK_SECONDS", 1e-7)


def run(kind, call, *operands):
    """In the calling thread, as tasks on tensors in memory, or lazily."""
    if kind == "lazy":
        return call(*operands[:-1], operands[-1].lazy()).compute(scheduler="sync")
    return call(*operands, **({"scheduler": "sync"} if kind == "tasks" else {}))


def check(found, expected, scale=None):
    assert np.shape(found) == np.shape(expected) and found.dtype == expected.dtype
    assert np.abs(np.asarray(found) - expected).max() <= 500 * np.finfo(found.dtype).eps * (scale or 1)
    if isinstance(found, bt.BlockTensor):
        assert np.array_equal(found.to_dense(), sorted_twin(found.to_dense(), found.symmetry))


@given(st.integers(1, 3), st.integers(1, 2), st.integers(1, 9), DTYPES, KINDS)
def test_outer_averages_over_permutations(first, second, n, dtype, kind):
    left, right = symmetric(first, n, dtype), symmetric(second, n, "float32", seed=1)
    product, order = np.multiply.outer(left, right), first + second
    expected = sum(map(product.transpose, itertools.permutations(range(order)))) / math.factorial(order)
    check(run(kind, bt.outer, bt.from_dense(left, 2), bt.from_dense(right, 5)), expected)


@pytest.mark.parametrize(("first", "second", "n"), [(7, 6, 2), (2, 2, 30)])
def test_outer_multiplies_the_forms(first, second, n):
    left, right, x = bt.random(first, n, seed=1), bt.random(second, n, seed=2), normal(n)
    assert bt.ttsv(bt.outer(left.lazy(), right).compute(), x) == pytest.approx(bt.ttsv(left, x) * bt.ttsv(right, x))


def test_isserlis_gives_the_moments_of_a_gaussian():
    root = normal((5, 5))
    S, w = root @ root.T, normal(5)
    fourth = 3 * bt.outer(S, S)
    assert_close(fourth, sum(np.einsum(f"{pairs}->ijkl", S, S) for pairs in ("ij,kl", "ik,jl", "il,jk")))
    assert bt.ttsv(5 * bt.outer(fourth, S), w) == pytest.approx(15 * (w @ S @ w) ** 3)
    assert bt.contract(fourth, np.linalg.inv(S)).trace() == pytest.approx(7 * np.trace(S))


@given(tensors(), st.data(), KINDS)
def test_contract_any_modes(pair, data, kind):
    tensor, dense = pair
    modes = data.draw(st.lists(st.integers(0, dense.ndim - 1), min_size=1, unique=True))
    shape = [dense.shape[mode] for mode in modes]
    groups = [[k for k, own in enumerate(shape) if own == n] for n in set(shape)]
    other = sorted_twin(normal(shape, "float32", seed=1), groups)
    B = bt.from_dense(other, data.draw(st.integers(1, 7)), symmetry=groups)
    found = run(kind, lambda *both, **options: bt.contract(*both, modes=modes, **options), tensor, B)
    check(found, np.tensordot(dense, other, (modes, range(len(modes))))[()], other.size**0.5)


def test_contract_takes_the_last_modes():
    assert_close(bt.contract(PAIRS, np.eye(3)), np.full((2, 2), 3.0))


def test_a_small_result_is_summed_in_shares(monkeypatch):
    monkeypatch.setattr(operations, "_TASK_READS", 30_000)
    large, B = bt.random(4, 24, 4, seed=1, lazy=True), bt.random(3, 24, seed=2)
    C = bt.contract(large, B)
    assert_close(C.compute(scheduler="sync"), np.einsum("ijkl,jkl", large.to_dense(), B.to_dense()))
    assert len(C.to_networkx()) > 3 * C.n_blocks


def test_a_trace_in_shares_has_the_same_bits_with_and_without_tasks(monkeypatch):
    monkeypatch.setattr(operations, "_TASK_READS", 2000)
    T = bt.random(3, 30, 4, seed=1)
    assert T.trace() == T.trace(scheduler="sync")
    assert_close(T.trace(), np.trace(T.to_dense()))


@given(tensors(least=2, cube=True), st.data(), KINDS)
def test_trace(pair, data, kind):
    tensor, dense = pair
    axes = data.draw(st.permutations(range(dense.ndim)))[:2]
    check(run(kind, lambda T, **options: T.trace(*axes, **options), tensor), np.trace(dense, 0, *axes))


@given(tensors(), st.data(), KINDS)
def test_diagonal_of_any_pattern(pair, data, kind):
    tensor, dense = pair
    lengths = sorted(set(dense.shape))
    pattern = "".join(data.draw(st.sampled_from(["ji", "lk", "nm"][lengths.index(n)])) for n in dense.shape)
    found = run(kind, lambda T, **options: T.diagonal(pattern, **options), tensor)
    assert np.array_equal(found, np.einsum(f"{pattern}->{''.join(dict.fromkeys(pattern))}", dense))
    assert type(found) is np.ndarray


def test_diagonals_of_large_blocks():
    dense = symmetric(4, 25)
    T = bt.from_dense(dense, 12)
    assert np.array_equal(T.diagonal(), np.einsum("iiii->i", dense))
    assert np.array_equal(T.diagonal("jiij"), np.einsum("jiij->ji", dense))
    assert np.array_equal(T.lazy().diagonal("ijik").compute(), np.einsum("ijik->ijk", dense))


@given(tensors(), st.data(), st.booleans(), KINDS)
def test_take(pair, data, ordered, kind):
    tensor, dense = pair
    n = min(dense.shape)
    indices = data.draw(st.lists(st.integers(0 if ordered else -n, n - 1), min_size=1, max_size=12))
    indices = sorted(indices) if ordered else indices
    found = run(kind, lambda T, **options: T.take(indices, **options), tensor)
    assert np.array_equal(found.to_dense(), dense[np.ix_(*[indices] * dense.ndim)])
    assert (found.symmetry, found.dtype) == (tensor.symmetry, tensor.dtype)


def test_take_a_mask_or_a_slice():
    assert A.take(np.arange(6) % 2 == 1) == A.take(np.s_[1::2]) == A.take(range(1, 6, 2)) == A[1::2, 1::2, 1::2]


@given(tensors(cube=True), st.data(), DTYPES, KINDS)
def test_evaluate(pair, data, dtype, kind):
    tensor, dense = pair
    keep, points = data.draw(st.integers(0, dense.ndim)), normal((3, len(dense)), dtype, seed=1)
    expected = np.stack([dense] * 3).astype(np.result_type(dense, points))
    for _ in range(keep, dense.ndim):
        expected = np.einsum("s...i,si->s...", expected, points)
    check(run(kind, lambda T, **options: bt.evaluate(T, points, keep, **options), tensor), expected, dense.size**0.5)


def test_evaluate_many_points_in_little_memory():
    T, points = bt.random(4, 12, 8, seed=0), normal((1500, 12))
    gradients = bt.evaluate(T, points, keep=1, memory_limit="600kB")
    assert_close(gradients[::250], np.array([bt.ttsv(T, x, keep=1) for x in points[::250]]))
    assert_close(bt.evaluate(T, points), (gradients * points).sum(axis=1))
    assert bt.evaluate(PAIRS, np.ones((1, 3)), keep=2).tolist() == [[[9, 9], [9, 9]]]


def test_later_changes_to_the_arguments_are_not_seen():
    points, indices, vector = normal((2, 6)), np.array([0, 3]), normal(6)

    def results(T):
        return [bt.evaluate(T, points), T.take(indices), bt.outer(T, vector), T[indices, indices, indices]]

    expected, lazy = results(A), results(A.lazy())
    points[:], indices[:], vector[:] = 0, 0, 0
    for found, right in zip(lazy, expected, strict=True):
        assert_close(found.compute(), right)


def every_operation(T, **options):
    B, points = bt.random(2, len(T), 5, seed=3), normal((4, len(T)))
    return [
        bt.outer(T, points[0], **options),
        bt.contract(T, B, **options),
        bt.evaluate(T, points, 1, **options),
        T.trace(**options),
        T.diagonal("iji", **options),
        T.take([9, 0, 4, 4], **options),
        T.take([1, 5, 6, 10], **options),
        T.map(np.exp, **options),
        T.reblock(5, **options),
        T.sum(**options),
        T.max(**options),
        T.norm(**options),
    ]


@pytest.mark.parametrize("source", ["memory", "persisted product", "disk"])
@pytest.mark.slow
def test_on_a_cluster(client, source, tmp_path):
    T = other = bt.random(3, 11, 4, seed=1)
    if source == "disk":
        T.save(tmp_path / "T.zarr")
        other = bt.load(tmp_path / "T.zarr", lazy=True)
    elif source != "memory":
        other = bt.sttsm(T.lazy(), np.eye(11)).persist(scheduler=client)
    for found, expected in zip(every_operation(other, scheduler=client), every_operation(T), strict=True):
        assert_close(found if source == "memory" else found.compute(), expected)


def test_nothing_goes_dense():
    T, ones = bt.from_function(lambda *index: 1.0, 12, 4, 2), np.ones(4)
    tracemalloc.start()
    try:
        assert T.trace().max() == bt.contract(T, ones).min() == 4
        assert bt.evaluate(T, [ones], keep=1).tolist() == [[4.0**11] * 4]
        assert T.diagonal().tolist() == ones.tolist() and T.take([3, 0]).sum() == 2**12
        assert tracemalloc.get_traced_memory()[1] < T.size  # an eighth of the dense array
    finally:
        tracemalloc.stop()


MISTAKES = {
    "one dimension": lambda T: bt.outer(T, np.ones(5)),
    "B has symmetry": lambda T: bt.outer(T, PAIRS),
    "terms in each entry": lambda T: bt.outer(*[bt.random(12, 2, lazy=True)] * 2),
    r"try contract\(B, A\)": lambda T: bt.contract(np.ones(6), T),
    r"B has shape \(5, 5\)": lambda T: bt.contract(T, np.eye(5)),
    "2 different modes": lambda T: bt.contract(T, np.eye(6), modes=[1, -2]),
    "order 2 or more": lambda T: bt.random(1, 3).trace(),
    "modes 1 and 2 of shape": lambda T: PAIRS.trace(1, 2),
    "axis2 must": lambda T: T.trace(0, 3),
    "a letter for each of the 3": lambda T: T.diagonal("iijj"),
    "unequal lengths": lambda T: PAIRS.diagonal(),
    "selects nothing": lambda T: T.take([]),
    "list of indices": lambda T: T.take(2),
    "mask of length 2": lambda T: T.take([True, False]),
    "out of range": lambda T: T.take([6]),
    "must be an integer": lambda T: T.take([0.5]),
    r"points\.T": lambda T: bt.evaluate(T, np.ones((6, 2))),
    "use ttsv": lambda T: bt.evaluate(T, np.ones(6)),
    r"points\[0, 0\] is nan": lambda T: bt.evaluate(T, np.full((1, 6), np.nan)),
    "keep must": lambda T: bt.evaluate(T, np.ones((1, 6)), 4),
    "different lengths": lambda T: bt.evaluate(PAIRS, np.ones((1, 3))),
    "raise memory_limit": lambda T: bt.evaluate(T, np.ones((1, 6)), memory_limit=100),
    "unknown scheduler": lambda T: T.trace(scheduler="thread"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named_before_any_work(message):
    for T in (A, A.lazy()):
        with bt.trace() as trace, pytest.raises((ValueError, IndexError), match=message):
            MISTAKES[message](T)
        assert not trace.records


@pytest.mark.parametrize("call", [bt.outer, bt.contract, lambda T, _: bt.evaluate(T, np.full((1, 6), 1e99))])
def test_overflow_is_an_error(call):
    with pytest.raises(ValueError, match="overflows"):
        call(A * 1e200, A * 1e200)


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.slow
def test_large_points_and_arrays_travel_apart_from_the_tasks(client):
    matrix = bt.random(2, 1200, seed=0)
    dense, points = matrix.to_dense(), normal((1100, 1200))
    values = bt.evaluate(matrix.lazy(), points, scheduler=client)
    assert_close(values.compute(), ((points @ dense) * points).sum(axis=1))
    assert (matrix.lazy() == dense).compute(scheduler=client)
    dense[-1, 0] += 1
    assert not (matrix.lazy() == dense).compute(scheduler=client)


def test_numpy_reduces_a_lazy_comparison():
    assert np.all(A.lazy() == A)
    assert not np.any(A.lazy() != A)


@pytest.mark.parametrize("key", [np.arange(6) > 2, (None, 0), [0, 1]])
def test_an_index_that_is_not_served_names_a_remedy(key):
    with pytest.raises(IndexError, match=r"take\(\)"):
        A[key]


# Costs that follow the job


@given(tensors(), st.data(), KINDS)
def test_take_any_slice(pair, data, kind):
    tensor, dense = pair
    start = data.draw(st.integers(0, min(dense.shape) - 1))
    part = slice(start, None, data.draw(st.sampled_from([1, 2, 5, 10**30, -1, -3])))
    assert np.array_equal(run(kind, lambda T, **options: T.take(part, **options), tensor), dense[(part,) * dense.ndim])


@given(tensors(), st.integers(1, 12), KINDS)
def test_reblock_to_any_size(pair, block_size, kind):
    tensor, dense = pair
    assert np.array_equal(run(kind, lambda T, **options: T.reblock(block_size, **options), tensor), dense)


@pytest.fixture
def tracing():
    """For a test that starts tracemalloc."""
    yield
    tracemalloc.stop()


def test_a_slice_or_new_blocks_of_a_long_vector_list_no_indices(tracing):
    vector = bt.from_function(lambda i: i / 2, 1, 10**9, 10**5, lazy=True)
    tracemalloc.start()
    assert vector.take(np.s_[:: -(10**8)]).compute()[1] == (9 * 10**8 - 1) / 2
    assert vector.take(np.s_[1:]).shape == (10**9 - 1,)
    assert vector.reblock(70_000).n_blocks == 14_286
    assert tracemalloc.get_traced_memory()[1] < 20e6


def test_evaluate_at_high_order():
    y, x = np.array([0.5, 1.5]), np.array([1.0, 0.25])
    (found,) = bt.evaluate(bt.from_factors([1], y[:, None], 28), [x], keep=14)
    assert_close(found, (y @ x) ** 14 * functools.reduce(np.multiply.outer, [y] * 14))


def test_an_empty_selection_on_a_cluster(client):
    none = np.zeros(0, int)
    assert A.lazy()[3:3].compute(scheduler=client).shape == (0, 6, 6)
    assert A.lazy()[none, none, none].compute(scheduler=client).shape == (0,)


# Memory

LARGE = bt.random(3, 192, 32, seed=0, lazy=True)  # 15 MB
STEPS = {
    "contract a vector": lambda T: bt.contract(T, np.ones(192)),
    "contract all modes": lambda T: bt.contract(T, T),
    "take": lambda T: T.take(np.s_[::5]),
    "reblock": lambda T: T.reblock(40),
    "evaluate": lambda T: bt.evaluate(T, np.ones((40, 192)), keep=1),
    "a chain": lambda T: abs(2 * T - T.map(np.square)),
    "inner of chains": lambda T: (T + T).inner(T / 3),
    "index": lambda T: T[5, ::9, ::9],
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.slow
def test_the_least_memory_limit_is_named_and_kept(tracing, step):
    result = STEPS[step](LARGE)
    with pytest.raises(bt.TooLargeError, match="raise memory_limit") as refusal:
        result.compute(memory_limit=1000, workers=4)
    least = int(re.search(r"\(([\d,]+) bytes", str(refusal.value))[1].replace(",", ""))
    expected = result.compute()
    tracemalloc.start()
    found = result.compute(memory_limit=least, workers=4)
    assert tracemalloc.get_traced_memory()[1] - found.nbytes <= least < LARGE.nbytes
    assert_close(found, expected)


def test_a_long_chain_with_shared_terms():
    T, dense = A.lazy(), A.to_dense()
    for _ in range(40):
        T, dense = (T + T.map(np.sin)) / 1.5, (dense + np.sin(dense)) / 1.5
    assert_close(T.compute(), dense)
    assert T.inner(T).compute() == pytest.approx(np.sum(dense**2))


def test_a_sum_of_products_is_added_one_at_a_time():
    graph = sum(bt.sttsm(A.lazy(), k * np.eye(6)) for k in range(1, 5)).to_networkx()
    last = [key for key in graph if not graph.out_degree(key)]
    assert {len({source[0] for source in graph.predecessors(key)}) for key in last} == {2}


def _on_small_workers(monkeypatch, room):
    monkeypatch.setattr(Worker, "room", property(lambda worker: room))


@pytest.mark.slow
def test_each_worker_keeps_to_its_room(client, monkeypatch):
    step = "contract a vector"
    kept, room = LARGE.persist(scheduler=client), 11_500_000
    with bt.trace() as roomy:
        expected = STEPS[step](kept).compute(scheduler=client)
    _on_small_workers(monkeypatch, room)
    with bt.trace() as tight:
        assert_close(STEPS[step](kept).compute(scheduler=client), expected)
    assert kept.nbytes / 2 < tight._runs[-1].planned_memory <= room < roomy._runs[-1].planned_memory


def test_a_result_that_does_not_fit_the_workers_is_refused(client, monkeypatch):
    kept = LARGE.persist(scheduler=client)
    _on_small_workers(monkeypatch, 12_000_000)
    with bt.trace() as trace, pytest.raises(bt.TooLargeError, match="more or larger workers"):
        (kept + kept).persist()
    assert not trace.records
