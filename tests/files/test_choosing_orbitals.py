"""Active spaces of orbitals in any order, and integrals that go out as they came in."""

import numpy as np
import pytest

import blocktensor as bt

pytest.importorskip("pyscf")
from pyscf import ao2mo, fci, gto, mcscf, scf


@pytest.fixture(scope="module")
def water():
    atoms = "O 0 0 0.11; H 0 0.76 -0.47; H 0 -0.76 -0.47"
    return scf.RHF(gto.M(atom=atoms, basis="6-31g", symmetry=True, verbose=0)).run()


def integrals_of(field, order, with_energies):
    C = np.asarray(field.mo_coeff)[:, order]
    known = {"orbsym": field.get_orbsym()[order] + 1, "core_energy": field.energy_nuc(), "electrons": 10}
    energies = field.mo_energy[order] if with_energies else None
    return bt.Integrals(C.T @ field.get_hcore() @ C, ao2mo.full(field.mol, C), orbital_energies=energies, **known)


def energy(space):
    two = space.two_electron.to_dense()
    return fci.direct_spin1.kernel(space.one_electron, two, space.orbitals, space.electrons, ecore=space.core_energy)[0]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("with_energies", [True, False])
def test_counts_warn_of_orbitals_by_irrep_and_lists_give_the_casci_energy(water, with_energies):
    casci = mcscf.CASCI(water, 4, 4).kernel()[0]
    assert energy(integrals_of(water, np.arange(13), with_energies).active_space(3, 4)) == pytest.approx(
        casci, abs=1e-7
    )

    order = np.argsort(water.get_orbsym(), kind="stable")
    by_irrep, place = integrals_of(water, order, with_energies), np.argsort(order)
    with pytest.warns(UserWarning, match="not in order of energy"):
        by_irrep.active_space(3, 4)
    space = by_irrep.active_space(place[:3], place[3:7].tolist())
    assert energy(space) == pytest.approx(casci, abs=1e-7)
    assert list(space.orbsym) == list(water.get_orbsym()[3:7] + 1)


@pytest.mark.parametrize(
    ("core", "active", "cause"),
    [([0, 0], None, "twice"), ([0], [0, 1], "both in core"), ([13], None, "orbital of core"), ([0], [], "no orbital")],
)
def test_bad_lists_of_orbitals(water, core, active, cause):
    with pytest.raises(ValueError, match=cause):
        integrals_of(water, np.arange(13), True).active_space(core, active)


@pytest.mark.filterwarnings("ignore:the matrix keeps")  # PySCF drops an orbital that nearly depends on the others
def test_s8_goes_out_as_s8_in_a_diffuse_basis(tmp_path):
    chain = gto.M(atom=[("H", (0, 0, 0.9 * i)) for i in range(8)], basis="6-31++g", verbose=0)
    field, packed = scf.RHF(chain).run(), chain.intor("int2e", aosym="s8")
    X, atomic = field.mo_coeff.T, bt.from_packed(packed, 4, "s8")
    expected = ao2mo.restore(8, ao2mo.full(packed, X.T), len(X))
    molecular = bt.Integrals(field.get_hcore(), packed, electrons=8).transform(X)
    for tensor in (molecular.two_electron, bt.sttsm(atomic, X), bt.sttsm(atomic.lazy(), X).compute()):
        assert np.allclose(tensor.to_packed("s8"), expected, rtol=0, atol=1e-5)
        tensor.save(tmp_path / "eri.txt", layout="s8", overwrite=True)
    with pytest.raises(ValueError, match="cannot be exchanged"):
        bt.sttsm(atomic, {(0, 1): X, (2, 3): X[::-1]}).to_packed("s8")
