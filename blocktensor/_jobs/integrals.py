"""The Hamiltonian of a molecule in a basis of orbitals, as a FCIDUMP holds it."""

from __future__ import annotations

import dataclasses
import operator
import os
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from blocksched.atomic import replacing
from blocktensor import _checks as check
from blocktensor._files import fcidump, formats, values
from blocktensor._files.contents import ReadOptions, loose_rtol, new_text
from blocktensor._jobs.products import checked_matrix, sttsm
from blocktensor._options import RunOptions
from blocktensor._storage.pairs import PAIRS
from blocktensor._tensors import saving
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.from_array import from_dense
from blocktensor._tensors.from_unique import from_packed

_ORTHONORMAL = 1e-5
"""Allows for a rotation that was printed with six decimals."""


def _real(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A copy that cannot be changed."""
    array = check.numbers(value, name)
    if array.shape != shape or array.dtype.kind == "c":
        raise ValueError(f"{name} must be real and of shape {shape}, not {array.dtype} of shape {array.shape}")
    check.finite(array.reshape(shape or 1), name)
    array = array.astype(float)
    array.flags.writeable = False
    return array


def _check_electrons(electrons: int, ms2: int, orbitals: int) -> None:
    if electrons + abs(ms2) > 2 * orbitals:
        raise ValueError(
            f"NELEC={electrons} electrons with MS2={ms2} do not fit in {orbitals} orbitals; keep more orbitals. "
            "Those that are left out are taken to be empty, not frozen"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Integrals:
    """Real, restricted integrals over n orbitals. Get them from `read_fcidump`, or build them from their parts.

    Attributes
    ----------
    one_electron : ndarray
        The symmetric n x n matrix h.
    two_electron : BlockTensor or LazyBlockTensor
        (ij|kl) in chemists' order, with the symmetry ``((0, 1), (2, 3))``. It may be given as a dense array.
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

    def __post_init__(self) -> None:
        two = self.two_electron
        two = two if isinstance(two, BlockTensor | LazyBlockTensor) else from_dense(two, symmetry=PAIRS)
        n = two.shape[0]
        if two.shape != (n,) * 4 or two.symmetry not in (PAIRS, ((0, 1, 2, 3),)) or two.dtype.kind == "c":
            raise ValueError(f"two_electron must be real, of shape (n, n, n, n) and symmetry {PAIRS}, not {two!r}")
        one = from_dense(_real(self.one_electron, "one_electron", (n, n)), rtol=loose_rtol(None, two.dtype))
        electrons = check.whole_number(self.electrons, "electrons (NELEC)", 0)
        ms2 = electrons % 2 if self.ms2 is None else check.whole_number(self.ms2, "ms2 (MS2)", -electrons, electrons)
        _check_electrons(electrons, ms2, n)
        orbsym = (1,) * n if self.orbsym is None else tuple(map(operator.index, self.orbsym))
        if len(orbsym) != n:
            raise ValueError(f"orbsym must have a number for each of the {n} orbitals, not {len(orbsym)}")
        energies = self.orbital_energies
        vars(self).update(
            one_electron=_real(one.to_dense(), "one_electron", (n, n)),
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
        because a rotation makes them untrue.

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
        _check_electrons(self.electrons, self.ms2 or 0, len(X))
        run: dict[str, Any] = vars(RunOptions.checked(scheduler, workers, memory_limit, progress))
        two = sttsm(self.two_electron, X, block_size, method=method, verify=verify, **run)
        one = sttsm(self.one_electron, X, scheduler="sync").to_dense()
        return Integrals(one, two, electrons=self.electrons, core_energy=self.core_energy, ms2=self.ms2)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False, *, rtol: float | None = None) -> None:
        """Write a FCIDUMP, whole or not at all, with one of each 8 equal integrals in full precision.

        Parameters
        ----------
        path : path
        overwrite : bool
        rtol : float, optional
            The difference allowed between (ij|kl) and (kl|ij); see `BlockTensor.to_packed`.
        """
        saving.check_new(file := formats.local(path, "fcidump"), overwrite)
        header = self.orbitals, self.electrons, self.ms2 or 0, tuple(self.orbsym or ()), self.isym
        two, one = self.two_electron.to_packed("s8", rtol=rtol), self.one_electron[np.tril_indices(self.orbitals)]
        with replacing(file) as draft, new_text(draft) as opened:
            fcidump.write_dump(opened, fcidump.Dump(*header, two, one, self.orbital_energies, self.core_energy))


def scaled(integrals: Integrals, factor: float) -> Integrals:
    """In other units of energy."""
    names = ("one_electron", "two_electron", "core_energy", "orbital_energies")
    parts = {name: part * factor for name in names if (part := getattr(integrals, name)) is not None}
    return dataclasses.replace(integrals, **parts)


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
    """
    file = formats.local(path, "fcidump")
    dump, notes = fcidump.read_dump(file, ReadOptions(rtol=rtol, symmetrize=symmetrize, decimal=decimal))
    for note in notes:
        warnings.warn(f"{file}: {note}", stacklevel=2)
    parts = from_packed(dump.one_electron, 2, "colex").to_dense(), from_packed(dump.two_electron, 4, "s8", block_size)
    names = ("electrons", "core_energy", "ms2", "orbsym", "isym", "orbital_energies")
    with values.named(file):
        return Integrals(*parts, **{name: getattr(dump, name) for name in names})
