"""The kernels called directly, on every instruction set. `python tests/sanitize.py` runs them under the sanitizers.

Small integers make every sum exact, so results are compared for equality. Arrays end where their data does,
and what a kernel must not write holds a marker.
"""

import ctypes
import itertools

import numpy as np
import pytest
from helpers import sorted_twin
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor import _native as native
from blocktensor._product.kernels.descend import Product, Step, descend
from blocktensor._product.kernels.form import form
from blocktensor._product.kernels.panel import panels_within, whole_panels
from blocktensor._product.kernels.staircase import staircase, steps_for
from blocktensor._product.methods.packed_tables import tables_for
from blocktensor._storage import tuples
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.pool import Pool

MARKER = 0.5
TYPES = st.sampled_from("dfDF").map(np.dtype)
LENGTHS = st.integers(1, 20) | st.sampled_from([128, 129, 256, 257, 600])  # about the ends of a slice
compiled_only = pytest.mark.skipif(len(native.available()) == 1, reason="the C kernel was not built")


def whole_numbers(shape, dtype, seed=0):
    values = np.random.default_rng(seed).integers(-3, 4, (2, *shape))
    return (values[0] + 1j * values[1] if np.dtype(dtype).kind == "c" else values[0]).astype(dtype)


def stored(dense, block_size):
    tensor = bt.from_dense(dense, block_size)
    return Blocks.within(tensor._layout, tensor._data.copy())


def in_lines(matrix):
    line = 64 // matrix.itemsize
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % line)), constant_values=MARKER)
    return padded.reshape(len(matrix), -1, line).transpose(1, 0, 2).copy()


WIDTHS = st.lists(st.integers(1, 70) | st.sampled_from([16, 32, 48, 500]), min_size=1, max_size=19)


@given(st.data(), TYPES, LENGTHS, st.integers(1, 8) | st.just(40), WIDTHS)
def test_staircase(kernel, data, dtype, n, rows, widths):
    width, height = np.sort(widths)[::-1].copy(), data.draw(st.integers(1 + (rows > 1), 40)) if rows > 1 else n
    start = width.sum() - width.cumsum()
    t, x = whole_numbers((height, width[0]), dtype), whole_numbers((len(width), n), dtype, 1)
    table = np.random.default_rng(2).integers(height, size=(rows, n), dtype=np.int32)
    table = table if rows > 1 else np.arange(n, dtype=np.int32)[None]  # as in the last contraction
    pieces = [piece.copy() for piece in np.split(t, sorted(data.draw(st.lists(st.integers(0, height), max_size=6))))]
    out = np.full((rows, width.sum() + data.draw(st.integers(0, 2))), MARKER, dtype)
    expected = out.copy()
    for row, w, at in zip(x, width, start, strict=True):
        expected[:, at : at + w] = np.einsum("i,ric->rc", row, t[table, :w])
    if kernel != "numpy" and data.draw(st.booleans()):
        out, expected = in_lines(out), in_lines(expected)
    if kernel != "numpy" and data.draw(st.booleans()):
        pieces = [in_lines(t)]
    staircase(pieces, table, x, width, start, out)
    assert np.array_equal(out, expected)


