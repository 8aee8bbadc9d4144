"""The MP2 energy of water in STO-3G: PySCF makes the integrals, and sttsm takes them to molecular orbitals.

The geometry and the expected value are those of project 4 in github.com/CrawfordGroup/ProgrammingProjects.
It needs `pip install pyscf`.
"""

import numpy as np
from pyscf import gto, scf

import blocktensor as bt

PUBLISHED = -0.049149636120
ATOMS = "O 0 -0.143225816552 0; H 1.638036840407 1.136548822547 0; H -1.638036840407 1.136548822547 0"

water = gto.M(atom=ATOMS, unit="bohr", basis="sto-3g", verbose=0)
hartree_fock = scf.RHF(water).run(conv_tol=1e-12)

# The lazy tensor reads PySCF's packed array where it lies, and each mode gets only the orbitals that it needs.
atomic = bt.from_packed(water.intor("int2e", aosym="s8"), order=4, layout="s8", lazy=True)
occupied, virtual = slice(water.nelectron // 2), slice(water.nelectron // 2, None)
X = hartree_fock.mo_coeff.T
ovov = bt.sttsm(atomic, [X[occupied], X[virtual], X[occupied], X[virtual]]).to_dense()

# E = sum of (ia|jb) (2 (ia|jb) - (ib|ja)) / (e_i - e_a + e_j - e_b)
gaps = np.subtract.outer(hartree_fock.mo_energy[occupied], hartree_fock.mo_energy[virtual])
correction = np.sum(ovov * (2 * ovov - ovov.transpose(0, 3, 2, 1)) / np.add.outer(gaps, gaps))

print(f"SCF energy      {hartree_fock.e_tot:14.9f}")
print(f"MP2 correction  {correction:14.9f}  (published: {PUBLISHED:.9f})")
assert abs(correction - PUBLISHED) < 1e-7
