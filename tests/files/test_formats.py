"""Tensors in other programs' files. Each is written here from the format's description, and not by blocktensor."""

import itertools
import os
import tracemalloc
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import assert_close, normal, sorted_twin, symmetric, times, unique_indices
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._cli.main import run
from blocktensor._files import values

DENSE = {order: symmetric(order, 6, seed=order).round(10) for order in (2, 3, 4)}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def colex(array):
    return np.array([array[index] for index in unique_indices(array.ndim, len(array), "colex")])


def by_atom(array):
    split = array.reshape((len(array) // 3, 3) * array.ndim)
    return split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))


def spectro(name, array, count_line=""):
    fields = [f"{value:20.10f}" for value in (array.ravel() if array.ndim == 2 else colex(array))]
    Path(name).write_text(count_line + "".join("".join(fields[k : k + 3]) + "\n" for k in range(0, len(fields), 3)))


def force_constants(name, array, first="   2    2"):
    blocks, lines = by_atom(array), [first]
    for i, j in np.ndindex(blocks.shape[:2]):
        lines += [f"{i + 1} {j + 1}", *("".join(f"{value:22.15f}" for value in row) for row in blocks[i, j])]
    Path(name).write_text("\n".join(lines) + "\n")


def tns(name, array, word="tensor", order="F", pad=""):
    listed = "".join(f"{value:.16e}\n" for value in array.ravel(order))
    Path(name).write_text(f"{word}\n{array.ndim}{pad}\n{' '.join(map(str, array.shape))}{pad}\n{listed}")


def hdf5(name, array):
    with h5py.File(name, "w") as file:
        file.create_dataset("fc3" if array.ndim == 3 else "force_constants", data=by_atom(array), compression="gzip")
        file["p2s_map"], file["version"] = [0, 1], b"3.0"


