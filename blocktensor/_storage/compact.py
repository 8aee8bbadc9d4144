"""Force constants by atom, as phonopy and phono3py hold them, and the way from those to blocks.

A crystal looks the same after a translation by a lattice vector. So compact force constants have rows only for the
atoms of the primitive cell. Any other atom has the row of the atom that some translation takes it to, and that
translation moves the other atoms too:

    full[i, j, k] = rows[row of i, j moved as i is, k moved as i is]
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._storage.blocks import Blocks
from blocktensor._storage.packed import fill_by_index

ORDERS = (2, 3, 4)


def has_atom_axes(shape: tuple[int, ...]) -> bool:
    """Whether it is (rows, atoms, ..., atoms, 3, ..., 3), of order 2 to 4, with no more rows than atoms."""
    order = len(shape) // 2
    if order not in ORDERS:
        return False
    rows, atoms = shape[:2]
    return 0 < rows <= atoms and shape[1:] == (atoms,) * (order - 1) + (3,) * order


@dataclass(frozen=True)
class Translations:
    """How the atoms of a supercell follow from those that have rows."""

    row_atoms: np.ndarray
    """The atom of each row."""
    row: np.ndarray
    """For each atom, the row that it shares."""
    translation: np.ndarray
    """For each atom, the translation that takes it to the atom of its row."""
    moved: np.ndarray
    """Translation t takes atom j to atom `moved[t, j]`."""

    @classmethod
    def none(cls, atoms: int) -> Translations:
        """For full force constants, in which each atom has its own row."""
        every = np.arange(atoms)
        return cls(every, every, np.zeros(atoms, int), every[None])


@dataclass(frozen=True)
class Asymmetry:
    gap: float
    """The largest difference between entries that should be equal."""
    where: tuple[int, ...]
    twin: tuple[int, ...]
    largest: float
    largest_between_atoms: float
    """The largest entry whose atoms are not all one. Only such entries depend on the translations."""


@dataclass(frozen=True)
class ForceConstants:
    rows: np.ndarray
    """Of shape (rows, atoms, ..., atoms, 3, ..., 3)."""
    translations: Translations

    @property
    def order(self) -> int:
        return self.rows.ndim // 2

    def _position(self, atoms: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Where in `rows` the force constants between these atoms are."""
        first, *others = atoms
        translation = self.translations.translation[first]
        return self.translations.row[first], *(self.translations.moved[translation, atom] for atom in others)

    def fill(self, out: Blocks) -> None:
        """The tensor's index is 3 atom + axis."""

        def entries(index: list[np.ndarray]) -> np.ndarray:
            return self.rows[*self._position([i // 3 for i in index]), *(i % 3 for i in index)]

        fill_by_index(out, entries)

    def _transposes(self, row: int) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """For each permutation of the modes, the entries that should equal `rows[row]`, in the same arrangement."""
        others = self.order - 1
        atoms = [self.translations.row_atoms[row], *np.indices(self.rows.shape[1 : self.order], sparse=True)]
        for modes in itertools.permutations(range(self.order)):
            found = self.rows[self._position([atoms[mode] for mode in modes])]
            yield modes, found.transpose(*range(others), *(others + np.argsort(modes)))

    @np.errstate(over="ignore")
    def asymmetry(self) -> Asymmetry:
        """The rows show all of it, since the other entries are their copies."""
        gap = largest = largest_between_atoms = 0.0
        where = twin = (0,) * self.order
        for row, atom in enumerate(self.translations.row_atoms):
            sizes = np.abs(self.rows[row])
            largest = max(largest, float(sizes.max()))
            sizes[(atom,) * (self.order - 1)] = 0
            largest_between_atoms = max(largest_between_atoms, float(sizes.max()))
            for modes, transposed in self._transposes(row):
                gaps = np.abs(transposed - self.rows[row])
                if gaps.max() > gap:
                    gap = float(gaps.max())
                    atoms, axes = np.split(np.array([atom, *np.unravel_index(gaps.argmax(), gaps.shape)]), 2)
                    where = tuple((3 * atoms + axes).tolist())
                    twin = tuple(where[mode] for mode in modes)
        return Asymmetry(gap, where, twin, largest, largest_between_atoms)

    @np.errstate(over="ignore", invalid="ignore")
    def averaged(self) -> ForceConstants:
        """Over the permutations of the modes. It averages differences, so what is symmetric already keeps its bits."""
        averaged = np.empty(self.rows.shape, self.rows.dtype)
        for row, own in enumerate(self.rows):
            total, count = np.zeros_like(own), 0
            for _, transposed in self._transposes(row):
                total += transposed - own
                count += 1
            averaged[row] = own + total / count
        return dataclasses.replace(self, rows=averaged)