@compiled_only
@pytest.mark.parametrize("n, steps", [(3, 30), (40, 9), (300, 70)])
def test_staircase_on_arrays_that_are_fetched_ahead(kernel, n, steps):
    """They are too large for the cache, so their lines are listed."""
    t, x = whole_numbers((40_000, 20), float), whole_numbers((steps, n), float, 1)
    table = np.random.default_rng(2).integers(len(t), size=(30_000 // steps, n), dtype=np.int32)
    expected = np.matmul(x[::-1], t[table]).reshape(len(table), -1)
    out = np.zeros_like(expected)
    staircase(np.split(t, [7, 9000]), table, x, *steps_for(np.zeros(20), 0, steps, tied=False), out)
    assert np.array_equal(out, expected)


@given(st.data(), st.sampled_from(["dd", "ff", "DD", "FF", "dD", "fF", "fd"]), st.integers(2, 4), st.integers(1, 60))
def test_form(kernel, data, types, order, columns):
    n = data.draw((LENGTHS, st.integers(1, 30), st.integers(1, 12))[order - 2])
    dense, x = sorted_twin(whole_numbers((n,) * order, types[0])), whole_numbers((columns, n), types[1], 1)
    blocks = stored(dense, data.draw(st.integers(1 + n // 20, n)))
    layout, mode = blocks.layout, data.draw(st.integers(0, order - 1))
    tables, add = tables_for(layout, (mode,)), data.draw(st.booleans())
    start = data.draw(st.integers(0, len(tables.rows.others) - 1))
    top = tables.rows.first[start]
    out = np.full((len(tables.kept) - top, columns), MARKER, x.dtype)
    splits = sorted(data.draw(st.sets(st.sampled_from([16, 32, 48]))) & set(range(columns)))
    sheets = [sheet.copy() for sheet in np.hsplit(out, splits)]
    form(blocks, mode, whole_panels(layout, mode, start, len(tables.rows.others)), tables.rows, x, sheets, top, add)
    index = np.delete(tables.kept[top:], mode, axis=1)
    assert np.array_equal(np.hstack(sheets), dense[tuple(index.T)] @ x.T + add * MARKER)


@given(st.data(), TYPES, st.integers(1, 6), st.integers(1, 19), st.integers(1, 7))
def test_descend(kernel, data, dtype, n, p, block_size):
    """From the first product of an order-3 tensor, in chunks of any size."""
    dense, x = sorted_twin(whole_numbers((n,) * 3, dtype)), whole_numbers((p, n), dtype, 1)
    values = dense[tuple(tuples.unrank(np.arange(tuples.count(n, 2)), n, 2).T)] @ x[::-1].T
    nothing, steps = np.zeros((1, 3), np.int32), []
    for mode, table in reversed(list(enumerate(tuples.insertion_tables(n, 1)))):
        chunk = data.draw(st.integers(1, 4)) * (line := 64 // dtype.itemsize)
        room = chunk * data.draw(st.integers(8, 20))
        buffer = np.empty(len(table) * (-(-room // line) | 1) * line, dtype)
        steps.append(Step(mode, True, table, x, 0, chunk, room, buffer))
    layout = Layout.of((p,) * 3, block_size=block_size)
    out = Blocks.within(layout, np.full(layout.n_entries, MARKER, dtype))
    values = in_lines(values) if kernel != "numpy" and data.draw(st.booleans()) else values
    descend(Product([values], 2, nothing, 0, *steps_for(np.zeros(1), 0, p, tied=False)), steps, nothing, out)
    index = tuple(np.array(list(itertools.combinations_with_replacement(range(p), 3))).T)
    expected = np.full(layout.n_entries, MARKER, dtype)
    expected[layout.address(index)] = np.einsum("abc,ia,jb,kc->ijk", dense, x, x, x, optimize=True)[index]
    assert np.array_equal(out.buffers[0], expected)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_each_entry_is_one_sum_in_increasing_order(kernel, dtype):
    """Products with 1 are exact, so the bits depend on the order of the sum alone."""
    if kernel == "numpy":
        pytest.skip("BLAS chooses its own order")
    n, rng = 300, np.random.default_rng(0)
    matrix = sorted_twin((rng.standard_normal((n, n)) * 10.0 ** rng.integers(-4, 5, (n, n))).astype(dtype))
    expected, ones = matrix.cumsum(axis=0)[-1], np.ones((1, n), dtype)
    assert not np.array_equal(expected, matrix[::-1].cumsum(axis=0)[-1])
    across, down, blocks = np.empty((1, n), dtype), np.empty((n, 1), dtype), stored(matrix, 23)
    staircase([matrix], np.arange(n, dtype=np.int32)[None], ones, np.array([n]), np.array([0]), across)
    rows = tables_for(blocks.layout, (1,)).rows
    form(blocks, 1, whole_panels(blocks.layout, 1, 0, len(rows.others)), rows, ones, [down], 0, add=False)
    assert np.array_equal(across[0], expected) and np.array_equal(down[:, 0], expected)


def test_a_block_that_was_not_given_is_an_error(kernel):
    layout, x = Layout.of((6, 6), block_size=2), np.ones((6, 6))
    tables, some = tables_for(layout, (1,)), Blocks.wrap(layout, ((0, 2), (3, 6)), np.ones(20))
    with pytest.raises(KeyError, match="not given"):
        form(some, 1, whole_panels(layout, 1, 0, 3), tables.rows, x, [np.empty((6, 6))], 0, add=False)
    product = Product([x], 1, np.zeros((1, 2), np.int32), 0, *steps_for(np.zeros(1), 0, 6, tied=False))
    with pytest.raises(KeyError, match="not given"):
        descend(product, [], tables.kept, Blocks.empty(Layout((6, 6), ((0,), (1,)), 2), ((1, 9),), x.dtype))
    with pytest.raises(ValueError, match="consecutive"):
        panels_within(some, 1, 0, 3)


@compiled_only
@pytest.mark.parametrize(
    "wrong",
    [
        {"table": np.zeros((2, 3), np.int64)},
        {"x": np.ones((3, 2)).T},
        {"width": np.array([2, 2], np.int32)},
        {"out": np.zeros((2, 4), np.float32)},
        {"out": np.zeros((2, 8))[:, ::2]},
        {"out": np.frombuffer(bytes(64)).reshape(2, 4)},
        {"out": np.zeros(65, np.uint8)[1:].view(float).reshape(2, 4)},
        {"pieces": [np.ones((3, 2), np.float32)]},
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_an_argument_that_c_would_misread_is_refused(wrong, monkeypatch):
    monkeypatch.delenv("BLOCKTENSOR_KERNEL", raising=False)
    good = {"pieces": [np.ones((3, 2))], "table": np.zeros((2, 3), np.int32), "x": np.ones((2, 3))}
    good |= {"width": np.array([2, 2]), "start": np.array([2, 0]), "out": np.zeros((2, 4))}
    staircase(**good)
    with pytest.raises((ctypes.ArgumentError, TypeError), match="expected"):
        staircase(**good | wrong)


def test_a_pool_lends_memory_again_only_when_no_view_is_left():
    lend, dtype = Pool().allocator("test", 800), np.dtype(float)
    view = lend(100, dtype).reshape(10, 10)[2:]
    address, second = view.ctypes.data - 20 * 8, lend(100, dtype)
    assert not np.shares_memory(view, second)
    del view
    assert lend(50, dtype).ctypes.data == address
    assert len(lend(500, dtype)) == 500