def mat73(name, **arrays):
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, array in arrays.items():
            parts = [("real", float), ("imag", float)]
            file[key] = array.T.copy().view(parts) if array.dtype.kind == "c" else array.T
            file[key].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.array([[104], [105]], np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def npz(name, array):
    with open(name, "wb") as file:
        np.savez_compressed(file, T=array, n=6, title="cubic")


FILES = [
    ("fort.15", 2, spectro),
    ("fort.30", 3, spectro),
    ("fort.40", 4, spectro),
    ("fort.15", 2, lambda name, array: spectro(name, array, "    2   12\n")),
    ("cubic.txt", 3, lambda name, array: spectro(name, array, "    2   56\n")),
    ("fort.40", 4, lambda name, array: spectro(name, array, "    2  126\n")),
    ("FORCE_CONSTANTS", 2, force_constants),
    ("fc.txt", 2, lambda name, array: force_constants(name, array, "2")),
    ("a.tns", 3, tns),
    ("exported.txt", 4, tns),
    ("fc2.hdf5", 2, hdf5),
    ("fc3.hdf5", 3, hdf5),
    ("a.npz", 3, npz),
    ("a.mat", 3, lambda name, array: scipy.io.savemat(name, {"T": array, "n": 6, "title": "cubic"})),
    ("ttb.mat", 3, lambda name, array: scipy.io.savemat(name, {"T": {"data": array, "size": array.shape}})),
    ("new.mat", 4, lambda name, array: mat73(name, T=array)),
]
each_file = pytest.mark.parametrize(("name", "order", "write"), FILES, ids=[name for name, *_ in FILES])


@each_file
def test_python_and_the_commands_read_the_same_files(name, order, write):
    write(name, DENSE[order])
    assert np.array_equal(bt.load(name).to_dense(), DENSE[order])
    lazy = bt.load(name, lazy=True, block_size=4)
    assert isinstance(lazy, bt.LazyBlockTensor) and lazy.block_size == 4
    assert np.array_equal(lazy.to_dense(), DENSE[order])
    np.save("x.npy", X := normal((2, 6)))
    assert run(["sttsm", name, "x.npy", "-o", "c.npy"]) == 0
    assert_close(np.load("c.npy"), times(DENSE[order], X))
    if not name.startswith("fort"):
        assert np.array_equal(bt.load(Path(name).rename("unnamed")).to_dense(), DENSE[order])


@each_file
def test_a_cut_or_damaged_file_is_refused_or_read_right(name, order, write):
    write(name, DENSE[order])
    whole, rng = Path(name).read_bytes(), np.random.default_rng(0)
    for length in [0, *rng.integers(len(whole) - 1, size=12), *range(len(whole) - 8, len(whole) - 1, 3)]:
        Path(name).write_bytes(whole[:length])
        try:
            found = bt.load(name, order=order).to_dense()
        except ValueError as error:
            assert name in str(error)
        else:  # only what follows the tensor was lost
            assert name.endswith(".mat") and np.array_equal(found, DENSE[order])
    for at in rng.integers(len(whole), size=12) if whole.isascii() else ():
        Path(name).write_bytes(whole[:at] + b"x" + whole[at + 1 :])
        with pytest.raises(ValueError, match=name):
            bt.load(name, order=order)


@pytest.mark.filterwarnings("ignore:.*written as force constants")
@given(
    format=st.sampled_from(["npy", "npz", "mat", "tns", "hdf5", "hdf5-plain", "text", "spectro", "phonopy"]),
    order=st.integers(2, 4),
    atoms=st.integers(1, 3),
    block_size=st.integers(1, 5),
    exponent=st.sampled_from([0, -120, 7, 200]),
)
def test_what_is_saved_loads_again(format, order, atoms, block_size, exponent):
    order = 2 if format == "phonopy" else order
    A = bt.random(order, 3 * atoms, block_size, seed=order) * 10.0**exponent
    A.save("saved", overwrite=True, format=format)
    found = bt.load("saved", format=format, order=order).to_dense()
    assert np.allclose(found, A.to_dense(), rtol=1e-11 if format == "spectro" else 0, atol=0)


def test_files_are_written_as_other_programs_expect():
    for order, array in DENSE.items():
        np.save(f"{order}.npy", array)
    for line in ["3.npy fort.30", "2.npy fort.15", "2.npy FORCE_CONSTANTS", "3.npy fc3.hdf5", "3.npy a.mat"]:
        assert run(["convert", *line.split()]) == 0
    lines = Path("fort.30").read_text().splitlines()
    assert [float(line[k : k + 20]) for line in lines for k in range(0, len(line), 20)] == colex(DENSE[3]).tolist()
    assert np.array_equal(np.loadtxt("fort.15"), DENSE[2].reshape(-1, 3))
    force_constants("expected", DENSE[2])
    assert_close(*(np.array(Path(name).read_text().split(), float) for name in ("FORCE_CONSTANTS", "expected")))
    with h5py.File("fc3.hdf5") as file:
        assert np.array_equal(file["fc3"], by_atom(DENSE[3]))
    assert np.array_equal(scipy.io.loadmat("a.mat")["A"], DENSE[3])
    grouped = sorted_twin(normal((2, 3, 3)), [(0,), (1, 2)])
    bt.from_dense(grouped, symmetry=[(0,), (1, 2)]).lazy().save("a.tns", format="tns")
    tns("expected", grouped)
    assert Path("a.tns").read_text() == Path("expected").read_text()
    assert run(["convert", "fort.30", "same.txt"]) == 0
    assert np.array_equal(np.loadtxt("same.txt"), colex(DENSE[3]))


def test_a_count_line_is_kept_even_where_its_numbers_touch():
    spectro("quartic", array := symmetric(4, 21).round(10), "    710626\n")
    assert run(["convert", "quartic", "fort.40"]) == 0
    assert Path("fort.40").read_text().startswith("    710626\n")
    assert np.array_equal(bt.load("fort.40").to_dense(), array)


def test_save_goes_by_name_only_where_zarr_never_did():
    A = bt.from_dense(DENSE[3])
    A.save("a.npy"), A.save("a.npz"), A.save("a.txt", layout="colex")
    assert np.array_equal(np.load("a.npy"), DENSE[3]) and np.array_equal(np.load("a.npz")["A"], DENSE[3])
    assert np.array_equal(np.loadtxt("a.txt"), colex(DENSE[3]))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        A.save("a.npy")
    for name in ("a.mat", "a.dat", "fort.30", "FCIDUMP"):
        with pytest.warns(UserWarning, match="saved as a Zarr group"):
            A.save(name)
        with warnings.catch_warnings(action="error"):
            A.save(name, overwrite=True)
        assert Path(name).is_dir() and np.array_equal(bt.load(name).to_dense(), DENSE[3])


@pytest.mark.parametrize(
    ("tensor", "name", "format", "message"),
    [
        (bt.random(3, 4), "fort.30", "spectro", "three indices for each atom"),
        (bt.random(4, 3), "fort.30", "spectro", "order 3"),
        (bt.random(3, 3), "fc", "phonopy", "order 2"),
        (bt.random(2, 3, dtype=complex), "a.tns", "tns", "complex"),
        (bt.random(4, 3), "out", "fcidump", "Integrals"),
        (bt.random(4, 200, lazy=True), "a.mat", "mat", "2 GB"),
        (bt.random(2, 3), "memory://a.npy", None, "local"),
        (bt.random(2, 3), "a", "excel", "format must be"),
    ],
)
def test_a_format_that_cannot_hold_the_tensor_is_refused(tensor, name, format, message):
    with pytest.raises(ValueError, match=message):
        tensor.save(name, format=format)
    assert not os.listdir()


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(("n", "width", "order"), [(6, 3, 2), (6, 1, 2), (6, 36, 2), (9, 3, 2), (35, 5, 2), (6, 3, 3)])
def test_a_dense_matrix_is_never_taken_for_a_packed_one(n, width, order, noise):
    np.savetxt("h.txt", (symmetric(2, n) + noise * normal((n, n), seed=1)).reshape(-1, width))
    with pytest.raises(ValueError, match="dense symmetric matrix"):
        bt.load("h.txt", order=order, layout="colex")


def test_the_format_settles_whether_36_values_are_dense():
    np.savetxt("h.txt", np.eye(6).reshape(-1, 3))
    with pytest.raises(ValueError, match=r'format="spectro".*format="text"'):
        bt.load("h.txt", order=2, layout="lex")
    assert np.array_equal(bt.load("h.txt", format="spectro").to_dense(), np.eye(6))
    assert bt.load("h.txt", format="text", order=2, layout="lex").shape == (8, 8)
    for entries in (normal(36), np.ones(36), np.arange(36) / 7, colex(np.eye(8)), *np.eye(36)):
        np.savetxt("p.txt", entries.reshape(-1, 3))
        assert np.array_equal(bt.load("p.txt", order=2, layout="colex").to_packed("colex"), entries)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("fort.30", "3 165\n" + "0.5 0.25 1.5\n" * 40, "ends at row 41 .* row 1 counts 3 atoms"),
        ("fort.30", "0.5 0.25 1.5\n" * 40, "ends at row 40 .* 3 atoms need 165"),
        ("fort.30", "0.5 0.25 1.5\n0.5 ******** 1.5\n", "row 2, column 2"),
        ("FORCE_CONSTANTS", "1 2\n1 1\n" + "0.5 0.5 0.5\n" * 3, "compact.*--full-fc"),
        ("FORCE_CONSTANTS", "2\n1 1\n" + "0.5 0.5 0.5\n" * 8, "pair 1 2 should start at row 6"),
        ("FORCE_CONSTANTS_3RD", "2\n\n1\n0.0 0.0 0.0\n", "ShengBTE"),
        ("a.tns", "sptensor\n2\n2 2\n1\n1 1 0.5\n", "sparse"),
        ("a.tns", "1 1 1 0.5\n1 2 2 0.5\n", "FROSTT"),
        ("a.tns", "tensor\n3\n2 2\n1\n", "row 3"),
        ("a.tns", "tensor\n2\n99999999 99999999\n1\n", "ends at row 4"),
        ("a.txt", "", "is empty"),
        ("a.mat", "# Created by Octave 9\n", "-v7"),
        ("a.bin", "0.5 1.5 2.5\n", "cannot tell the format"),
        ("a.txt", "# blocktensor packed order=2 dim=3 layout=lex\n1\n2\n3\n", "ends at row 4 .*dim=3"),
    ],
)
def test_a_bad_file_gets_its_row_and_cause(name, content, message):
    Path(name).write_text(content)
    with pytest.raises(ValueError, match=message):
        bt.load(name)


