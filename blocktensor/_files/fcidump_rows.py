"""The rows of a FCIDUMP, collected into one vector, and what they show about the file.

Over real orbitals an integral has eight equal spellings: i and j may be swapped, k and l, and the two pairs. Writers
list one, some or all of them. Over complex orbitals, such as plane waves, (ij|kl) = (kl|ij) = (ji|lk) = (lk|ji) still
holds, but (ji|kl) is another integral. No header says so: the only sign is which spellings are listed.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._checks import fits_in_memory
from blocktensor._storage import tuples
from blocktensor._storage.pairs import pair_number

RowNumber = Callable[[int], int]
"""From a position among the rows at hand to the line's number in the file."""

_BYTES_PER_INTEGRAL = 10
"""Its value, its count of rows, and its spellings."""
_CHUNK = 1 << 16

# The spellings of (ij|kl), with i >= j, k >= l and ij >= kl, are a set of bits.
# The upper four bits are the lower four with the pairs exchanged.
_IJ_KL, _IJ_LK, _JI_KL, _JI_LK = 1, 2, 4, 8
_ALL_SPELLINGS = 0xFF
_CONJUGATES = (_IJ_KL | _JI_LK, _IJ_LK | _JI_KL)
"""The two halves of the spellings. Over complex orbitals, only those within one half are equal."""


def _spellings(index: np.ndarray) -> np.ndarray:
    """The bits of each row. Where indices are equal, one row is several spellings at once."""
    left, right = index[:2], index[2:]
    one_pair = right[0] < 0  # a one-electron integral has no second pair to exchange
    bits = np.zeros(index.shape[1], np.uint8)
    for shift, first, second in ((0, left, right), (4, right, left)):
        first, second = np.where(one_pair, left, first), np.where(one_pair, right, second)
        in_this_order = one_pair | (pair_number(*first) >= pair_number(*second))
        first_orders = first[0] >= first[1], first[0] <= first[1]
        second_orders = second[0] >= second[1], second[0] <= second[1]
        for bit, (first_fits, second_fits) in enumerate(itertools.product(first_orders, second_orders)):
            bits[in_this_order & first_fits & second_fits] |= np.uint8(1 << (shift + bit))
    return bits


