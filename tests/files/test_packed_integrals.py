"""Packed entries are read where they lie, and written without the blocks being whole."""

import pickle

import h5py
import numpy as np
import pytest
from helpers import assert_close, normal, with_peak
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._cli.main import run
from blocktensor._tensors import exporting

ORDERS = {"s2": 3, "s4": 4, "s8": 4, "lex": 3}


def packed_and_dense(layout, n, dtype="float64"):
    """By NumPy's own lists of a triangle's indices."""
    pair = np.zeros((n, n), int)
    pair[np.tril_indices(n)] = pair.T[np.tril_indices(n)] = np.arange(n * (n + 1) // 2)
    if layout == "lex":
        tensor = bt.random(3, n, seed=0, dtype=dtype)
        return tensor.to_packed(), tensor.to_dense()
    matrix = normal((n + 3 if layout == "s2" else pair.max() + 1, pair.max() + 1), dtype)
    if layout == "s2":
        return matrix, matrix[:, pair]
    if layout == "s4":
        return matrix, matrix[pair][:, :, pair]
    matrix = matrix + matrix.T
    return matrix[np.tril_indices(len(matrix))], matrix[pair][:, :, pair]


DTYPES = st.sampled_from(["float32", "float64", "complex128"])


@given(st.sampled_from(list(ORDERS)), st.integers(1, 11), st.integers(1, 6), DTYPES, st.sampled_from(["numpy", ""]))
def test_there_and_back(layout, n, block_size, dtype, kernel):
    values, dense = packed_and_dense(layout, n, dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BLOCKTENSOR_KERNEL", kernel)
        patch.setattr(exporting, "SHARD_BYTES", 0)  # so that even small tensors pass through in parts
        for lazy in (False, True):
            tensor = bt.from_packed(values, ORDERS[layout], layout, block_size, lazy=lazy)
            assert np.array_equal(tensor.to_dense(), dense)
            assert np.array_equal(tensor.to_packed(layout, rtol=0), values)


def test_a_fully_symmetric_tensor_in_pyscfs_layouts():
    for layout, order in list(ORDERS.items())[:3]:
        tensor = bt.random(order, 7, 3, seed=0)
        assert np.array_equal(bt.from_packed(tensor.to_packed(layout), order, layout), tensor.to_dense())


@pytest.mark.parametrize("where", [(0, 0, 4, 5), (4, 5, 0, 0), (0, 1, 1, 1)])
def test_pairs_that_differ_are_found_in_whatever_order_blocks_come(monkeypatch, scheduler, where):
    monkeypatch.setattr(exporting, "SHARD_BYTES", 0)
    _, dense = packed_and_dense("s8", 6)
    dense[where] = dense[where[1], where[0], where[2], where[3]] = dense[where[0], where[1], where[3], where[2]] = 9
    dense[where[1], where[0], where[3], where[2]] = 9
    lazy = 1 * bt.from_dense(dense, 2, symmetry=((0, 1), (2, 3))).lazy()
    with pytest.raises(ValueError, match="pairs cannot be exchanged") as error:
        lazy.to_packed("s8", scheduler=scheduler)
    assert str(where) in str(error.value)
    assert np.array_equal(lazy.to_packed("s8", rtol=9, scheduler=scheduler), lazy.to_packed("s4")[np.tril_indices(21)])


def write_hdf5(**how):
    def write(path, values):
        with h5py.File(path, "w") as file:
            file.create_dataset("eri", data=values, **how)

    return write


WRITERS = {
    "plain.npy": np.save,
    "turned.npy": lambda path, values: np.save(path, np.asfortranarray(values).astype(">f8")),
    "plain.h5": write_hdf5(),
    "chunks.h5": write_hdf5(chunks=True, compression="gzip"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("layout", ORDERS)
def test_a_file_is_read_by_the_tasks(tmp_path, layout, name):
    values, dense = packed_and_dense(layout, 9)
    WRITERS[name](tmp_path / name, values)
    lazy = bt.load(tmp_path / name, lazy=True, order=ORDERS[layout], layout=layout, block_size=4)
    assert np.array_equal(pickle.loads(pickle.dumps(lazy)).to_dense(), dense)
    WRITERS[name](tmp_path / name, 2 * values)
    with pytest.raises(ValueError, match="has changed"):
        lazy.compute()


@pytest.mark.parametrize("name", WRITERS)
def test_a_nan_in_a_file_is_an_error(tmp_path, name):
    values, _ = packed_and_dense("s4", 4)
    values[3, 5] = np.nan
    WRITERS[name](tmp_path / name, values)
    with pytest.raises(ValueError, match="NaN"):
        bt.load(tmp_path / name, lazy=True, layout="s4").compute()


@pytest.mark.parametrize("name", ["C.npy", "C.h5"])
@pytest.mark.parametrize("layout", ORDERS)
def test_packed_output(tmp_path, layout, name):
    values, _ = packed_and_dense(layout, 6)
    (2 * bt.from_packed(values, ORDERS[layout], layout, lazy=True)).save(tmp_path / name, layout=layout)
    if name == "C.npy":
        assert np.array_equal(np.load(tmp_path / name), 2 * values)
        return
    with h5py.File(tmp_path / name) as file:
        assert np.array_equal(file["eri_mo" if layout == "s4" else "A"], 2 * values)


def test_a_memory_map_and_an_array_on_a_cluster(client, tmp_path):
    values, dense = packed_and_dense("s8", 20)
    np.save(tmp_path / "eri.npy", values)
    X = normal((20, 20))
    expected = bt.sttsm(bt.from_packed(values, 4, "s8"), X).to_packed("s4")
    for source in values, np.load(tmp_path / "eri.npy", mmap_mode="r"):
        lazy = bt.from_packed(source, 4, "s8", 5, lazy=True)
        assert_close(bt.sttsm(lazy, X, method="panels").to_packed("s4", scheduler=client), expected)
        assert_close(lazy.sum().compute(scheduler=client), dense.sum())


@pytest.mark.slow
@pytest.mark.parametrize("output", [lambda C: C.to_packed("s8"), lambda C: C.to_packed("s4"), lambda C: C.to_dense()])
def test_neither_tensor_is_ever_whole(output):
    values, X = normal(2080 * 2081 // 2), normal((64, 64))
    eri = bt.from_packed(values, 4, "s8", 8, lazy=True)
    found, peak = with_peak(lambda: output(bt.sttsm(eri, X, memory_limit="36MB", workers=2)))
    assert peak - found.nbytes < 0.7 * eri.nbytes
    assert_close(found, output(bt.sttsm(eri.compute(), X)))


DENSE = packed_and_dense("s8", 7)[1]


def test_from_blocks_asks_for_each_stored_block_once():
    asked = []
    tensor = bt.from_blocks(
        lambda at: asked.append(at) or DENSE[at], DENSE.shape, symmetry=[[0, 1], [2, 3]], block_size=3
    )
    assert np.array_equal(tensor, DENSE)
    assert len({str(at) for at in asked}) == len(asked) == 36
    assert (slice(3, 6), slice(6, 7), slice(0, 3), slice(0, 3)) in asked


def test_from_blocks_runs_on_the_workers(client):
    def address(at):
        from distributed import get_worker

        return np.full([own.stop - own.start for own in at], hash(get_worker().address) % 1000)

    assert len(np.unique(bt.from_blocks(address, (40, 40), block_size=4, scheduler=client).to_packed())) == 2


def spoilt(change):
    return lambda at: change(DENSE[at].copy()) if at[0].start == at[1].start == 3 and at[3].start == 0 else DENSE[at]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda block: block[0], "returned shape"),
        (lambda block: block * np.nan, "NaN"),
        (lambda block: block + np.arange(3).reshape(3, 1, 1, 1), "not symmetric.*modes 0 and 1"),
        (lambda block: 1j * block, "complex128"),
        (lambda block: None, "the result of f"),
    ],
)
def test_a_bad_block_is_named(change, said):
    with pytest.raises(ValueError, match=said) as error:
        bt.from_blocks(spoilt(change), DENSE.shape, symmetry=[[0, 1], [2, 3]], block_size=3)
    assert "block (1, 1, 0, 0), which is [3:6, 3:6, 0:3, 0:3]" in str(error.value)


def test_a_block_of_rounding_errors_is_no_asymmetry():
    noise = spoilt(lambda block: 1e-17 * normal(block.shape))
    assert abs(bt.from_blocks(noise, DENSE.shape, symmetry=[[0, 1], [2, 3]], block_size=3)[3, 4, 0, 1]) < 1e-15


@pytest.mark.parametrize("name", ["out.npy", "out.h5"])
def test_the_command_plans_first_and_then_writes_a_packed_array(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (values, dense), X = packed_and_dense("s8", 7), normal((4, 7))
    np.save("eri.npy", values)
    np.save("X.npy", X)
    command = f"sttsm eri.npy X.npy --order 4 --layout s8 -o {name} --out-layout s4".split()
    assert not run([*command, "--dry-run"])
    assert "from (7 x 7) x (7 x 7) to (4 x 4) x (4 x 4)" in capsys.readouterr().out
    assert not (tmp_path / name).exists()
    assert not run(command)
    assert_close(bt.load(name, order=4, layout="s4"), np.einsum("ijkl,ai,bj,ck,dl", dense, X, X, X, X, optimize=True))


@pytest.mark.parametrize(
    ("shape", "layout", "words"),
    [
        (45150, "lex", "would fit the layout s8 with n = 24"),
        (45150, "s4", "would fit the layout s8 with n = 24"),
        (90000, "s8", "would fit the layout s4 with n = 24"),
        ((300, 300), "lex", "use the layout s4"),
    ],
)
def test_a_wrong_layout_names_the_one_that_fits(shape, layout, words):
    with pytest.raises(ValueError, match=words):
        bt.from_packed(np.zeros(shape), 4, layout)