@pytest.mark.parametrize("separator", ["\n", " ", ",", ", ", ";", "\t"])
def test_values_and_their_places_survive_the_cutting_into_pieces(monkeypatch, separator):
    monkeypatch.setattr(values, "_PIECE", 64)
    cells = list(map(repr, normal(55).tolist()))
    Path("a.txt").write_text(separator.join(cells))
    assert bt.load("a.txt", order=2, layout="lex").to_packed().tolist() == normal(55).tolist()
    Path("a.txt").write_text(separator.join([*cells[:40], "nan", *cells[41:]]))
    with pytest.raises(ValueError, match="row 41, column 1 " if separator == "\n" else "row 1, column 41 "):
        bt.load("a.txt", order=2, layout="lex")


@pytest.mark.parametrize(("lazy", "block_size"), [(False, None), (True, 7)])
def test_fitted_force_constants_are_checked_or_averaged(lazy, block_size):
    fitted = symmetric(3, 15)
    fitted[13, 2, 7] += 1e-4
    hdf5("fc3.hdf5", fitted)
    with pytest.raises(ValueError, match=r"\(13, 2, 7\).*symmetrize=True"):
        bt.load("fc3.hdf5", lazy)
    assert np.array_equal(bt.load("fc3.hdf5", lazy, rtol=1e-3, block_size=block_size).to_dense(), sorted_twin(fitted))
    mean = sum(fitted.transpose(axes) for axes in itertools.permutations(range(3))) / 6
    assert_close(bt.load("fc3.hdf5", lazy, symmetrize=True, block_size=block_size).to_dense(), mean)
    fitted[14, 1, 0] = np.nan
    hdf5("fc3.hdf5", fitted)
    with pytest.raises(ValueError, match=r"\[14, 1, 0\] of fc3 is nan"):
        bt.load("fc3.hdf5", lazy, symmetrize=True).to_dense()


