"""The MP2 energy of benzene, with integrals that the workers of a local cluster compute as they need them.

Name a basis to replace the small default: with 6-31++G** the integrals have 1.06 GB of blocks, which no worker
could hold.
It needs `pip install pyscf`.
"""

import functools
import sys
import time

import numpy as np
from distributed import Client, LocalCluster
from pyscf import gto, mp, scf

import blocktensor as bt

RADII = {"C": 1.39, "H": 2.48}  # angstrom
WORKERS, WORKER_MEMORY = 2, "700MB"


def benzene(basis: str) -> gto.Mole:
    angles = np.arange(6) * np.pi / 3
    atoms = [(name, (r * np.cos(angle), r * np.sin(angle), 0)) for name, r in RADII.items() for angle in angles]
    return gto.M(atom=atoms, basis=basis, verbose=0)


def integrals(molecule: gto.Mole, at: tuple[slice, ...]) -> np.ndarray:
    """PySCF computes whole shells, so take those that cover the block and cut off the rest."""
    starts = molecule.ao_loc_nr()
    shells, within = [], []
    for own in at:
        first = np.searchsorted(starts, own.start, side="right") - 1
        shells += [first, np.searchsorted(starts, own.stop)]
        within.append(slice(own.start - starts[first], own.stop - starts[first]))
    return molecule.intor("int2e", shls_slice=shells)[tuple(within)]


def main(basis: str = "sto-3g") -> None:
    molecule = benzene(basis)
    hartree_fock = scf.RHF(molecule).run()
    occupied, virtual = slice(molecule.nelectron // 2), slice(molecule.nelectron // 2, None)
    X, n = hartree_fock.mo_coeff.T, molecule.nao

    block = functools.partial(integrals, molecule)
    atomic = bt.from_blocks(block, (n, n, n, n), symmetry=((0, 1), (2, 3)), lazy=True)
    product = bt.sttsm(atomic, [X[occupied], X[virtual], X[occupied], X[virtual]])
    cluster = LocalCluster(n_workers=WORKERS, threads_per_worker=1, memory_limit=WORKER_MEMORY, dashboard_address=None)
    with cluster, Client(cluster) as client:
        print(product.plan(scheduler=client))
        began = time.perf_counter()
        ovov = product.to_dense(scheduler=client)
        seconds = time.perf_counter() - began

    # E = sum of (ia|jb) (2 (ia|jb) - (ib|ja)) / (e_i - e_a + e_j - e_b)
    gaps = np.subtract.outer(hartree_fock.mo_energy[occupied], hartree_fock.mo_energy[virtual])
    correction = np.sum(ovov * (2 * ovov - ovov.transpose(0, 3, 2, 1)) / np.add.outer(gaps, gaps))
    expected = mp.MP2(hartree_fock).run().e_corr

    print(f"{n} orbitals, {atomic.nbytes / 1e6:.0f} MB of blocks, {WORKERS} workers of {WORKER_MEMORY}")
    print(f"MP2 correction {correction:.9f} in {seconds:.0f} s  (PySCF: {expected:.9f})")
    assert abs(correction - expected) < 1e-8


if __name__ == "__main__":
    main(*sys.argv[1:])
