"""From phono3py's default output to the normal modes of a crystal and the cubic couplings between them.

The first part stands in for your own calculation: it runs phono3py on a model of GaAs, with Morse bonds between
nearest neighbours. The second part needs only the files fc2.hdf5, fc3.hdf5 and phono3py.yaml that phono3py writes.
It needs `pip install phono3py`.
"""

import itertools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import phono3py
import phonopy
from phonopy.structure.atoms import PhonopyAtoms

import blocktensor as bt

LATTICE = 5.65  # angstrom
BOND, DEPTH, STIFFNESS = (
    2.4,
    1.6,
    1.3,
)  # in angstrom, eV and 1/angstrom. The bonds are stretched, so shear costs energy.
THZ = 15.633302  # the frequency of sqrt(1 eV / angstrom^2 / amu)


def morse_forces(lattice: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """On each atom, from its four nearest neighbours, which may lie in the next supercells."""
    images = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ lattice
    bonds = positions[:, None, None] - positions[None, :, None] + images
    lengths = np.linalg.norm(bonds, axis=-1, keepdims=True)
    lengths[(lengths == 0) | (lengths > 3)] = np.inf
    decay = np.exp(-STIFFNESS * (lengths - BOND))
    return np.sum(2 * DEPTH * STIFFNESS * (decay**2 - decay) * bonds / lengths, axis=(1, 2))


def run_phono3py(folder: Path) -> None:
    lattice = LATTICE / 2 * (1 - np.eye(3))
    crystal = PhonopyAtoms(["Ga", "As"], cell=lattice, scaled_positions=[[0, 0, 0], [0.25, 0.25, 0.25]])
    job = phono3py.Phono3py(crystal, supercell_matrix=[2, 2, 2], primitive_matrix="P")
    job.generate_displacements()
    job.forces = [morse_forces(cell.cell, cell.positions) for cell in job.supercells_with_displacements]
    job.save(folder / "phono3py_params.yaml")
    subprocess.run(["phono3py-load", "phono3py_params.yaml"], cwd=folder, check=True, capture_output=True)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    run_phono3py(folder)

    # The files are compact: they have rows for 2 of the 16 atoms. The cell supplies the rest.
    cell = folder / "phono3py.yaml"
    fc2 = bt.load(folder / "fc2.hdf5", cell=cell, symmetrize=True)
    fc3 = bt.load(folder / "fc3.hdf5", cell=cell, symmetrize=True)
    phonon = phonopy.load(cell, force_constants_filename=folder / "fc2.hdf5")

supercell = phonon.supercell
atoms = len(supercell)
masses = np.repeat(supercell.masses, 3)  # the index is 3 * atom + axis

# The acoustic sum rule says that moving all atoms together costs nothing. Fitting and averaging break it a little.
# The projector that removes the three translations restores it, and keeps the tensors symmetric.
translations = np.tile(np.eye(3), atoms) / np.sqrt(atoms)
projector = np.eye(3 * atoms) - translations.T @ translations
fc2, fc3 = bt.sttsm(fc2, projector), bt.sttsm(fc3, projector)
drift = np.abs(bt.ttm(fc3, translations, 0).to_dense()).max()

# The normal modes are the eigenvectors of the mass-weighted Hessian. The lowest three are the translations.
squares, vectors = np.linalg.eigh(fc2.to_dense() / np.sqrt(np.outer(masses, masses)))
frequencies = THZ * np.sqrt(squares[3:])
displacements = vectors.T[3:] / np.sqrt(masses)  # a mode in each row

# The third derivatives of the energy along the modes
couplings = bt.sttsm(fc3, displacements)

# The modes of this supercell are phonopy's at the 8 wave vectors that fit in it.
phonon.run_qpoints(list(itertools.product((0, 0.5), repeat=3)))
expected = np.sort(phonon.qpoints.frequencies, axis=None)[3:]


def model_coupling(a: int, b: int, c: int, step: float = 0.1) -> float:
    """The same derivative, by differences of the model's forces."""
    total = 0.0
    for sign_a, sign_b in itertools.product((1, -1), repeat=2):
        moved = step * (sign_a * displacements[a] + sign_b * displacements[b])
        forces = morse_forces(supercell.cell, supercell.positions + moved.reshape(atoms, 3))
        total -= sign_a * sign_b * forces.ravel() @ displacements[c]
    return total / (2 * step) ** 2


sizes = np.abs(couplings.to_dense())
strongest = tuple(int(mode) for mode in np.unravel_index(sizes.argmax(), sizes.shape))
difference = np.abs(frequencies - expected).max()

print(f"{atoms} atoms; the cubic force constants break the sum rule by {drift:.0e} eV/A^3 after the projector")
print(f"{len(frequencies)} modes from {frequencies[0]:.3f} to {frequencies[-1]:.3f} THz")
print(f"largest difference from phonopy: {difference:.0e} THz")
print(f"strongest coupling, of the modes at {frequencies[list(strongest)].round(3)} THz, in eV/(A^3 amu^1.5):")
print(f"  {couplings[strongest]:.5f} from phono3py's files, and {model_coupling(*strongest):.5f} from the model")
assert drift < 1e-10 and difference < 1e-4
assert np.isclose(couplings[strongest], model_coupling(*strongest), rtol=0.02)


def bloch_waves(q: np.ndarray) -> np.ndarray:
    """The displacements of the supercell's atoms, with a row for each band at the wave vector q."""
    primitive = phonon.primitive
    phonon.run_qpoints([q], with_eigenvectors=True)
    polarizations = phonon.qpoints.eigenvectors[0].T.reshape(-1, len(primitive), 3)
    in_primitive = [primitive.p2p_map[atom] for atom in primitive.s2p_map]
    phases = np.exp(2j * np.pi * supercell.positions @ np.linalg.inv(primitive.cell) @ q)
    waves = polarizations[:, in_primitive] * phases[:, None] * np.sqrt(len(primitive) / atoms)
    return waves.reshape(-1, 3 * atoms) / np.sqrt(masses)


# Three phonons of different wave vectors need a matrix for each mode. This is right only if each q fits in the
# supercell, here with components of 0 or 1/2. At any other q, the phase of a pair of atoms depends on which periodic
# image is nearest, and no matrix can say that: use phono3py there.
q1, q2 = np.array([0.5, 0, 0]), np.array([0, 0.5, 0])
allowed = bt.sttsm(fc3, [bloch_waves(q1), bloch_waves(q2), bloch_waves(-q1 - q2)])
forbidden = bt.sttsm(fc3, [bloch_waves(q1), bloch_waves(q2), bloch_waves(q1)])
print(f"couplings of three wave vectors that add up to 0 have the norm {allowed.norm():.5f}")
print(f"  and of three that do not, {forbidden.norm():.0e}")
assert forbidden.norm() < 1e-8 * allowed.norm()

# The waves are normal modes: they make the Hessian diagonal, with phonopy's frequencies.
waves = bloch_waves(q1)
hessian = bt.sttsm(fc2, [waves.conj(), waves]).to_dense()
assert np.allclose(hessian, np.diag((phonon.qpoints.frequencies[0] / THZ) ** 2), atol=1e-5)
