"""The tasks of the packed and panel methods, called by hand with any cut, against tensordot."""

import functools
import itertools
import multiprocessing
import os
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin, times
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocksched import teams
from blocktensor._product.methods import packed, packed_tables, units
from blocktensor._product.methods.method import Source
from blocktensor._product.methods.packed import Packed
from blocktensor._product.methods.panels import Panels
from blocktensor._product.methods.units import Rows, Temporary
from blocktensor._product.problem import Problem
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import mirror

TYPES = ["dd", "dd", "ff", "DD", "FF", "dD", "fF", "fd", "fD", "FD"]  # of A, and of X and C


@st.composite
def products(draw):
    """Any mode groups, and any of the modes contracted."""
    labels = draw(st.lists(st.integers(0, 2), min_size=2, max_size=5))
    groups = tuple(sorted(tuple(k for k, own in enumerate(labels) if own == label) for label in set(labels)))
    lengths = st.lists(st.integers(1, (40, 20, 11, 7)[len(labels) - 2]), min_size=3, max_size=3)
    n, p, (stored, dtype) = draw(lengths), draw(lengths), map(np.dtype, draw(st.sampled_from(TYPES)))
    everything = set(range(len(labels)))
    modes = draw(st.just(everything) | st.sets(st.sampled_from(sorted(everything)), min_size=1))
    dense = sorted_twin(normal([n[label] for label in labels], stored), groups)
    matrices = [normal((p[label], n[label]), dtype, seed=label) for label in range(3)]
    xs = {mode: matrices[labels[mode]] for mode in modes}
    A = bt.from_dense(dense, draw(st.integers(1, 9)), symmetry=groups)
    problem = Problem.of(A._layout, {k: len(x) for k, x in xs.items()}, draw(st.integers(1, 9)), stored, dtype)
    return problem, Blocks.within(A._layout, A._data), tuple(xs[k] for k in problem.modes), times(dense, xs)


def cut(data, stop, step=1, start=0, most=3):
    """Consecutive ranges that cover range(start, stop), from multiples of `step`, with at most so many cuts."""
    inner = data.draw(st.sets(st.sampled_from(range(start, stop, step)), max_size=most))
    return list(itertools.pairwise(sorted(inner | {start, stop})))


def run(method, source, xs, data):
    """With any cut that the method allows. Each write fills blocks of its own, as on a cluster."""
    problem, target, written = method.problem, method.problem.target, []

    def write(task, spans):
        written.append(Blocks.empty(target, spans, problem.dtype))
        task(written[-1])
        mirror(written[-1])

    def parts(rows, most=3):
        return [Rows(*own) for own in cut(data, rows.stop, target.block_size, rows.start, most)][::-1]

    def finish(unit, read):
        write(lambda out: method.write(unit, read, xs, out, aligned), units.spans(problem, unit))

    def branch(unit, formed):
        if len(problem.modes) == 2 or (method.split_invariant and data.draw(st.booleans())):
            finish(unit, Source(formed, None))
            return
        most = 1 if method.split_invariant else 0
        temporary = Temporary(unit, tuple(parts(unit[-1], most)), may_have_gaps=method.split_invariant)
        made = Source([method.reduce(temporary, formed, xs, aligned)], temporary)
        for last in temporary.slices:
            *above, following = units.extended(problem, (*unit[:-1], last))
            for rows in parts(following, most):
                finish((*above, rows), made)

    if len(problem.modes) == 1:
        for blocks in cut(data, method.rest.n_blocks):
            formed = method.form([(0, len(xs[0]))], blocks, source, xs)
            write(functools.partial(method.write_formed, blocks, formed, xs), method.formed_spans(blocks))
    else:
        firsts = parts(Rows(0, len(xs[0])))
        formed = (method.form(firsts, blocks, source, xs) for blocks in cut(data, method.rest.n_blocks))
        pieces = zip(*(method.by_range(firsts, own) for own in formed), strict=True)
        for first, own in zip(firsts, pieces, strict=True):
            for second in parts(units.extended(problem, (first,))[1]):
                branch((first, second), own)
    (values,) = Blocks.join(written).runs(((0, target.n_blocks),))
    return bt.BlockTensor(target, values).to_dense()


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """So that a small product has steps that a team shares, and several chunks in each."""
    monkeypatch.setattr(packed, "CHUNK_ENTRIES", 1 << 9)
    monkeypatch.setattr(packed, "OWN_BYTES", 1 << 15)
    caches = packed._levels, packed._first_own, packed._team_cost
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@given(products(), st.data())
def test_packed_serves_any_groups_modes_and_types(kernel, product, data):
    problem, source, xs, expected = product
    first = run(Packed(problem), source, xs, data)
    with teams.here(data.draw(st.sampled_from([1, 2, 5, 64]))):
        second = run(Packed(problem), source, xs, data)
    assert_close(first, expected)
    assert kernel == "numpy" or first.tobytes() == second.tobytes()


