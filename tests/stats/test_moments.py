import itertools
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import assert_close, normal, same_bits, sorted_twin
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocksched.run.resources import Resources, Worker
from blocktensor._graph import costs
from blocktensor._graph.build import Build
from blocktensor._options import RunOptions
from blocktensor._running import running
from blocktensor._stats import cutting, dask_samples, means, patches
from blocktensor._stats.sources import Samples
from blocktensor._stats.statistic import Statistic
from blocktensor._storage.blocks import entries_in, ranks_of
from blocktensor._storage.layout import Layout


def dense_moment(samples, order):
    operands = itertools.chain(*((samples, [order, k]) for k in range(order)))
    return np.einsum(*operands, range(order)) / len(samples)


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for k in range(len(rest)):
            yield [*rest[:k], [items[0], *rest[k]], *rest[k + 1 :]]


def dense_cumulant(samples, order):
    """From the raw moments, by Moebius inversion over set partitions."""
    raw, total = {k: dense_moment(samples, k) for k in range(1, order + 1)}, 0
    for parts in partitions(list(range(order))):
        weight = np.prod(-np.arange(1, len(parts)))
        total = total + weight * np.einsum(*itertools.chain(*((raw[len(p)], p) for p in parts)), range(order))
    return total


def skewed(count, n):
    return np.random.default_rng(0).exponential(size=(count, n)) @ normal((n, n))


@given(st.integers(1, 5), st.integers(1, 7), st.integers(1, 5), st.sampled_from([3, 40, 1100]), st.booleans())
def test_moments(order, n, block_size, count, center):
    samples = skewed(count, n)
    M = bt.moment(samples, order, center, block_size).to_dense()
    expected = dense_moment(samples - center * samples.mean(axis=0), order)
    assert np.abs(M - expected).max() <= 1e-12 * max(1, np.abs(expected).max())
    assert np.array_equal(M, sorted_twin(M))


@pytest.mark.parametrize("order", range(1, 8))
@pytest.mark.parametrize("block_size", [1, 2, None])
def test_cumulants(order, block_size):
    samples = skewed(60, 3)
    assert_close(bt.cumulant(samples, order, block_size), dense_cumulant(samples, order), 1e-9)


def test_published_cumulants():
    """From the README of Cumulants.jl."""
    assert [bt.cumulant([1, 2, 3, 4], order).to_packed()[0] for order in range(1, 5)] == [2.5, 1.25, 0, -2.125]


def test_diagonal_is_scipys_moment():
    samples, i = skewed(50, 9), np.arange(9)
    assert_close(bt.moment(samples, 4)[i, i, i, i], scipy.stats.moment(samples, 4))


@pytest.mark.parametrize("statistic", [bt.moment, bt.cumulant])
def test_sttsm_commutes_with_projecting_the_samples(statistic, scheduler):
    samples, X = skewed(300, 30), normal((4, 30))
    M = statistic(samples, 4, scheduler=scheduler)
    assert same_bits(M, statistic(samples, 4, lazy=True).compute(scheduler=scheduler))
    assert same_bits(M, statistic(samples, 4, scheduler="sync"))
    assert_close(bt.sttsm(M, X), statistic(samples @ X.T, 4), 1e-10)


@pytest.mark.parametrize("statistic", [bt.moment, bt.cumulant])
@pytest.mark.parametrize(("dtype", "mean"), [("float64", 2.0**44), ("float32", 2.0**16), ("int64", 2**60)])
def test_a_huge_mean_costs_no_accuracy(statistic, dtype, mean):
    small = np.round(8 * skewed(999, 4))
    assert_close(statistic(small.astype(dtype) + mean, 4), statistic(small, 4))


def test_complex_samples_are_not_conjugated():
    samples = normal((30, 4), "complex128")
    assert_close(bt.moment(samples, 3, center=False), dense_moment(samples, 3))