def test_compact_force_constants_with_no_cell_are_refused():
    with h5py.File("fc3.hdf5", "w") as file:
        file["fc3"] = np.zeros((1, 4, 4, 3, 3, 3))
    with pytest.raises(ValueError, match=r"compact.*1 of 4 atoms.*--full-fc"):
        bt.load("fc3.hdf5")


@pytest.mark.parametrize("options", [{}, {"locking": True}, {"locking": False}, {"mode": "r+"}, {"swmr": True}])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_file_that_is_open_in_h5py_loads(options, lazy):
    hdf5("fc3.hdf5", DENSE[3])
    with h5py.File("fc3.hdf5", **options) as file:
        assert np.array_equal(bt.load("fc3.hdf5", lazy).to_dense(), DENSE[3])
        assert np.array_equal(file["fc3"], by_atom(DENSE[3]))


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints it
def test_hdf5_output_says_whether_it_is_force_constants_or_plain(capsys):
    def stored(name):
        with h5py.File(name) as file:
            assert all(dataset.compression == "gzip" for dataset in file.values())
            return {key: dataset[()] for key, dataset in file.items()}

    A = bt.from_dense(DENSE[3])
    with pytest.warns(UserWarning, match='as force constants.*format="hdf5-plain"'):
        A.save("a.h5", format="hdf5")
    with warnings.catch_warnings(action="error"):
        A.save("fc3.h5", format="hdf5")
        for other in (bt.random(3, 4), bt.random(1, 6), bt.random(5, 3), bt.random(2, 3, dtype="complex64")):
            other.save("other.h5", overwrite=True, format="hdf5")
            assert np.array_equal(stored("other.h5")["A"], other.to_dense()) and bt.load("other.h5") == other
    with pytest.raises(ValueError, match="three indices for each atom"):
        bt.random(3, 4).save("fc3.hdf5", format="hdf5")
    assert run(["convert", "a.h5", "plain.h5", "--out-format", "hdf5-plain"]) == 0
    assert "plain.h5 holds the plain dataset A of shape (6, 6, 6)" in capsys.readouterr().err
    assert np.array_equal(stored("plain.h5")["A"], DENSE[3])
    assert run(["convert", "plain.h5", "again.h5"]) == 0
    assert "--out-format hdf5-plain" in capsys.readouterr().err
    assert np.array_equal(stored("again.h5")["fc3"], by_atom(DENSE[3]))