@given(products(), st.data())
def test_panels_serves_any_groups_modes_and_types(product, data):
    problem, source, xs, expected = product
    assert_close(run(Panels(problem), source, xs, data), expected)


@pytest.mark.parametrize("kind", [Packed, Panels])
@given(products(), st.data())
def test_spans_of_a_accumulate_to_what_form_gives(either_kernel, kind, product, data):
    problem, source, xs, _ = product
    method, ranges, out = kind(problem), cut(data, len(xs[0]))[::-1], None
    blocks = data.draw(st.sampled_from(cut(data, method.rest.n_blocks)))
    for span in cut(data, problem.source.n_blocks):
        (values,) = source.runs((span,))
        out = method.accumulate(ranges, blocks, Blocks.wrap(problem.source, (span,), values.copy()), xs, out)
    formed = method.form(ranges, blocks, source, xs)
    found, expected = (np.concatenate(list(method.by_range(ranges, own)), kind.x_axis) for own in (out, formed))
    assert_close(found, expected)
    assert not method.split_invariant or found.tobytes() == expected.tobytes()


@given(products(), st.data())
def test_packed_counts_the_flops_on_unique_entries(product, data):
    problem, _, xs, _ = product
    method, p = Packed(problem), len(xs[0])
    flops = sum(method.form_cost(p, blocks).flops for blocks in cut(data, method.rest.n_blocks))
    if len(xs) > 1:
        flops += method.write_cost(method.everything).flops
    expected = 0
    for k, x in enumerate(xs):
        done = {mode: len(own) for mode, own in zip(problem.modes[: k + 1], xs, strict=False)}
        expected += 2 * x.shape[1] * Problem.of(problem.source, done, 1, x.dtype, x.dtype).target.n_unique
    assert flops == expected


@pytest.fixture(scope="module")
def quiet_process():
    """tracemalloc counts every thread, and here another test's scheduler may be running."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("kind", [Packed, Panels])
@pytest.mark.parametrize(
    "case",
    [
        ((36,) * 4, ((0, 1), (2, 3)), (0, 1, 2, 3), "dd"),
        ((24,) * 4, ((0, 2), (1, 3)), (0, 1, 2, 3), "fD"),
        ((30,) * 4, ((0, 1, 2, 3),), (1, 2, 3), "dD"),
        ((40,) * 4, ((0, 1, 2, 3),), (2, 3), "dd"),
        ((90,) * 3, ((0, 1, 2),), (1,), "dd"),
        ((400, 300), ((0,), (1,)), (0, 1), "ff"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_task_keeps_within_the_bytes_that_it_promises(either_kernel, kind, case, quiet_process):
    quiet_process.submit(check_promises, either_kernel, kind, case).result()


def check_promises(kernel, kind, case):
    os.environ["BLOCKTENSOR_KERNEL"] = kernel
    shape, groups, modes, (stored, dtype) = case
    layout, slack = Layout.of(shape, groups), 40 << 10  # for Python's objects
    source = Blocks.within(layout, np.ones(layout.n_entries, stored))
    method = kind(Problem.of(layout, {mode: shape[mode] for mode in modes}, None, source.dtype, np.dtype(dtype)))
    xs, blocks = tuple(np.ones((shape[mode],) * 2, dtype) for mode in method.problem.modes), (0, method.rest.n_blocks)

    def within(promised, task, *arguments):
        tracemalloc.start()
        try:
            result, peak = task(*arguments), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak <= promised + slack, f"{task.__name__} took {peak:,} bytes, and promised {promised:,}"
        return result

    if kind is Packed:
        packed_tables._kept.clear()
        within(method.fixed_bytes, packed_tables.tables_for, layout, method.problem.modes)
    cost, out = method.form_cost(len(xs[0]), blocks), np.empty(method.problem.target.n_entries, dtype)
    forming, out = ([(0, len(xs[0]))], blocks, source, xs), Blocks.within(method.problem.target, out)
    beyond_forming = method.finding_bytes + method.adding_bytes(len(xs[0]))
    within(cost.result + cost.scratch + beyond_forming, method.accumulate, *forming, None)
    formed = within(cost.result + cost.scratch, method.form, *forming)
    if len(modes) == 1:
        within(method.write_formed_cost(blocks).scratch, method.write_formed, blocks, formed, xs, out)
        return
    unit, read = method.everything, Source(list(method.by_range(forming[0], formed)), None)
    if len(modes) > 2:
        temporary = Temporary(unit, unit[-1:], may_have_gaps=False)
        cost = method.reduce_cost(temporary)
        piece = within(cost.result + cost.scratch, method.reduce, temporary, read.pieces, xs, aligned)
        unit, read = units.extended(method.problem, unit), Source([piece], temporary)
    within(method.write_cost(unit).all_scratch, method.write, unit, read, xs, out, aligned)