def test_memory_does_not_grow_with_the_samples():
    samples = normal((300_000, 12))
    bt.moment(samples[:9], 4)
    tracemalloc.start()
    M = bt.moment(samples, 4, scheduler="sync", memory_limit="2MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - M.nbytes < 2e6 < samples.nbytes / 10


def test_data_frames():
    frame = pd.DataFrame(skewed(20, 3), columns=list("abc"), index=pd.date_range("2020", periods=20, name="day"))
    assert_close(bt.moment(frame, 2), frame.cov(ddof=0))
    with pytest.raises(ValueError, match="column 'day'"):
        bt.moment(frame.reset_index(), 2)
    frame.iloc[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"row 2020-01-04.*column 'b'"):
        bt.cumulant(frame, 2)


@pytest.mark.parametrize("statistic", [bt.moment, bt.cumulant])
@pytest.mark.parametrize("order", range(1, 6))
def test_whole_weights_repeat_samples(statistic, order):
    samples, weights = skewed(40, 5), np.random.default_rng(1).integers(0, 4, 40)
    expected = statistic(np.repeat(samples, weights, axis=0), order, block_size=2).to_dense()
    samples[weights == 0] = 1e200
    for given_samples in samples, da.from_array(samples, chunks=(7, 3)):
        got = statistic(given_samples, order, block_size=2, weights=1e307 * weights).to_dense()
        assert np.allclose(got, expected, rtol=1e-10, atol=1e-10)


def test_a_column_of_weights(tmp_path):
    frame = pd.DataFrame(skewed(20, 2), columns=["a", "b"])
    frame.insert(0, "w", np.arange(1, 21))
    frame.to_csv(tmp_path / "s.csv", index=False)
    expected = np.cov(frame[["a", "b"]].T, aweights=frame.w, ddof=0)
    for samples, column in (frame, "w"), (tmp_path / "s.csv", "w"), (frame.to_numpy(), 1):
        assert_close(bt.moment(samples, 2, weights=column), expected)
    with pytest.raises(ValueError, match="another order"):
        bt.moment(frame, 2, weights=frame.w[::-1])


@pytest.mark.parametrize("column", [1, 2, 4])
@pytest.mark.parametrize("dtype", ["float32", "int64"])
def test_a_column_of_weights_gives_the_bits_of_separate_weights(column, dtype):
    table = np.random.default_rng(0).integers(1, 99, (1500, 4)).astype(dtype)
    expected = bt.cumulant(np.delete(table, column - 1, axis=1), 4, weights=table[:, column - 1])
    assert same_bits(bt.cumulant(table, 4, weights=column), expected)
    assert same_bits(bt.cumulant(table, 4, weights=column, lazy=True).compute(), expected)


def test_a_column_of_weights_on_a_cluster(client):
    table = abs(skewed(50, 3))
    assert_close(bt.moment(table, 2, weights=2), np.cov(table[:, ::2].T, aweights=table[:, 1], ddof=0))


def test_a_column_of_weights_does_not_copy_a_memory_map(tmp_path):
    np.save(tmp_path / "s.npy", np.random.default_rng(0).random((50_000, 21)))
    samples = np.load(tmp_path / "s.npy", mmap_mode="r")
    bt.moment(samples[:9], 2, weights=11)
    tracemalloc.start()
    bt.moment(samples, 2, weights=11, scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < samples.nbytes / 4


def test_a_bad_sample_beside_the_weights_keeps_its_index():
    with pytest.raises(ValueError, match=r"samples\[1, 2\] is nan"):
        bt.moment([[1, 2, 3], [1, 5, np.nan]], 2, weights=1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_label_that_is_also_a_number_gets_a_warning():
    table = abs(skewed(20, 3))
    with pytest.warns(UserWarning, match="labelled 1, which is number 2") as caught:
        assert_close(bt.moment(pd.DataFrame(table), 2, weights=1), bt.moment(table, 2, weights=2))
    assert caught[0].filename == __file__
    for labels in [1, 2, 3], ["a", "b", "c"]:
        assert_close(bt.moment(pd.DataFrame(table, columns=labels), 2, weights=1), bt.moment(table, 2, weights=1))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], r"weights\[1\].*negative"),
        ([0, 0, 0], "all zero"),
        ([1, np.nan, 1], "nan"),
        ([1, 2], "each of the 3 samples"),
        ([1, 1j, 1], "real"),
        (np.ma.masked_equal([1, 2, 3], 2), "masked"),
        ("w", "no single column 'w'"),
    ],
)
def test_bad_weights_are_refused_before_any_sample_is_read(weights, message):
    unreadable = da.ones((3, 2)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match=message):
        bt.cumulant(unreadable, 2, weights=weights)


@pytest.mark.slow
def test_dask_samples_give_the_same_bits_on_every_scheduler(scheduler):
    samples = skewed(300, 9)
    pieces = da.from_array(samples, chunks=((100, 0, 30, 170), 4)) + 1
    kappa = bt.cumulant(pieces, 4, 4, lazy=True, scheduler=scheduler).compute()
    assert same_bits(kappa, bt.cumulant(pieces, 4, 4, scheduler="sync"))
    assert_close(kappa, dense_cumulant(samples, 4), 1e-10)


def test_dask_samples_on_a_cluster_and_of_unknown_length(client):
    samples = skewed(200, 3)
    pieces = da.from_array(samples, chunks=(50, 3))
    assert_close(bt.moment(client.persist(pieces), 3), bt.moment(samples, 3))
    assert_close(bt.moment(pieces[pieces[:, 0] > 0], 3), bt.moment(samples[samples[:, 0] > 0], 3))