def test_the_dense_array_of_an_hdf5_file_is_never_held():
    with h5py.File("fc3.hdf5", "w") as file:
        file.create_dataset("fc3", (40, 40, 40, 3, 3, 3), float, fillvalue=0.5)
    tracemalloc.start()
    A, peak = bt.load("fc3.hdf5"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert A[119, 0, 64] == 0.5 and peak < 0.7 * 8 * 120**3


@pytest.mark.parametrize(("name", "write"), [("a.npy", np.save), ("fc3.hdf5", hdf5), ("a.tns", tns)])
def test_lazy_loads_are_named_by_the_file_and_the_options(name, write, client):
    nearly = DENSE[3] + 1e-14 * normal((6, 6, 6))
    write(name, nearly)
    options = [{}, {"symmetrize": True}, {"block_size": 1}, {"symmetry": [(0, 1), (2,)]}]
    loads = [bt.load(name, lazy=True, **chosen) for chosen in options]
    assert bt.load(name, lazy=True).name == loads[0].name
    assert_close(loads[1].compute(scheduler=client), nearly)
    write(name, 2 * nearly)
    assert len({tensor.name for tensor in [*loads, bt.load(name, lazy=True)]}) == 5
    if name != "a.tns":
        with pytest.raises(ValueError, match="has changed"):
            loads[0].compute()


@pytest.mark.parametrize(
    ("name", "write"),
    [("both.npz", np.savez), ("both.mat", lambda name, **arrays: scipy.io.savemat(name, arrays)), ("new.mat", mat73)],
)
def test_one_file_may_hold_the_tensor_and_the_matrix(name, write, capsys):
    A, X = sorted_twin(normal((3, 4, 4), complex), [(0,), (1, 2)])[1:, :, :], normal((2, 4))
    write(name, A=symmetric(3, 4, complex), X=X, G=A)
    with pytest.raises(ValueError, match=r"several arrays.*variable.*X \(2, 4\)"):
        bt.load(name)
    assert np.array_equal(bt.load(name, variable="G", symmetry=[(0,), (1, 2)]).to_dense(), A)
    assert run(["sttsm", name, name, "--variable", "A", "-o", "c.npy"]) == 0
    assert_close(np.load("c.npy"), times(symmetric(3, 4, complex), X))
    assert run(["sttsm", name, name, "--variable", "A", "--matrix-variable", "Y"]) == 1
    assert "--matrix-variable" in capsys.readouterr().err


def test_a_matrix_is_never_read_transposed(capsys):
    np.save("a.npy", DENSE[3])
    tns("tensor.tns", X := normal((6, 6)))
    tns("matlab.tns", X, "matrix", pad=" ")
    tns("pyttb.tns", X, "matrix", "C")
    scipy.io.savemat("sparse.mat", {"X": scipy.sparse.csc_array(X)})
    for name in ("tensor.tns", "matlab.tns", "sparse.mat"):
        assert run(["sttsm", "a.npy", name, "-o", "c.npy", "--overwrite"]) == 0
        assert_close(np.load("c.npy"), times(DENSE[3], X))
    assert run(["sttsm", "a.npy", "pyttb.tns"]) == 1
    assert "pyttb lists rows" in capsys.readouterr().err


def test_unique_entries_may_be_a_vector_in_an_array_file():
    scipy.io.savemat("v.mat", {"v": colex(DENSE[3])})
    assert np.array_equal(bt.load("v.mat", order=3, layout="colex").to_dense(), DENSE[3])
    with pytest.raises(ValueError, match="layout"):
        bt.load("v.mat", order=3)


def test_a_damaged_mat_file_does_not_crash_its_parser():
    scipy.io.savemat("a.mat", {"A": DENSE[3], "B": DENSE[2]})
    whole = Path("a.mat").read_bytes()
    for at, byte in [(184, 200), (184, 14), (145, 8)]:  # the type of A's values, and its flag for complex ones
        Path("a.mat").write_bytes(whole[:at] + bytes([byte]) + whole[at + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            bt.load("a.mat", variable="A")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_nothing_is_unpickled():
    np.savez("a.npz", A=np.array([Trap()]))
    np.save("a.npy", np.array([Trap()]))
    for name in ("a.npz", "a.npy"):
        with pytest.raises(ValueError, match="of numbers"):
            bt.load(name)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("name", ["plain", "fort.30", "FORCE_CONSTANTS", "a.npy", "a.mat", "a.txt"])
@pytest.mark.parametrize(("format", "order"), [("text", 3), ("tns", 3), ("tns", 1), ("mat", 1), ("npz", 2)])
def test_a_file_that_says_its_format_is_read_under_any_name(name, format, order):
    A = bt.random(order, 3, seed=0)
    A.save(name, format=format)
    assert bt.load(name) == A


def test_a_declared_layout_is_never_taken_for_spectros():
    A = bt.random(3, 3, seed=0)
    A.save("fort.30", format="text", layout="lex")
    assert bt.load("fort.30", format="spectro") == A


@pytest.mark.parametrize("format", ["npy", "mat"])
def test_a_layout_with_no_order_gets_a_warning(format):
    bt.from_dense(np.arange(10.0)).save("entries", format=format)
    with pytest.warns(UserWarning, match="pass order"):
        assert bt.load("entries", layout="lex").shape == (10,)


def test_fortran_drops_the_e_of_a_long_exponent():
    Path("a.txt").write_text(" 0.1250E+01  0.1234-100\n-0.5000+120\n")
    assert bt.load("a.txt", order=2, layout="lex").to_packed().tolist() == [1.25, 0.1234e-100, -0.5e120]
