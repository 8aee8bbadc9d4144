"""Every way to make a tensor, by every way to use it: a run keeps to its limit and its workers, or is refused first."""

import re

import dask.array as da
import numpy as np
import pytest
from conftest import LOOPBACK
from distributed import Client, LocalCluster
from helpers import assert_close, normal, with_peak

import blocktensor as bt
from blocksched.report.meter import metered

pytestmark = pytest.mark.slow

N, BLOCK_SIZE = 50, 10
"""Of order 4, the tensors have 5.6 MB in 70 blocks."""
SAMPLES, X = normal((100, N)), normal((3, N), seed=1)
MATRIX = bt.random(2, N, BLOCK_SIZE, seed=1)
A = bt.random(4, N, BLOCK_SIZE, seed=0)
PACKED = A.to_packed()


def saved(name, **how):
    def make(folder):
        A.save(folder / name, overwrite=True, **how)
        return bt.load(folder / name, lazy=True, block_size=BLOCK_SIZE, **(how and how | {"order": 4}))

    return make


def outer_power(at):
    return np.einsum("i,j,k,l", *(X[0, own] for own in at))


MAKERS = {
    "memory": lambda _: A.lazy(),
    "random": lambda _: bt.random(4, N, BLOCK_SIZE, seed=0, lazy=True),
    "function": lambda _: bt.from_function(lambda *index: sum(index) / 8, 4, N, BLOCK_SIZE, lazy=True),
    "blocks": lambda _: bt.from_blocks(outer_power, A.shape, block_size=BLOCK_SIZE, lazy=True),
    "packed": lambda _: bt.from_packed(PACKED, 4, block_size=BLOCK_SIZE, lazy=True),
    "store": saved("A.zarr"),
    "packed file": saved("A.npy", layout="colex"),
    "factors": lambda _: bt.from_factors(np.ones(3), X.T, 4, BLOCK_SIZE, lazy=True),
    "moment": lambda _: bt.moment(SAMPLES, 4, block_size=BLOCK_SIZE, lazy=True),
    "cumulant": lambda _: bt.cumulant(SAMPLES, 4, BLOCK_SIZE, lazy=True),
    "pieces": lambda _: bt.moment(da.from_array(SAMPLES, (40, N)), 4, block_size=BLOCK_SIZE, lazy=True),
    "arithmetic": lambda _: abs(bt.random(4, N, BLOCK_SIZE, seed=0, lazy=True)),
    "outer": lambda _: bt.outer(MATRIX.lazy(), MATRIX),
    "product": lambda _: bt.sttsm(bt.random(4, 6, seed=0).lazy(), normal((N, 6)), BLOCK_SIZE),
}
USES = {
    "itself": lambda T, **run: T,
    "sum": lambda T, **run: T.sum(**run),
    "norm": lambda T, **run: T.norm(**run),
    "inner": lambda T, **run: T.inner(A, **run),
    "abs": lambda T, **run: T.abs(**run),
    "diagonal": lambda T, **run: T.diagonal(**run),
    "take": lambda T, **run: T.take(np.s_[::2], **run),
    "reblock": lambda T, **run: T.reblock(13, **run),
    "trace": lambda T, **run: T.trace(**run),
    "contract": lambda T, **run: bt.contract(T, MATRIX, **run),
    "evaluate": lambda T, **run: bt.evaluate(T, X, keep=1, **run),
    "sttsm": lambda T, **run: bt.sttsm(T, X, **run),
    "ttsv": lambda T, **run: bt.ttsv(T, X[0], keep=1, **run),
}
LIMIT, HOPELESS = 4_000_000, 20_000


NEEDS_MANY_BLOCKS = {"moment": ["reblock"], "cumulant": ["reblock"], "outer": ["reblock", "inner"]}
"""A task that changes the block size cannot make its 16 blocks within LIMIT."""
EARLIER_GRAPH_BYTES = 300_000
"""The graph and the tables of a product are still there during the step that follows it, which does not count them."""


def left_out(maker, use, tensor):
    """What docs/algebra.md says that the limit leaves out."""
    if maker == "product":
        return tensor.nbytes + EARLIER_GRAPH_BYTES
    is_a_products_input = use in ("sttsm", "ttsv") and maker in ("arithmetic", "outer")
    fits_only_if_held = use in NEEDS_MANY_BLOCKS.get(maker, ())
    return tensor.nbytes if maker == "pieces" or is_a_products_input or fits_only_if_held else 0


