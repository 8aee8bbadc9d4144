"""Compact force constants, with phonopy and phono3py as the writers and the judges."""

import itertools
import os
import shutil
import tracemalloc
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import assert_close, normal

import blocktensor as bt
from blocktensor._cli.main import run

phonopy = pytest.importorskip("phonopy")
phono3py = pytest.importorskip("phono3py")

from phono3py import file_IO as files3  # noqa: E402
from phonopy import file_IO as files2  # noqa: E402
from phonopy.structure.atoms import PhonopyAtoms  # noqa: E402

CRYSTAL = PhonopyAtoms(
    ["Ga", "As"], cell=2.8 * (1 - np.eye(3)), scaled_positions=[[0.01, 0.01, 0.01], [0.26, 0.26, 0.26]]
)


def spring_forces(cell):
    images = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ cell.cell
    bonds = cell.positions[:, None, None] - cell.positions[None, :, None] + images
    lengths = np.linalg.norm(bonds, axis=-1, keepdims=True)
    return np.sum((lengths < 4.3) * np.exp(2.4 - lengths) * bonds, axis=(1, 2))


def job_for(matrix, **options):
    with warnings.catch_warnings(action="ignore"):
        return phono3py.Phono3py(CRYSTAL, matrix, primitive_matrix="P", **options)


def dense(by_atom):
    order = by_atom.ndim // 2
    return by_atom.transpose([axis for k in range(order) for axis in (k, order + k)]).reshape(
        [3 * len(by_atom)] * order
    )


