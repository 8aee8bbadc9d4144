"""Localize the occupied orbitals of water, by the rotation that maximizes their self-repulsion (Edmiston-Ruedenberg).

The sum of (ii|ii) over the orbitals is <G, sttsm(A, X)>, where A are the integrals, the rows of X are the orbitals, and
G is 1 on its diagonal. One tensordot gives its gradient. It needs `pip install pyscf`.
"""

import numpy as np
from pyscf import gto, lo, scf

import blocktensor as bt

ATOMS = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
MOST_STEPS, MOST_RESTARTS = 2000, 10

water = gto.M(atom=ATOMS, basis="sto-3g", verbose=0)
occupied = scf.RHF(water).run().mo_coeff[:, : water.nelectron // 2]
count = occupied.shape[1]

# (ij|kl) of the occupied orbitals. Only its fully symmetric part adds to (ii|ii).
integrals = bt.sttsm(bt.from_packed(water.intor("int2e", aosym="s8"), order=4, layout="s8"), occupied.T)
A = bt.from_dense(integrals.to_dense(), symmetrize=True)
G = bt.from_factors(np.ones(count), np.eye(count), 4)

# The canonical orbitals are a saddle point, so start from a random rotation.
X = np.linalg.qr(np.random.default_rng(0).standard_normal((count, count))).Q
for _ in range(MOST_STEPS):
    gradient = 4 * bt.tensordot(G, bt.sttsm_but_one(A, X), axes=([1, 2, 3], [1, 2, 3])).to_dense()
    torque = gradient @ X.T - X @ gradient.T
    if np.abs(torque).max() < 1e-7:
        break
    left, _, right = np.linalg.svd(gradient)
    X = left @ right  # the rotation that is nearest to the gradient
found = G.inner(bt.sttsm(A, X))

# PySCF's own search may stop at a saddle point too, which its test of stability then leaves.
search = lo.ER(water, occupied).set(conv_tol=1e-10)
theirs = search.kernel()
for _ in range(MOST_RESTARTS):
    start, stable = search.stability(return_status=True)
    if stable:
        break
    theirs = search.kernel(start)
expected = lo.ER(water, theirs).cost_function()
overlaps = np.abs(X @ occupied.T @ water.intor("int1e_ovlp") @ theirs).max(axis=1)

print(f"canonical orbitals  {G.inner(A):.8f} hartree")
print(f"localized orbitals  {found:.8f} hartree  (PySCF: {expected:.8f})")
print(f"least overlap with one of PySCF's orbitals: {overlaps.min():.6f}")
assert abs(found - expected) < 1e-6 and overlaps.min() > 0.9999
