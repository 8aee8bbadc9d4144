"""Two-electron integrals and FCIDUMP, with PySCF as the client."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin, symmetric, times
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._cli.main import run
from blocktensor._files import values

PAIRS = ((0, 1), (2, 3))
HEADER = " &FCI NORB=  3,NELEC= 2,MS2=0,\n  ORBSYM=1,2,1,\n  ISYM=1,\n &END\n"


def eight_fold(n):
    array = sorted_twin(normal((n,) * 4), PAIRS)
    return array + array.transpose(2, 3, 0, 1)


def s4(array):
    return array[np.tril_indices(len(array))][:, *np.tril_indices(array.shape[2])]


def s8(array):
    return s4(array)[np.tril_indices(len(s4(array)))]


ERI, H = eight_fold(3), symmetric(2, 3)


def dump(header=HEADER, listed=lambda p, q, r, s: p >= q and r >= s and (p, q) >= (r, s), number="{:24.16E}"):
    rows = [(ERI[index], *np.add(index, 1)) for index in np.ndindex(ERI.shape) if listed(*index)]
    rows += [(H[i, j], i + 1, j + 1, 0, 0) for i, j in zip(*np.tril_indices(3), strict=True)]
    rows += [(-0.5, 1, 0, 0, 0), (9.25, 0, 0, 0, 0)]
    return header + "".join((number + "{:4d}" * 4 + "\n").format(*row) for row in rows)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("FCIDUMP").write_text(text)
    return bt.read_fcidump("FCIDUMP", **options)


@given(n=st.integers(1, 7), block_size=st.integers(1, 8))
def test_pair_layouts(n, block_size):
    array = eight_fold(n)
    for entries, layout in [(s4(array), "s4"), (s4(array).ravel(), "s4"), (s8(array), "s8")]:
        A = bt.from_packed(entries, 4, layout, block_size)
        assert A.symmetry == PAIRS and np.array_equal(A.to_dense(), array)
    whole = symmetric(4, n)
    for tensor, dense in [(A, array), (A.lazy(), array), (bt.from_dense(whole, block_size), whole)]:
        assert np.array_equal(tensor.to_packed("s4"), s4(dense)) and np.array_equal(tensor.to_packed("s8"), s8(dense))


def test_s8_checks_that_the_pairs_may_be_exchanged():
    matrix = s4(eight_fold(24))
    matrix[4, 298] += 1e-5
    A = bt.from_packed(matrix, 4, "s4")
    with pytest.raises(ValueError, match=r"cannot be exchanged.*\(22, 23, 1, 2\)"):
        A.to_packed("s8")
    assert np.array_equal(A.to_packed("s8", rtol=1e-4), matrix[np.tril_indices(300)])
    oblong = bt.from_packed(normal((3, 6)), 4, "s4")
    assert oblong.shape == (2, 2, 3, 3) and np.array_equal(oblong.to_packed("s4"), normal((3, 6)))
    for call, message in [
        (lambda: oblong.to_packed("s8"), "cannot be exchanged"),
        (lambda: bt.random(3, 3).to_packed("s4"), "order 4"),
        (lambda: bt.from_packed(np.ones(21), 3, "s8"), "order must be 4"),
        (lambda: bt.from_packed(np.ones(20), 4, "s8"), "n = 3 has 21"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    "text",
    [
        dump(),
        dump(listed=lambda p, q, r, s: p >= q and r >= s),
        dump(listed=lambda p, q, r, s: p <= q and r <= s and (p, q) <= (r, s)),
        dump(listed=lambda *index: True),
        dump().replace("E+", "D+").replace("E-", "D-").replace("\n", "\r\n\r\n"),
        dump("&FCI\nNORB=3,\nNELEC=2,\nMS2=0,\nUHF=.FALSE.,\nORBSYM=1,\n2,1,\nISYM=1,\nPNTGRP=C2V,\n&END\n"),
        dump("$fci norb = 3 nelec = 2 orbsym = 1 2 3*1 iuhf=0 /\n"),
    ],
    ids=["8-fold", "4-fold", "upper", "every", "Fortran", "Psi4", "one line"],
)
@pytest.mark.parametrize("piece", [200, 1 << 17])
def test_each_writer_gives_the_same_integrals(text, piece, monkeypatch):
    monkeypatch.setattr(values, "_PIECE", piece)
    found = read(text)
    assert np.array_equal(found.two_electron.to_dense(), ERI) and np.array_equal(found.one_electron, H)
    assert (found.electrons, found.ms2, found.orbsym, found.core_energy) == (2, 0, (1, 2, 1), 9.25)
    assert found.orbital_energies.tolist() == [-0.5, 0, 0]
    assert np.array_equal(bt.load(Path("FCIDUMP").rename("any.txt")).to_dense(), ERI)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dump(HEADER.replace("ISYM=1", "IUHF=1")), "unrestricted"),
        (dump(HEADER.replace("ISYM=1", "UHF=.TRUE.")), "unrestricted"),
        (dump(HEADER.replace("ISYM=1", "TREL=T")), "relativistic"),
        (dump() + dump(""), "unrestricted.*row 62"),
        (dump(number="({0:.8f},0.1)".replace("{0", "{")), "complex"),
        (dump(number="{:.8f} 0.1"), "complex"),
        (dump(HEADER.replace("NORB=  3", "NORB=2")), "row 11 has the index 3"),
        (dump(HEADER.replace("NORB=  3", "NORB=99999")), "would need"),
        (dump(HEADER.replace("NORB=  3,", "")), "no NORB"),
        (dump(HEADER.replace("NELEC= 2", "NELEC=7")), "do not fit"),
        (dump(HEADER.replace("&END", "")), "no &END"),
        (dump(HEADER + "0.5 0 1 0 1\n"), "row 5 has the indices 0 1 0 1"),
        (dump(HEADER + "0.5 1 1 1\n"), "row 5 should have 5 numbers"),
        (dump(HEADER + "NaN 1 1 1 1\n"), "row 5, column 1"),
        (dump(HEADER + "0.5 1 1 2 1\n"), "row 7 differs"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_other_dialects_and_mistakes_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_lattice_model_may_have_no_core_energy():
    with pytest.warns(UserWarning, match="no core energy"):
        found = read("&FCI NORB=2 ,NELEC=2 ,MS2=0,\nORBSYM=1,1,\n&END\n-1 1 2 0 0\n-1 2 1 0 0\n4 1 1 1 1\n4 2 2 2 2\n")
    assert (found.one_electron.tolist(), found.two_electron[1, 1, 1, 1]) == ([[0, -1], [-1, 0]], 4)


def listing(eri, h, header="", listed=lambda *index: True, core="0.0 0 0 0 0\n"):
    """A file that omits zeros."""
    rows = [(eri[tuple(index)], *index + 1) for index in np.argwhere(eri) if listed(*index)]
    rows += [(h[i, j], i + 1, j + 1, 0, 0) for i, j in np.argwhere(h)]
    return f"&FCI NORB={len(h)},NELEC=2,{header} /\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows) + core


def in_momentum_space(n):
    """A Hubbard ring: an integral is zero unless it conserves momentum."""
    p, q, r, s = np.indices((n,) * 4)
    return ((p - q + r - s) % n == 0) * 4 / n, np.diag(-2 * np.cos(2 * np.pi * np.arange(n) / n).round(12))


@pytest.mark.parametrize("n", [3, 4, 5, 8])
@pytest.mark.parametrize("core", ["", "0.0 0 0 0 0\n"])
@pytest.mark.parametrize("listed", [lambda *index: True, lambda p, q, r, s: (p, q) >= (r, s)], ids=["all", "half"])
def test_four_fold_integrals_are_refused_by_name(n, core, listed):
    for options in ({}, {"symmetrize": True}):
        with pytest.raises(ValueError, match="only the 4-fold symmetry"):
            read(listing(*in_momentum_space(n), listed=listed, core=core), **options)
    with pytest.raises(ValueError, match="only the 4-fold symmetry"):
        bt.load("FCIDUMP")


def test_four_fold_integrals_that_are_listed_once_are_doubted():
    def first_of_four(p, q, r, s):
        return (p, q, r, s) == max((p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p))

    with pytest.warns(UserWarning, match="4-fold"):
        read(listing(*in_momentum_space(6), listed=first_of_four))
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(read(listing(ERI, H, listed=first_of_four)).two_electron.to_dense(), ERI)


@given(seed=st.integers(0, 1000), n=st.integers(2, 4))
def test_any_one_spelling_of_each_integral_is_enough(seed, n):
    eri, rank = eight_fold(n), normal((n,) * 4, seed=seed)

    def chosen(p, q, r, s):
        twins = [(*a, *b) for a in ((p, q), (q, p)) for b in ((r, s), (s, r))]
        return rank[p, q, r, s] == max(max(rank[twin], rank[twin[2:] + twin[:2]]) for twin in twins)

    with warnings.catch_warnings(action="error"):
        assert np.array_equal(read(listing(eri, np.eye(n), listed=chosen)).two_electron.to_dense(), eri)


def test_a_general_file_is_read_if_it_is_symmetric():
    sparse = ERI * (np.abs(ERI) > 1)
    with pytest.warns(UserWarning, match="general, but it is symmetric"):
        found = read(listing(sparse, H, "IGENERAL=1,ITGENERAL=1"))
    assert np.array_equal(found.two_electron.to_dense(), sparse) and np.array_equal(found.one_electron, H)
    for index in [(0, 1, 2, 2), (2, 2, 0, 0), (1, 0, 0, 1), (0, 2, 1, 0)]:
        for value in (0, 7):
            changed = ERI.copy()
            changed[index] = value
            with pytest.raises(ValueError, match="general"):
                read(listing(changed, H, "IGENERAL=1"))
    with pytest.raises(ValueError, match=r"general.*h\(2 1\)"):
        read(listing(ERI, np.triu(H), "ITGENERAL=1"))


def test_beta_orbitals_numbered_after_the_alpha_ones_are_named():
    with pytest.raises(ValueError, match=r"unrestricted.*twice NORB=2, from row 4"):
        read(listing(eight_fold(4), np.eye(4)).replace("NORB=4", "NORB=2"))


def test_a_whole_file_with_no_core_energy_is_read_with_a_warning():
    impurity, chain = np.zeros((4,) * 4), -np.eye(4, k=1) - np.eye(4, k=-1)
    impurity[0, 0, 0, 0], chain[0, 0] = 4, -2
    for eri, h in [(impurity, chain), (ERI, H)]:
        with pytest.warns(UserWarning, match="no core energy"):
            found = read(listing(eri, h, core=""))
        assert np.array_equal(found.two_electron.to_dense(), eri) and np.array_equal(found.one_electron, h)
        assert found.core_energy == 0
    rows = listing(ERI, H, core="").splitlines(keepends=True)
    for lost in range(1, 12):
        with pytest.raises(ValueError, match="cut short"):
            read("".join(rows[:-lost]))


def test_rows_that_differ_may_be_averaged():
    found = read(dump(HEADER + "0.5 1 1 2 1\n"), symmetrize=True)
    assert found.two_electron[0, 0, 0, 1] == pytest.approx((0.5 + ERI[0, 0, 0, 1]) / 2)


def test_a_cut_or_damaged_file_is_refused():
    whole, rng = dump().rstrip(), np.random.default_rng(0)
    ends = [at + 1 for at, character in enumerate(whole) if character == "\n"]
    cut = (whole[:length] for length in [*ends, *rng.integers(len(whole), size=40)])
    damaged = (whole[:at] + "x" + whole[at + 1 :] for at in rng.integers(len(HEADER), len(whole), size=40))
    for text in itertools.chain(cut, damaged):
        with pytest.raises(ValueError, match=r"FCIDUMP: .*(row \d|cut short)"):
            read(text)


@given(n=st.integers(1, 5), zeros=st.floats(0, 3), core=st.floats(-1e300, 1e300))
def test_saved_integrals_keep_their_bits(n, zeros, core):
    eri = eight_fold(n) * (np.abs(eight_fold(n)) > zeros)
    bt.Integrals(symmetric(2, n), eri, electrons=1, core_energy=core).save("out", overwrite=True)
    found = bt.read_fcidump("out")
    assert np.array_equal(found.two_electron.to_dense(), eri) and np.array_equal(found.one_electron, symmetric(2, n))
    assert (found.core_energy, found.ms2, found.orbital_energies) == (core, 1, None)


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints it
def test_the_commands(capsys):
    read(dump())
    np.savetxt("x.txt", X := normal((2, 3)))
    assert run(["sttsm", "FCIDUMP", "x.txt", "-o", "out.fcidump", "--scale", "2"]) == 0
    assert capsys.readouterr().err.startswith("Warning: the rows of the matrix are not orthonormal")
    found = bt.read_fcidump("out.fcidump")
    assert_close(found.two_electron, 2 * times(ERI, X))
    assert_close(found.one_electron, 2 * X @ H @ X.T)
    assert (found.electrons, found.orbsym, found.core_energy, found.orbital_energies) == (2, (1, 1), 18.5, None)
    for line in ("convert FCIDUMP copy.fcidump", "convert FCIDUMP eri.txt", "convert eri.txt eri.npy", "info FCIDUMP"):
        assert run(line.split()) == 0
    assert bt.read_fcidump("copy.fcidump").orbsym == (1, 2, 1)
    assert np.array_equal(np.loadtxt("eri.txt"), s8(ERI)) and np.array_equal(np.load("eri.npy"), ERI)
    np.save("s4.npy", s4(ERI))
    assert np.array_equal(bt.load("s4.npy", layout="s4").to_dense(), ERI)
    assert run(["convert", "eri.txt", "no.fcidump"]) == 1 and not Path("no.fcidump").exists()
    for matrix, message in [(X[:1], "do not fit"), (1j * X, "complex")]:
        with pytest.raises(ValueError, match=message):
            bt.Integrals(H, ERI, electrons=4).transform(matrix)


def test_pyscf_reads_our_file_and_finds_the_same_energy():
    pytest.importorskip("pyscf")
    from pyscf import ao2mo, fci, gto, lib, scf
    from pyscf.tools import fcidump

    def energy(name):
        found = fcidump.read(name, verbose=False)
        arguments = found["H1"], found["H2"], found["NORB"], found["NELEC"]
        return fci.direct_spin1.kernel(*arguments, ecore=found["ECORE"])[0], found

    with lib.with_omp_threads(1):
        molecule = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", symmetry=True, verbose=0)
        fcidump.from_scf(scf.RHF(molecule).run(), "FCIDUMP")
        np.savetxt("u.txt", U := np.linalg.qr(normal((6, 6)))[0])
        assert run(["sttsm", "FCIDUMP", "u.txt", "-o", "out.fcidump"]) == 0
        (before, given), (after, rotated) = energy("FCIDUMP"), energy("out.fcidump")
        assert after == pytest.approx(before, abs=1e-9)
        assert len(set(given["ORBSYM"])) > 1 and rotated["ORBSYM"] == [1] * 6
        assert_close(rotated["H2"], ao2mo.restore(8, ao2mo.full(given["H2"], U.T), 6))
        for layout in ("s4", "s8"):
            A = bt.from_packed(molecule.intor("int2e", aosym=layout), 4, layout)
            assert_close(A, molecule.intor("int2e"))
            assert_close(bt.sttsm(A, U).to_packed("s4"), ao2mo.full(molecule, U.T))


@pytest.mark.parametrize("form", [lambda a: a, lambda a: a.reshape(9, 9), s4, lambda a: s4(a).ravel(), s8])
def test_integrals_take_each_of_pyscfs_forms_with_its_rounding(form):
    given = form(ERI + 1e-6 * normal(ERI.shape, seed=1))
    bt.Integrals(H + 1e-7 * normal(H.shape), given, electrons=2).save("out")
    assert_close(bt.read_fcidump("out").two_electron, ERI, 1e-5)
    with pytest.raises(ValueError, match=r"2 orbitals, so .*\(3, 3\) for s4 or \(6,\) for s8"):
        bt.Integrals(np.eye(2), given, electrons=2)


def test_integrals_that_are_not_symmetric_get_no_option_that_the_call_lacks():
    for one, two, message in [(H, ERI.transpose(0, 2, 1, 3), "chemists' order"), (np.triu(H), ERI, "one_electron")]:
        with pytest.raises(ValueError, match=message) as caught:
            bt.Integrals(one, two, electrons=2)
        assert not re.search("rtol|symmetrize|symmetry=", str(caught.value))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.filterwarnings("ignore:the orbitals are not in order")
def test_the_rounding_of_a_transform_is_saved_but_a_true_asymmetry_is_not(lazy):
    def integrals(eri):
        two = bt.from_packed(s4(eri), 4, "s4", block_size=2)
        return bt.Integrals(np.eye(5), two.lazy() if lazy else two, electrons=2)

    # Nearly dependent functions, and the large coefficients that tell them apart
    mixing = np.eye(5) * 1e-4 + 1
    eri = times(eight_fold(5), mixing)
    rotated = integrals(eri).transform(np.linalg.inv(mixing))
    with pytest.raises(ValueError, match="cannot be exchanged"):
        rotated.save("strict", rtol=1e-3)
    rotated.save("once")
    rotated.transform(np.eye(5)).active_space(0, 4).save("again")
    assert np.array_equal(bt.read_fcidump("once").two_electron.to_packed("s8"), s8(rotated.two_electron.to_dense()))
    two_spins = integrals(sorted_twin(normal((5,) * 4), PAIRS))
    for unequal in (two_spins, two_spins.transform(normal((5, 5))), two_spins.active_space(0, 4)):
        with pytest.raises(ValueError, match=r"cannot be exchanged.*raise rtol"):
            unequal.save("no")


def test_dropping_orbitals_gets_a_warning():
    integrals = bt.Integrals(H, ERI, electrons=2)
    with pytest.warns(UserWarning, match=r"keeps 2 of 3 orbitals, and all 2 electrons stay.*active_space"):
        integrals.transform(np.eye(3)[1:])
    with warnings.catch_warnings(action="error"):
        integrals.transform(np.eye(3)[::-1])


@pytest.mark.parametrize(
    ("core", "active", "message"),
    [(-1, 2, "core must"), (3, None, "core must"), (1, 3, "active must"), (2, 1, "lower core"), (0, 1, "do not fit")],
)
def test_an_impossible_active_space_is_refused(core, active, message):
    with pytest.raises(ValueError, match=message):
        bt.Integrals(H, ERI, electrons=4, ms2=2).active_space(core, active)


@pytest.mark.parametrize(("charge", "core", "active"), [(0, 1, 6), (0, 3, 3), (1, 2, 4)])
@pytest.mark.filterwarnings("default::UserWarning")  # the command prints it
def test_an_active_space_has_pyscfs_casci_energy(charge, core, active, capsys):
    pytest.importorskip("pyscf")
    from pyscf import fci, gto, lib, mcscf, scf
    from pyscf.tools import fcidump

    def energy(name):
        found = fcidump.read(name, verbose=False)
        assert (found["NORB"], found["NELEC"], found["MS2"]) == (active, electrons, charge)
        return fci.direct_spin1.kernel(found["H1"], found["H2"], active, electrons, ecore=found["ECORE"])[0]

    with lib.with_omp_threads(1):
        water = gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", charge=charge, spin=charge, verbose=0)
        field, electrons = scf.RHF(water).run(), water.nelectron - 2 * core
        expected = mcscf.CASCI(field, active, electrons).kernel()[0]
        parts = {"electrons": water.nelectron, "core_energy": water.energy_nuc()}
        atomic = bt.Integrals(field.get_hcore(), water.intor("int2e", aosym="s8"), **parts)
        molecular = atomic.transform(field.mo_coeff.T)
        molecular.active_space(core, active).save("python")
        lazy = bt.Integrals(molecular.one_electron, molecular.two_electron.lazy(), **parts)
        lazy.active_space(core, active, scheduler="sync").save("lazy")
        atomic.save("ao.fcidump"), molecular.save("mo.fcidump"), np.save("c.npy", field.mo_coeff)
        flags = f"--core {core} --active {active}"
        assert run(f"convert mo.fcidump convert.fcidump {flags}".split()) == 0
        assert run(f"sttsm ao.fcidump c.npy --transpose -o sttsm.fcidump {flags}".split()) == 0
        for name in ("python", "lazy", "convert.fcidump", "sttsm.fcidump"):
            assert energy(name) == pytest.approx(expected, abs=1e-8)
    assert run(f"convert mo.fcidump eri.npy {flags}".split()) == 0 and np.load("eri.npy").shape == (active,) * 4
    assert run(f"convert eri.npy again.npy {flags}".split()) == 1
    assert "--core and --active need" in capsys.readouterr().err


def test_an_active_space_keeps_the_labels_of_its_orbitals():
    found = bt.Integrals(H, ERI, electrons=4, orbsym=(1, 2, 3), isym=2, orbital_energies=[-1, 0, 1]).active_space(1)
    assert (found.electrons, found.orbsym, found.isym, found.orbital_energies.tolist()) == (2, (2, 3), 2, [0, 1])
