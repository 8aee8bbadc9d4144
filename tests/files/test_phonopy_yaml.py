"""Every form of phonopy's YAML serves as a cell, and its own force constants are read."""

import gzip
import lzma

import numpy as np
import pytest
import yaml
from helpers import assert_close

import blocktensor as bt

phonopy = pytest.importorskip("phonopy")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*Point group symmetries")


def crystal_and_constants(shift=0.0, **options):
    """Rock salt in its cubic cell. One atom may lie a little off its place."""
    from phonopy.structure.atoms import PhonopyAtoms

    corners = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
    positions = np.vstack([corners, (corners + 0.5) % 1])
    positions[1, 0] += shift
    cell = PhonopyAtoms(symbols=["Na"] * 4 + ["Cl"] * 4, cell=5.6 * np.eye(3), scaled_positions=positions)
    crystal = phonopy.Phonopy(cell, [2, 1, 1], primitive_matrix="F", **options)
    x = (crystal.supercell.scaled_positions * 4).round() / 4
    waves = np.cos(2 * np.pi * (x[:, None] - x))
    full = waves[..., :, None] * waves[..., None, :]
    return crystal, full


def saved(crystal, constants, path):
    crystal.force_constants = constants
    crystal.save(path, settings={"force_constants": constants is not None})
    return yaml.safe_load(path.read_text())


def dense(full):
    return full.transpose(0, 2, 1, 3).reshape(3 * len(full), -1)


@pytest.mark.parametrize("left_out", [(), ("reduced_to",), ("reduced_to", "primitive_cell"), ("supercell",)])
@pytest.mark.parametrize(("shift", "tolerance"), [(0, 1e-5), (0.004, 0.1)])
def test_a_cell_with_less_in_it(left_out, shift, tolerance, tmp_path):
    crystal, full = crystal_and_constants(shift, symprec=tolerance)
    document = saved(crystal, full[crystal.primitive.p2s_map], tmp_path / "a.yaml")
    for key in left_out:
        for holder in document, *document["supercell"]["points"]:
            holder.pop(key, None)
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(document))
    assert_close(bt.load(tmp_path / "a.yaml").to_dense(), dense(full))


@pytest.mark.parametrize(("suffix", "opener"), [(".xz", lzma.open), (".gz", gzip.open)])
@pytest.mark.parametrize("is_compact", [False, True])
def test_compressed(suffix, opener, is_compact, tmp_path):
    crystal, full = crystal_and_constants()
    saved(crystal, full[crystal.primitive.p2s_map] if is_compact else full, tmp_path / "a.yaml")
    with opener(tmp_path / f"b.yaml{suffix}", "wb") as file:
        file.write((tmp_path / "a.yaml").read_bytes())
    assert_close(bt.load(tmp_path / f"b.yaml{suffix}").to_dense(), dense(full))


def test_yaml_without_force_constants_or_cut_short_says_so(tmp_path):
    crystal, full = crystal_and_constants()
    saved(crystal, None, tmp_path / "a.yaml")
    with pytest.raises(ValueError, match="no force constants in it"):
        bt.load(tmp_path / "a.yaml")
    saved(crystal, full, tmp_path / "a.yaml")
    (tmp_path / "a.yaml").write_text("\n".join((tmp_path / "a.yaml").read_text().splitlines()[:-8]))
    with pytest.raises(ValueError, match="cut short"):
        bt.load(tmp_path / "a.yaml")
