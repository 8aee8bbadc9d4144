"""The Hamiltonian of a molecule in a basis of orbitals, as a FCIDUMP holds it."""

from __future__ import annotations

import dataclasses
import operator
import os
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from blocksched.atomic import replacing
from blocktensor import _checks as check
from blocktensor._advice import advice, option, spelt
from blocktensor._files import fcidump, formats, values
from blocktensor._files.contents import ReadOptions, new_text
from blocktensor._functions import choosing_orbitals
from blocktensor._functions.products import checked_matrix, sttsm
from blocktensor._options import RunOptions
from blocktensor._storage import pairs, tuples
from blocktensor._storage.pairs import PAIRS
from blocktensor._tensors import exporting, saving
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.construct import from_dense
from blocktensor._tensors.from_packed import from_packed

_ORTHONORMAL = 1e-5
"""Allows for a rotation that was printed with six decimals."""
_ROUNDING = 1e-3
"""The asymmetry that is put down to rounding, relative to the largest integral.

Orbitals of a diffuse basis have coefficients of several hundred, and rounding grows with their fourth power: PySCF's
integrals of H6 in aug-cc-pVDZ are symmetric to 1e-5. A wrong order of the indices gives about 1.
"""


def _real(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A copy that cannot be changed."""
    array = check.numbers(value, name)
    if array.shape != shape or array.dtype.kind == "c":
        raise ValueError(f"{name} must be real and of shape {shape}, not {array.dtype} of shape {array.shape}")
    check.finite(array.reshape(shape or 1), name)
    array = array.astype(float)
    array.flags.writeable = False
    return array


def _from_rounded(array: np.ndarray, symmetry: Any, name: str, meaning: str) -> BlockTensor:
    """As `from_dense`, whose own message would name options that `Integrals` does not have."""
    check.finite(array, name)
    try:
        return from_dense(array, symmetry=symmetry, rtol=_ROUNDING)
    except check.TooLargeError:
        raise
    except ValueError:
        raise ValueError(f"{name} is not symmetric, by more than rounding explains; it must be {meaning}") from None


def _one_electron(given: Any) -> np.ndarray:
    array = check.numbers(given, "one_electron")
    if array.ndim != 2:
        raise ValueError(f"one_electron must be an n x n matrix, the same for both spins, not of shape {array.shape}")
    shape = (len(array), len(array))
    matrix = _from_rounded(_real(array, "one_electron", shape), None, "one_electron", "h over real orbitals")
    return _real(matrix.to_dense(), "one_electron", shape)


def _two_electron_from_array(given: Any, n: int) -> BlockTensor:
    """Its shape tells which of PySCF's forms it has."""
    array, n_pairs = check.numbers(given, "two_electron"), tuples.count(n, 2)
    if array.shape in ((n,) * 4, (n * n, n * n)):
        meaning = "(ij|kl) over real orbitals in chemists' order, which from physicists' is eri.transpose(0, 2, 1, 3)"
        return _from_rounded(array.reshape((n,) * 4), PAIRS, "two_electron", meaning)
    check.finite(array, "two_electron")
    if array.shape in ((n_pairs, n_pairs), (n_pairs**2,)):
        return from_packed(array, 4, "s4")
    if array.shape == (tuples.count(n_pairs, 2),):
        return from_packed(array, 4, "s8")
    raise ValueError(
        f"one_electron has {n} orbitals, so two_electron must have the shape {(n,) * 4} or {(n * n,) * 2} if it is "
        f"dense, {(n_pairs,) * 2} for s4 or {(tuples.count(n_pairs, 2),)} for s8, not {array.shape}"
    )


def _two_electron(given: Any, n: int) -> BlockTensor | LazyBlockTensor:
    two = given if isinstance(given, BlockTensor | LazyBlockTensor) else _two_electron_from_array(given, n)
    if two.shape != (n,) * 4 or two.symmetry not in (PAIRS, ((0, 1, 2, 3),)) or two.dtype.kind == "c":
        raise ValueError(
            f"two_electron must be real, of shape {(n,) * 4} to match one_electron, and of symmetry {PAIRS}, "
            f"not {two!r}"
        )
    return two


def _exchange_gap(two: BlockTensor) -> float:
    return pairs.exchange_gap(two._layout, two._data)


def _check_electrons(electrons: int, ms2: int, count: int, remedy: str) -> None:
    if electrons + abs(ms2) > 2 * count:
        raise ValueError(advice(f"NELEC={electrons} electrons with MS2={ms2} do not fit in {count} orbitals; ", remedy))


@dataclass(frozen=True, eq=False, repr=False)
class Integrals:
    """Real, restricted integrals over n orbitals. Get them from `read_fcidump`, or build them from their parts.

    Attributes
    ----------
    one_electron : ndarray
        The symmetric n x n matrix h.
    two_electron : BlockTensor or LazyBlockTensor
        (ij|kl) in chemists' order, with the symmetry ``((0, 1), (2, 3))``. It may be given in any of PySCF's
        forms: dense, also as an n^2 x n^2 matrix, or packed as s4 or s8.
    core_energy : float
    electrons, ms2 : int
        NELEC, and the excess of alpha over beta electrons, which by default is 0 or 1.
    orbsym : tuple of int
    isym : int
        The irreducible representation of each orbital, and of the state. By default all are 1.
    orbital_energies : ndarray or None
    """

    one_electron: np.ndarray
    two_electron: BlockTensor | LazyBlockTensor
    _: KW_ONLY
    electrons: int
    core_energy: float = 0.0
    ms2: int | None = None
    orbsym: Sequence[int] | None = None
    isym: int = 1
    orbital_energies: np.ndarray | None = None

    # A transform can magnify rounding until (ij|kl) and (kl|ij) differ by any amount. So whether they are equal is
    # judged on the integrals that the user gave, and the answer is handed down to those that are derived from them.
    _pairs_agree: ClassVar[bool] = False
    _lazy_origin: ClassVar[LazyBlockTensor | None] = None
    """The given integrals, if they are lazy and so are not judged until a save."""

    def __post_init__(self) -> None:
        one = _one_electron(self.one_electron)
        n = len(one)
        two = _two_electron(self.two_electron, n)
        electrons = check.whole_number(self.electrons, "electrons (NELEC)", 0)
        ms2 = electrons % 2 if self.ms2 is None else check.whole_number(self.ms2, "ms2 (MS2)", -electrons, electrons)
        _check_electrons(electrons, ms2, n, "correct the count, or give more orbitals")
        orbsym = (1,) * n if self.orbsym is None else tuple(map(operator.index, self.orbsym))
        if len(orbsym) != n:
            raise ValueError(f"orbsym must have a number for each of the {n} orbitals, not {len(orbsym)}")
        energies = self.orbital_energies
        vars(self).update(  # which a frozen dataclass allows
            one_electron=one,
            two_electron=two,
            electrons=electrons,
            core_energy=float(_real(self.core_energy, "core_energy", ())),
            ms2=ms2,
            orbsym=orbsym,
            isym=operator.index(self.isym),
            orbital_energies=None if energies is None else _real(energies, "orbital_energies", (n,)),
        )

    @property
    def orbitals(self) -> int:
        """NORB."""
        return len(self.one_electron)

    def __repr__(self) -> str:
        return f"<Integrals of {self.electrons} electrons in {self.orbitals} orbitals, core energy {self.core_energy}>"

    def _vouch_for(self, derived: Integrals) -> Integrals:
        """Tell integrals that were computed from these whether their pairs may be exchanged."""
        two, lazy_origin = self.two_electron, self._lazy_origin
        if not self._pairs_agree and lazy_origin is None:
            if isinstance(two, LazyBlockTensor):
                lazy_origin = two
            else:
                vars(self).update(_pairs_agree=_exchange_gap(two) <= _ROUNDING)
        if derived.two_electron is not two:
            derived.two_electron._as_s8(two._came_as_s8)
        vars(derived).update(_pairs_agree=self._pairs_agree, _lazy_origin=lazy_origin)
        return derived

    def transform(
        self,
        X: Any,
        block_size: int | None = None,
        *,
        scheduler: Any = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        method: str = "auto",
        progress: bool | None = None,
        verify: bool = False,
    ) -> Integrals:
        """Return the integrals over new orbitals: ``X @ h @ X.T`` and ``sttsm(two_electron, X)``.

        The core energy and the electrons stay. `orbsym` and `isym` become 1 and the orbital energies are dropped,
        because a rotation makes them untrue. Orbitals that X leaves out are taken to be empty, with a warning;
        `active_space` freezes occupied ones.

        Parameters
        ----------
        X : array_like
            Real, of shape (p, n), with a new orbital in each row: ``mo_coeff.T`` in PySCF.
        block_size, scheduler, workers, memory_limit, method, progress, verify
            As for `sttsm`.
        """
        X = checked_matrix(X, self.orbitals)
        if X.dtype.kind == "c":
            raise ValueError("X is complex, but a FCIDUMP holds real orbitals only; use sttsm or ttm on the parts")
        freeze = advice(
            "to freeze occupied orbitals, keep their rows and use ",
            spelt("active_space(core, active)", "--core and --active"),
        )
        remedy = advice("those that are left out are taken to be empty, so keep more, or ", freeze)
        _check_electrons(self.electrons, self.ms2 or 0, len(X), remedy)
        run = RunOptions.checked(scheduler, workers, memory_limit, progress).keywords
        two = sttsm(self.two_electron, X, block_size, method=method, verify=verify, **run)
        one = sttsm(self.one_electron, X, scheduler="sync").to_dense()
        if len(X) < self.orbitals and self.electrons:
            said = (
                f"the matrix keeps {len(X)} of {self.orbitals} orbitals, and all {self.electrons} electrons stay. "
                "That is right only if the orbitals that are dropped are empty; "
            )
            warnings.warn(advice(said, freeze), stacklevel=2)
        return self._vouch_for(
            Integrals(one, two, electrons=self.electrons, core_energy=self.core_energy, ms2=self.ms2)
        )

    def active_space(
        self,
        core: int | Sequence[int],
        active: int | Sequence[int] | None = None,
        *,
        scheduler: Any = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool | None = None,
    ) -> Integrals:
        """Freeze the `core` orbitals, and return the integrals over the `active` ones. Any others are left empty.

        Each frozen orbital holds two electrons. They leave `electrons`, their energy joins `core_energy`, and their
        field joins `one_electron`. Full CI on the result gives the CASCI energy.

        Parameters
        ----------
        core : int or sequence of int
            The orbitals to freeze, numbered from 0, or how many of the first. The orbitals must be orthonormal, so
            `transform` atomic ones first.
        active : int or sequence of int, optional
            The orbitals to keep, in their new order, or how many of the first that are left. The default is all the
            rest. A count gets a warning if it passes over orbitals of lower energy.
        scheduler, workers, memory_limit, progress
            Run options; see `sttsm`. Lazy two-electron integrals stay lazy, but the core's field is computed now.
        """
        frozen, kept = choosing_orbitals.chosen(core, active, self.orbitals)
        electrons, ms2 = self.electrons - 2 * len(frozen), self.ms2 or 0
        if electrons < abs(ms2):
            said = (
                f"{len(frozen)} frozen orbitals would hold {2 * len(frozen)} paired electrons, but "
                f"NELEC={self.electrons} with MS2={ms2} has only {self.electrons - abs(ms2)}; lower "
            )
            raise ValueError(advice(said, option("core"), ", which counts orbitals"))
        _check_electrons(electrons, ms2, len(kept), advice("raise ", option("active"), " or ", option("core")))
        run = RunOptions.checked(scheduler, workers, memory_limit, progress).keywords

        if choices := choosing_orbitals.choices_by_count(core, active, frozen, kept, self.orbitals):
            choosing_orbitals.warn_unless_lowest(choices, self._energies(run), estimated=self.orbital_energies is None)

        field = _field_of_core(self.two_electron, frozen, run)
        # E = sum over c of 2 h[c, c] + V[c, c]
        frozen_energy = (2 * self.one_electron + field).diagonal()[frozen].sum()
        is_a_range = kept == list(range(kept[0], kept[-1] + 1))
        result = Integrals(
            (self.one_electron + field)[np.ix_(kept, kept)],
            self.two_electron.take(slice(kept[0], kept[-1] + 1) if is_a_range else kept, **run),
            electrons=electrons,
            core_energy=self.core_energy + frozen_energy,
            ms2=ms2,
            orbsym=[(self.orbsym or ())[orbital] for orbital in kept],
            isym=self.isym,  # a closed shell is totally symmetric
            orbital_energies=None if self.orbital_energies is None else self.orbital_energies[kept],
        )
        return self._vouch_for(result)

    # e[p] = h[p, p] + sum over q of n[q] ((pp|qq) - (pq|qp) / 2), where the first orbitals hold the electrons
    def _energies(self, run: dict[str, Any]) -> np.ndarray:
        """Those that were given, or else the diagonal of the Fock matrix."""
        if self.orbital_energies is not None:
            return self.orbital_energies
        paired = (self.electrons - abs(self.ms2 or 0)) // 2
        occupations = np.zeros(self.orbitals)
        occupations[: self.electrons - paired] += 1
        occupations[:paired] += 1
        coulomb, exchange = (_computed(self.two_electron.diagonal(modes, **run)) for modes in ("ppqq", "pqqp"))
        return self.one_electron.diagonal() + (coulomb - exchange / 2) @ occupations

    def _packed_s8(self, rtol: float | None) -> np.ndarray:
        allowed = _ROUNDING if rtol is None else check.tolerance(rtol, option("rtol"))
        two = _computed(self.two_electron)
        gap = 0.0 if self._pairs_agree and rtol is None else _exchange_gap(two)
        if gap > allowed and rtol is None and self._lazy_origin is not None:
            gap = _exchange_gap(self._lazy_origin.compute())
        if gap > allowed:
            said = (
                f"the pairs cannot be exchanged, as a FCIDUMP needs: (ij|kl) and (kl|ij) differ by {gap:.2g} of the "
                f"largest integral, as between orbitals of two spins. To allow more than {allowed:.2g}, raise "
            )
            raise ValueError(advice(said, option("rtol")))
        return two.to_packed("s8", rtol=exporting.ANY_DIFFERENCE)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False, *, rtol: float | None = None) -> None:
        """Write a FCIDUMP, whole or not at all, with one of each 8 equal integrals in full precision.

        Parameters
        ----------
        path : path
        overwrite : bool
        rtol : float, optional
            The difference allowed between (ij|kl) and (kl|ij), relative to the largest integral. By default it is
            1e-3 in the integrals that were first given, and the rounding that `transform` adds is always allowed.
        """
        file = formats.local(path, "fcidump")
        saving.check_new(file, overwrite)
        dump = fcidump.Dump(
            orbitals=self.orbitals,
            electrons=self.electrons,
            ms2=self.ms2 or 0,
            orbsym=tuple(self.orbsym or ()),
            isym=self.isym,
            two_electron=self._packed_s8(rtol),
            one_electron=self.one_electron[np.tril_indices(self.orbitals)],
            orbital_energies=self.orbital_energies,
            core_energy=self.core_energy,
        )
        with replacing(file) as draft, new_text(draft) as opened:
            fcidump.write_dump(opened, dump)