class Listing:
    """What the rows have said so far. Each unique integral has a place in `values`, within one of four slices."""

    def __init__(self, orbitals: int, average: bool) -> None:
        pairs = tuples.count(orbitals, 2)
        lengths = tuples.count(pairs, 2), pairs, orbitals, 1
        bounds = [0, *itertools.accumulate(lengths)]
        self.two_electron, self.one_electron, self.energies, self.core = map(slice, bounds, bounds[1:])
        fits_in_memory(
            _BYTES_PER_INTEGRAL * bounds[-1],
            f"the integrals of NORB={orbitals} orbitals",
            "check the header, or use a smaller active space",
        )
        self.values = np.zeros(bounds[-1])
        self._counts = np.zeros(bounds[-1], np.uint8)
        self._spellings = np.zeros(bounds[-1], np.uint8)
        self._orbitals, self._average = orbitals, average
        self._worst_gap, self._worst_row = 0.0, 0
        self.ends_with_two_electron = False
        self.couples_three_orbitals = False
        """The integrals of a molecule do, and those of a lattice model do not."""

    def places(self, index: np.ndarray) -> np.ndarray:
        """`index` has the shape (4, rows). It counts from 0, with -1 for an index that is not used."""
        used = (index >= 0).sum(axis=0)
        left, right = pair_number(*index[:2]), pair_number(*index[2:])
        return np.select(
            [used == 4, used == 2, used == 1],
            [pair_number(left, right), self.one_electron.start + left, self.energies.start + index[0]],
            self.core.start,
        )

    def has(self, part: slice) -> bool:
        return bool(self._counts[part].any())

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, index: np.ndarray, places: np.ndarray, found: np.ndarray, row_number: RowNumber) -> None:
        new = self._counts[places] == 0
        self.values[places[new][::-1]] = found[new][::-1]  # reversed, so that the first of equal rows stays
        np.add.at(self._counts, places, np.uint8(1))
        np.bitwise_or.at(self._spellings, places, _spellings(index))
        gaps = found - self.values[places]
        if self._average:
            np.add.at(self.values, places, gaps / self._counts[places])
        elif np.abs(gaps).max() > self._worst_gap:
            self._worst_gap, self._worst_row = float(np.abs(gaps).max()), row_number(int(np.abs(gaps).argmax()))
        is_two_electron = places < self.two_electron.stop
        self.ends_with_two_electron = bool(is_two_electron[-1])
        if not self.couples_three_orbitals:
            changes = np.diff(np.sort(index[:, is_two_electron], axis=0), axis=0) != 0
            self.couples_three_orbitals = bool((changes.sum(axis=0) >= 2).any())

    def largest(self) -> float:
        integrals = self.values[: self.core.start]
        return max(integrals.max(), -integrals.min())

    def check_rows_agree(self, rtol: float) -> None:
        if self._worst_gap > rtol * self.largest():
            raise ValueError(
                advice(
                    f"row {self._worst_row} differs by {self._worst_gap:.2g} from an earlier row that should equal it, "
                    f"while the largest integral is {self.largest():.2g}. Integrals in physicists' order, general "
                    "ones, and those with only the 4-fold symmetry of complex orbitals are not read. If this is "
                    "rounding, raise ",
                    option("rtol"),
                    ", or average with ",
                    option("symmetrize", True),
                )
            )

    def _above_rounding(self, part: slice, rtol: float) -> Iterator[np.ndarray]:
        """Places of integrals, a chunk at a time. A tiny one may lack spellings that fell below the writer's cutoff."""
        least = rtol * self.largest()
        for start in range(part.start, part.stop, _CHUNK):
            chunk = self.values[start : min(start + _CHUNK, part.stop)]
            yield start + np.flatnonzero(np.abs(chunk) > least)

    def name(self, place: int) -> str:
        """The integral at a place, with the file's indices."""
        if place >= self.one_electron.start:
            j, i = tuples.unrank(np.array([place - self.one_electron.start]), self._orbitals, 2)[0] + 1
            return f"h({i} {j})"
        pairs = tuples.unrank(np.array([place]), tuples.count(self._orbitals, 2), 2)[0]
        right, left = tuples.unrank(pairs, self._orbitals, 2) + 1
        return f"({left[1]} {left[0]}|{right[1]} {right[0]})"

    def lacking_a_spelling(self, part: slice, rtol: float) -> str | None:
        """The name of an integral that is not listed in all its spellings, if there is one."""
        for places in self._above_rounding(part, rtol):
            lacking = places[self._spellings[places] != _ALL_SPELLINGS]
            if len(lacking):
                return self.name(lacking[0])
        return None

    def check_eight_fold(self, rtol: float) -> list[str]:
        """Refuse integrals with only the 4-fold symmetry. Returns a note if the rows leave that in doubt.

        A writer that repeats (ij|kl) as (ji|lk) does not leave spellings to the reader. So where it omits (ji|kl),
        that integral is zero, and filling it in would invent one.
        """
        repeated_in_one_half = listed_once = listed_in_both_halves = 0
        example = None
        for places in self._above_rounding(self.two_electron, rtol):
            spellings = (self._spellings[places] | self._spellings[places] >> 4) & 0xF
            in_both_halves = (spellings & _CONJUGATES[0] != 0) & (spellings & _CONJUGATES[1] != 0)
            repeated = np.isin(spellings, _CONJUGATES) & (self._counts[places] > 1)
            repeated_in_one_half += int(repeated.sum())
            listed_once += int((np.bitwise_count(spellings) == 1).sum())
            listed_in_both_halves += int(self._has_two_halves(places[in_both_halves]).sum())
            if example is None and repeated.any():
                example = self.name(places[repeated][0])
        if repeated_in_one_half and repeated_in_one_half >= listed_once:
            raise ValueError(
                "this FCIDUMP has only the 4-fold symmetry of complex orbitals, such as plane waves or momenta: for "
                f"the indices {example}, it lists an integral (ij|kl) again as (ji|lk), but omits (ji|kl). Only "
                "integrals with the 8-fold symmetry are read, so write them for real orbitals"
            )
        if listed_once and (repeated_in_one_half or listed_in_both_halves):
            return [
                "it lists some integrals again with the indices of a pair swapped, and others not. The rest are filled "
                "in by the 8-fold symmetry, which is wrong if the orbitals are complex and have only the 4-fold one"
            ]
        return []

    def _has_two_halves(self, places: np.ndarray) -> np.ndarray:
        """Whether i != j and k != l. Otherwise (ji|kl) equals (ij|kl) over any orbitals."""
        orbitals = np.arange(self._orbitals)
        pairs = tuples.unrank(places, tuples.count(self._orbitals, 2), 2)
        is_diagonal = np.isin(pairs, pair_number(orbitals, orbitals))
        return ~is_diagonal[:, 0] & ~is_diagonal[:, 1]