@pytest.mark.parametrize(("dtype", "mean"), [("float64", 2.0**44), ("float32", 2.0**16), ("int64", 2**60)])
def test_a_huge_mean_costs_dask_samples_no_accuracy(dtype, mean):
    small = np.round(8 * skewed(999, 4))
    assert_close(bt.moment(da.from_array(small.astype(dtype) + mean, chunks=(100, 4)), 4), bt.moment(small, 4))


def test_dask_samples_are_held_a_few_pieces_at_a_time():
    samples = da.random.default_rng(0).standard_normal((600_000, 6), chunks=(12_000, 6))
    bt.cumulant(samples[:9], 4)
    tracemalloc.start()
    kappa = bt.cumulant(samples, 4, scheduler="threads", workers=2, memory_limit="6MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6 < samples.nbytes / 4
    assert np.abs(kappa.to_packed()).max() < 0.05


def test_bad_pieces_are_named():
    raw = da.from_array(np.array([[1.0, 2], [2, 5], [3, -999]]), chunks=(2, 2))
    with pytest.raises(ValueError, match=r"samples\[2:3\] has masked"):
        bt.moment(da.ma.masked_equal(raw, -999), 2, center=False)
    with pytest.raises(ValueError, match=r"samples\[2:3\]\[0, 1\] is nan"):
        bt.moment(da.where(raw < 0, np.nan, raw), 2, lazy=True)
    with pytest.raises(ValueError, match="promises float64"):
        bt.moment(raw.map_blocks(lambda piece: 1j * piece, dtype=float), 2)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_lazy_moments_are_named_by_their_inputs_and_keep_them(wrap):
    samples, weights = skewed(5, 5), np.arange(5.0)
    calls = [(samples, None), (samples.T, None), (samples + 1e-13, None), (samples, weights), (samples, weights[::-1])]
    lazy = [bt.moment(wrap(x), 2, center, weights=w, lazy=True) for x, w in calls for center in (True, False)]
    assert len({tensor.__dask_keys__()[0] for tensor in lazy}) == len(lazy)
    expected = np.cov(samples.T, aweights=weights, ddof=0)
    samples[:], weights[:] = 0, 1
    assert_close(lazy[6].compute(), expected)


@pytest.mark.parametrize(
    ("statistic", "n", "order"), [(bt.cumulant, 2, 20), (bt.cumulant, 1, 32), (bt.moment, 2000, 6)]
)
def test_absurd_sizes_are_refused(statistic, n, order):
    with pytest.raises(bt.TooLargeError, match="too many"):
        statistic(normal((10, n)), order, lazy=True)


def test_a_cumulant_of_high_order():
    """Those of a fair sign are 2^m (2^m - 1) B_m / m, with the Bernoulli number B_12 = -691/2730."""
    assert np.isclose(bt.cumulant([-1, 1], 12).to_packed()[0], 2**12 * (2**12 - 1) * -691 / 2730 / 12)


@pytest.fixture
def small_tasks(monkeypatch):
    """Small problems are then cut as large ones are: into many parts, patches and ranges of samples."""
    monkeypatch.setattr(costs, "LEAST_TASK_SECONDS", 1e-7)
    monkeypatch.setattr(patches, "PATCH_ROWS", 21)
    monkeypatch.setattr(patches, "PATCH_COLUMNS", 50)


def raw_recipe(samples, order, weights=means.EQUAL, dtype=float):
    """For the sum over the samples, with weights that need not be shares. No sample is read."""
    layout = Layout.of((samples.shape[1],) * order)
    rows = dask_samples.Pieces.of(samples, weights) if isinstance(samples, da.Array) else samples
    return Statistic.of(Samples("samples", rows, weights), layout, np.dtype(dtype), False, None)


def graph_of(recipe, resources):
    build = Build(resources)
    build.shards(recipe)
    return build.graph


@pytest.mark.parametrize(("order", "n", "block_size"), [(1, 70, 9), (2, 61, 25), (3, 14, 4), (4, 9, 9), (7, 4, 3)])
def test_every_kernel_sums_ragged_tiles_and_slices(kernel, small_tasks, order, n, block_size):
    samples, weights = skewed(261, n), np.random.default_rng(1).integers(0, 3, 261)
    expected = dense_moment(np.repeat(samples, weights, axis=0), order)
    assert_close(bt.moment(samples, order, False, block_size, weights=weights, scheduler="sync"), expected)


@given(st.integers(1, 6), st.integers(1, 9), st.integers(1, 5), st.integers(1, 30), st.integers(1, 5000))
def test_parts_hold_each_block_once_and_count_their_entries(order, n, block_size, n_tasks, most_stored):
    layout = Layout.of((n,) * order, block_size=max(block_size, n // 4))
    parts = cutting.cut(layout, n_tasks, most_stored)
    assert sorted(np.concatenate([ranks_of(part.spans) for part in parts])) == list(range(layout.n_blocks))
    assert sum(part.unique for part in parts) == layout.n_unique
    for part in parts[:5]:
        assert part.unique == sum(patch.size for patch in patches.patches(layout, part.spans))
        if len(ranks_of(part.spans)) > 1:
            assert part.unique * n_tasks <= layout.n_unique
            assert entries_in(layout, part.spans) <= most_stored
    assert cutting.most_unique_in_a_block(layout) == cutting.cut(layout, layout.n_unique, 1)[0].unique


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("wrap", [np.asarray, lambda samples: da.from_array(samples, chunks=(200, -1))])
@pytest.mark.slow
def test_bits_do_not_depend_on_the_threads(either_kernel, small_tasks, dtype, wrap):
    samples, weights = normal((500, 8), dtype), np.random.default_rng(1).integers(0, 3, 500)
    kappa = bt.cumulant(wrap(samples), 4, 4, weights=weights, lazy=True)
    alone = kappa.compute(scheduler="sync")
    assert same_bits(alone, kappa.compute(scheduler="threads", workers=16))
    assert_close(alone, dense_cumulant(np.repeat(samples.astype(complex), weights, axis=0), 4), 1e-5)


def test_ranges_of_samples_summed_on_a_cluster(client, small_tasks):
    samples = skewed(500, 6)
    with bt.trace() as trace:
        M = bt.moment(samples, 3, block_size=6, scheduler=client)
    assert len({record.worker for record in trace.records if record.kind == "form"}) == 2
    assert same_bits(M, bt.moment(samples, 3, block_size=6, scheduler="sync"))


def test_bits_do_not_depend_on_how_the_samples_lie(either_kernel):
    samples = skewed(700, 40)
    expected = bt.moment(samples, 2)
    with_gaps = np.repeat(samples, 2, axis=1)[:, ::2]
    upside_down = samples[::-1].copy()[::-1]
    for alike in np.asfortranarray(samples), with_gaps, upside_down, samples.astype(">f8"):
        assert same_bits(bt.moment(alike, 2), expected)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_sums_with_weights_of_any_sign(either_kernel, dtype):
    samples, weights = normal((150, 5)), normal((150,), dtype)
    weights[3] = 0
    recipe = raw_recipe(samples, 3, weights, dtype)
    found = bt.BlockTensor(recipe.layout, running.compute(recipe, RunOptions("sync")))
    assert_close(found, np.einsum("s,si,sj,sk->ijk", weights, samples, samples, samples))


@pytest.mark.parametrize(
    ("order", "n", "count", "threads", "least"),
    [
        (3, 300, 2500, 16, 14),
        (6, 20, 5000, 16, 14),
        (2, 1000, 5000, 16, 14),
        (4, 3, 10**8, 16, 14),
        (4, 200, 5000, 64, 48),
        (5, 32, 10**6, 64, 48),
    ],
)
@pytest.mark.parametrize("pieces", [None, 3])
def test_the_graph_keeps_many_threads_busy(either_kernel, order, n, count, threads, least, pieces):
    samples = da.ones((count, n), chunks=(count // pieces, n)) if pieces else np.broadcast_to(1.0, (count, n))
    recipe = raw_recipe(samples, order)
    nodes = graph_of(recipe, Resources(threads, 0, 1 << 40)).nodes
    path = {}
    for key, node in nodes.items():
        path[key] = node.flops + max((path[earlier] for earlier in node.waits_for), default=0)
    flops = sum(node.flops for node in nodes.values())
    assert flops == pytest.approx(2 * count * recipe.layout.n_unique, rel=0.01)
    assert flops >= least * max(path.values())


def test_work_and_blocks_lie_evenly_on_a_cluster(either_kernel):
    recipe = raw_recipe(np.broadcast_to(1.0, (5000, 200)), 4)
    nodes = graph_of(recipe, Resources.of((Worker(2, 1 << 32),) * 8)).nodes.values()
    for amounts in [node.flops for node in nodes], [node.bytes for node in nodes]:
        by_worker = np.bincount([node.worker for node in nodes], amounts)
        assert by_worker.max() < 1.1 * by_worker.sum() / 8


@pytest.mark.parametrize(("order", "n", "dtype"), [(2, 500, "float32"), (4, 30, "float64"), (3, 60, "complex128")])
def test_many_threads_stay_within_the_limit(either_kernel, order, n, dtype):
    samples = normal((600, n), dtype)
    bt.cumulant(samples[:9, :2], order, scheduler="threads")
    tracemalloc.start()
    kappa = bt.cumulant(samples, order, scheduler="threads", workers=16, memory_limit="5MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - kappa.nbytes < 5e6