def _computed(value: Any) -> Any:
    return value.compute() if hasattr(value, "compute") else value


# V[i, j] = sum over the core orbitals c of 2 (ij|cc) - (ic|cj)
def _field_of_core(two: BlockTensor | LazyBlockTensor, core: list[int], run: dict[str, Any]) -> np.ndarray:
    if not core:
        return np.zeros(two.shape[:2])
    coulomb, exchange = _computed(two.diagonal("ijcc", **run)), _computed(two.diagonal("iccj", **run))
    field = 2 * coulomb[:, :, core].sum(axis=2, dtype=float) - exchange[:, core, :].sum(axis=1, dtype=float)
    return (field + field.T) / 2  # (ic|cj) and (jc|ci) may differ by rounding


def scaled(integrals: Integrals, factor: float) -> Integrals:
    """In other units of energy."""
    names = ("one_electron", "two_electron", "core_energy", "orbital_energies")
    parts = {name: part * factor for name in names if (part := getattr(integrals, name)) is not None}
    return integrals._vouch_for(dataclasses.replace(integrals, **parts))


def warn_unless_orthonormal(X: np.ndarray) -> None:
    if (gap := np.abs(X @ X.T - np.eye(len(X))).max()) > _ORTHONORMAL:
        warnings.warn(
            f"the rows of the matrix are not orthonormal (by {gap:.2g}). Programs that read a FCIDUMP assume "
            "orthonormal orbitals, so the result is right only if the matrix makes them so, as from atomic orbitals",
            stacklevel=2,
        )