def at_the_call(use, tensor, folder, **run):
    return use(tensor, **run).compute() if use is not USES["itself"] else tensor.compute(**run)


def at_compute(use, tensor, folder, **run):
    return use(tensor).compute(**run)


def at_save(use, tensor, folder, **run):
    use(tensor).save(folder / "C.zarr", overwrite=True, **run)
    return bt.load(folder / "C.zarr", lazy=True)


@pytest.fixture(scope="module", params=MAKERS)
def made(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    tensor = MAKERS[request.param](folder)
    tensor.save(folder / "C.zarr")  # imports allocate too
    return request.param, tensor, tensor.compute(), folder


def named_limit(refusal):
    return int(re.search(r"([\d,]+) bytes", str(refusal))[1].replace(",", ""))


@pytest.mark.parametrize("use", USES)
def test_a_run_keeps_to_its_limit_or_names_one_that_would_do(made, use):
    """The cells take turns with the places where the limit is given, and every fourth begins with a hopeless one."""
    maker, tensor, formed, folder = made
    expected, turn = USES[use](formed), list(MAKERS).index(maker) + list(USES).index(use)
    places = [at_the_call, at_compute, at_save] if isinstance(expected, bt.BlockTensor) else [at_the_call, at_compute]
    place, limit = places[turn % len(places)], HOPELESS if turn % 4 == 1 else LIMIT

    def run():
        return with_peak(lambda: place(USES[use], tensor, folder, memory_limit=limit, scheduler="threads", workers=4))

    if limit == HOPELESS:
        with bt.trace() as trace, pytest.raises(bt.TooLargeError, match="memory_limit") as refusal:
            USES[use](tensor).compute(memory_limit=limit, workers=4)
        assert not trace.records
        place, limit = at_compute, named_limit(refusal.value)
    try:
        found, peak = run()
    except bt.TooLargeError as refusal:
        assert limit == LIMIT
        limit = named_limit(refusal)
        found, peak = run()
    result_bytes = 0 if place is at_save else getattr(found, "nbytes", 0)
    assert peak - result_bytes - left_out(maker, use, tensor) <= limit
    assert_close(found.compute() if place is at_save else found, expected, 1e-10)


@pytest.fixture(scope="module")
def small_workers():
    """Each has room for 60 MB of blocks."""
    how = {"n_workers": 3, "threads_per_worker": 2, "memory_limit": "300MB"}
    with LocalCluster(**how, **LOOPBACK) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_small_workers_do_not_spill(made, small_workers):
    """Each maker gets every third use, which keeps this short."""
    maker, tensor, formed, _ = made
    with metered(small_workers) as reading:
        for use in list(USES.values())[list(MAKERS).index(maker) % 3 :: 3]:
            assert_close(use(tensor).compute(scheduler=small_workers), use(formed), 1e-10)
    assert not any(own.spilled for own in reading.workers.values())


TOO_LARGE_FOR_THEM = {
    "random": lambda: bt.random(4, 132, seed=0, lazy=True),
    "factors": lambda: bt.from_factors([1], normal((132, 1)), 4, lazy=True),
    "moment": lambda: bt.moment(normal((5, 132)), 4, lazy=True),
    "outer": lambda: bt.outer(*[bt.random(2, 132, seed=0, lazy=True)] * 2),
}


@pytest.mark.parametrize("maker", TOO_LARGE_FOR_THEM)
def test_a_tensor_that_the_workers_cannot_hold_is_refused_but_can_be_used(small_workers, maker, tmp_path):
    tensor = TOO_LARGE_FOR_THEM[maker]()
    with pytest.raises(bt.TooLargeError, match="does not fit on the workers"):
        tensor.persist(scheduler=small_workers)
    with metered(small_workers) as reading:
        total = tensor.sum().compute(scheduler=small_workers)
        tensor.save(tmp_path / "A.zarr", scheduler=small_workers)
    assert not any(own.spilled for own in reading.workers.values())
    assert total == pytest.approx(bt.load(tmp_path / "A.zarr").sum())