def mean_of_transposes(array):
    return np.mean([array.transpose(axes) for axes in itertools.permutations(range(array.ndim))], axis=0)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A job with another supercell for order 2, its files, and its full force constants by order.

    No translation of a supercell of length 3 is its own inverse, so a wrong sign would show.
    """
    folder, job = tmp_path_factory.mktemp("crystal"), job_for([3, 2, 1], phonon_supercell_matrix=[3, 3, 1])
    job.generate_displacements()
    job.forces = [spring_forces(cell) for cell in job.supercells_with_displacements]
    job.phonon_forces = [spring_forces(cell) for cell in job.phonon_supercells_with_displacements]
    full = {}
    for compact in (False, True):
        job.produce_fc3(is_compact_fc=compact)
        job.produce_fc2(is_compact_fc=compact)
        full = full or {2: job.fc2.copy(), 3: job.fc3.copy()}
    assert job.fc3.shape[:2] == (2, 12) and job.fc2.shape[:2] == (2, 18)
    p2s_map = job.phonon_primitive.p2s_map
    files3.write_fc3_to_hdf5(job.fc3, filename=folder / "fc3.hdf5", p2s_map=job.primitive.p2s_map)
    files3.write_fc2_to_hdf5(job.fc2, filename=folder / "fc2.hdf5", p2s_map=p2s_map, physical_unit="Ry/au^2")
    files2.write_FORCE_CONSTANTS(job.fc2, folder / "FORCE_CONSTANTS", p2s_map=p2s_map)
    job.save(folder / "phono3py.yaml", settings={"force_sets": False, "displacements": False})
    return folder, job, full


@pytest.fixture
def full(made, tmp_path, monkeypatch):
    """In a copy of the job's folder."""
    shutil.copytree(made[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return made[2]


def save_cell(name, matrix):
    with warnings.catch_warnings(action="ignore"):
        phonopy.Phonopy(CRYSTAL, matrix, primitive_matrix="P").save(name)


@pytest.mark.parametrize(("name", "order"), [("fc3.hdf5", 3), ("fc2.hdf5", 2), ("FORCE_CONSTANTS", 2)])
def test_compact_files_equal_the_full_force_constants(full, name, order, capsys):
    expected = mean_of_transposes(dense(full[order]))
    with warnings.catch_warnings(action="error"):
        for lazy, block_size in [(False, None), (True, 7)]:
            found = bt.load(name, lazy, cell="phono3py.yaml", symmetrize=True, block_size=block_size)
            assert_close(found.to_dense(), expected, 1e-9)
    with pytest.warns(UserWarning, match="cell was taken from phono3py.yaml"):
        assert bt.load(name, symmetrize=True) == found.compute()
    os.rename("phono3py.yaml", "mine.yaml")
    assert run(["info", name]) == 1 and "--cell" in capsys.readouterr().err
    assert run(["convert", name, "out.zarr", "--cell", "mine.yaml", "--symmetrize"]) == 0
    assert bt.load("out.zarr") == found.compute()


def test_what_is_not_symmetric_is_refused_or_kept_by_its_sorted_entry(full):
    with h5py.File("fc3.hdf5", "r+") as file:
        file["fc3"][0, 1, 7, 0, 1, 2] += 0.1
    with pytest.raises(ValueError, match=r"not symmetric.*\(0, 4, 23\).*symmetrize=True"):
        bt.load("fc3.hdf5", cell="phono3py.yaml")
    found = bt.load("fc3.hdf5", cell="phono3py.yaml", rtol=0.2)
    assert found[23, 0, 4] == pytest.approx(full[3][0, 1, 7, 0, 1, 2] + 0.1)


def test_arrays_in_memory(made, full, client):
    job = made[1]
    for order, compact in [(2, job.fc2), (3, job.fc3)]:
        expected, before = mean_of_transposes(dense(full[order])), compact.copy()
        for array, cell in [(compact, job), (compact, "phono3py.yaml"), (full[order], None), (full[order], job)]:
            assert_close(bt.from_force_constants(array, cell=cell, symmetrize=True), expected, 1e-9)
        assert np.array_equal(compact, before)
    lazy = bt.from_force_constants(before, 5, cell=job, rtol=0.2, lazy=True)
    expected = bt.from_force_constants(before, cell=job, rtol=0.2)
    before[...] = 0
    assert lazy.compute(scheduler=client) == expected
    for array, options, message in [
        (job.fc3, {}, "compact.*2 of 12 atoms.*as cell"),
        (job.fc3, {"cell": 3}, "cell must be"),
        (dense(full[2]), {}, "from_dense"),
        (job.fc3 * np.nan, {"cell": job}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            bt.from_force_constants(array, **options)


@pytest.mark.parametrize("symmetrize", [False, True])
@pytest.mark.parametrize(
    ("name", "matrix", "why"),
    [
        ("fc3.hdf5", [2, 2, 2], "its supercell has 16 atoms"),
        ("fc3.hdf5", [2, 3, 1], "should be equal"),
        ("fc3.hdf5", [6, 1, 1], "should be equal"),
        ("FORCE_CONSTANTS", [9, 1, 1], "should be equal"),
    ],
)
def test_a_cell_that_does_not_match_is_an_error(full, name, matrix, why, symmetrize):
    save_cell("other.yaml", matrix)
    with pytest.raises(ValueError, match=f"other.yaml does not match.*{why}"):
        bt.load(name, cell="other.yaml", symmetrize=symmetrize)


def test_the_rows_must_be_those_of_the_primitive_cell(full):
    with h5py.File("fc3.hdf5", "r+") as file:
        file["p2s_map"][1] = 3
    with pytest.raises(ValueError, match=r"has the atoms \[1, 7\], and they have rows for \[1, 4\]"):
        bt.load("fc3.hdf5")
    np.save("full.npy", mean_of_transposes(dense(full[3])))
    assert bt.load("full.npy", cell="phono3py.yaml").shape == (36,) * 3
    np.save("other.npy", np.ones((6, 6, 6)))
    with pytest.raises(ValueError, match="does not match"):
        bt.load("other.npy", cell="phono3py.yaml")


def test_a_usual_file_of_another_calculation_is_passed_over(full):
    save_cell("phonopy.yaml", [2, 2, 2])
    save_cell("phonopy_disp.yaml", [3, 3, 1])
    with pytest.warns(UserWarning, match="taken from phonopy_disp.yaml"):
        assert_close(bt.load("FORCE_CONSTANTS", symmetrize=True), mean_of_transposes(dense(full[2])), 1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text + "trap: !!python/object/apply:os.mkdir [made]\n", "not plain YAML"),
        (lambda text: text.replace("reduced_to", "was").replace("lattice", "was"), "reduced_to"),
        (lambda text: text.replace("reduced_to: 7", "reduced_to: 70"), "reduced_to"),
        (lambda text: text.replace("0.336666", "0.436666"), "not copies of its primitive cell"),
        (lambda text: "Ga As\n1.0\n", "does not list the points"),
        (lambda text: "", "does not list the points"),
    ],
)
def test_a_bad_cell_is_named(full, change, message):
    Path("cell.yaml").write_text(change(Path("phono3py.yaml").read_text()))
    with pytest.raises(ValueError, match=f"cell.yaml.*{message}"):
        bt.load("fc3.hdf5", cell="cell.yaml", symmetrize=True)
    assert not Path("made").exists()


def test_the_dense_array_is_never_held(full):
    save_cell("large.yaml", [3, 3, 3])
    files3.write_fc3_to_hdf5(np.full((2, 54, 54, 3, 3, 3), 0.5), filename="large.hdf5")
    tracemalloc.start()
    A = bt.load("large.hdf5", cell="large.yaml", symmetrize=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert A[161, 0, 64] == 0.5 and peak < 0.6 * 8 * 162**3


def test_they_read_what_we_write_with_its_unit(full, capsys):
    for line in ["fc2.hdf5 out2.hdf5", "fc3.hdf5 out3.hdf5", "fc2.hdf5 out.FORCE_CONSTANTS"]:
        assert run(["convert", *line.split(), "--cell", "phono3py.yaml", "--symmetrize"]) == 0
    said = capsys.readouterr().err
    assert "out2.hdf5 holds force constants of 18 atoms" in said and "Ry/au^2, is not recorded" in said
    assert "Warning" not in said
    fc2, unit = files2.read_force_constants_hdf5("out2.hdf5", return_physical_unit=True)
    assert unit == "Ry/au^2"
    assert_close(dense(fc2), mean_of_transposes(dense(full[2])), 1e-9)
    assert_close(files2.parse_FORCE_CONSTANTS("out.FORCE_CONSTANTS"), fc2)
    fc3 = files3.read_fc3_from_hdf5("out3.hdf5")
    assert_close(dense(fc3), mean_of_transposes(dense(full[3])), 1e-9)
    files3.write_fc3_to_hdf5(fc3, filename="theirs.hdf5")
    assert os.path.getsize("out3.hdf5") < 1.2 * os.path.getsize("theirs.hdf5")

    np.save("x.npy", normal((6, 54)))
    for flags, expected in [("", "Ry/au^2"), ("--scale 2", None), ("--scale 2 --out-unit eV/au^2", "eV/au^2")]:
        assert run(f"sttsm out2.hdf5 x.npy -o c.hdf5 --overwrite {flags}".split()) == 0
        assert files2.read_force_constants_hdf5("c.hdf5", return_physical_unit=True)[1] == expected
        assert ("pass --out-unit" in capsys.readouterr().err) == (expected is None)


@pytest.mark.parametrize("lazy", [False, True])
def test_save_keeps_the_unit_that_was_loaded(full, lazy):
    A = bt.load("fc2.hdf5", lazy, cell="phono3py.yaml", symmetrize=True)
    for tensor, unit, expected in [(A, None, "Ry/au^2"), (2 * A, None, None), (2 * A, "eV/au^2", "eV/au^2")]:
        tensor.save("fc2-out.hdf5", overwrite=True, format="hdf5", unit=unit)
        assert files2.read_force_constants_hdf5("fc2-out.hdf5", return_physical_unit=True)[1] == expected
    with pytest.raises(ValueError, match="only HDF5"):
        A.save("a.npy", unit="eV")