def read_fcidump(
    path: str | os.PathLike[str],
    *,
    block_size: int | None = None,
    rtol: float | None = None,
    symmetrize: bool = False,
    decimal: str | None = None,
) -> Integrals:
    """Read a FCIDUMP of real, restricted integrals. Other dialects are refused by name.

    Parameters
    ----------
    path : path
    block_size : int, optional
    rtol : float, optional
        The largest difference allowed between rows that should be equal, relative to the largest integral.
        The default is ``eps ** 0.5``. The first is kept.
    symmetrize : bool
        Average such rows instead of checking them.
    decimal : {".", ","}, optional
        The decimal mark, where that is not clear.

    See Also
    --------
    Integrals, load

    Examples
    --------
    >>> Integrals([[-1.0]], [0.5], electrons=2).save("FCIDUMP")
    >>> read_fcidump("FCIDUMP")
    <Integrals of 2 electrons in 1 orbitals, core energy 0.0>
    """
    file = formats.local(path, "fcidump")
    dump, notes = fcidump.read_dump(file, ReadOptions(rtol=rtol, symmetrize=symmetrize, decimal=decimal))
    for note in notes:
        warnings.warn(f"{file}: {note}", stacklevel=2)
    with values.named(file):
        integrals = Integrals(
            from_packed(dump.one_electron, 2, "colex").to_dense(),
            from_packed(dump.two_electron, 4, "s8", block_size),
            electrons=dump.electrons,
            core_energy=dump.core_energy,
            ms2=dump.ms2,
            orbsym=dump.orbsym,
            isym=dump.isym,
            orbital_energies=dump.orbital_energies,
        )
    vars(integrals).update(_pairs_agree=True)
    return integrals
