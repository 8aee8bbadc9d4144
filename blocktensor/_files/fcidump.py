"""FCIDUMP: a Fortran namelist, then `value i j k l`, from 1 and in chemists' order.

`i j 0 0` is a one-electron integral, `i 0 0 0` an orbital energy and `0 0 0 0` the core energy.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from blocktensor._files import text, values
from blocktensor._files.contents import Export, PackedEntries, ReadOptions, loose_rtol
from blocktensor._files.fcidump_rows import Listing, RowNumber
from blocktensor._storage import tuples

Header = dict[str, list[str]]
"""The values of each name in the namelist."""

_START = re.compile(r"\s*[&$]\s*FCI\b", re.I)
_END = re.compile(r"[&$]\s*END\b|/|[&$]\s*$", re.I)
_FALSE = re.compile(r"([0-9]+\*)?[-+]?0+|\.?F.*")
_UNRESTRICTED, _COMPLEX = "unrestricted (UHF)", "complex"
_DIALECTS = {
    **dict.fromkeys(("UHF", "IUHF", "TUHF"), _UNRESTRICTED),
    **dict.fromkeys(("COMPLEX", "ICMPLX", "ICOMPLEX"), _COMPLEX),
    "TREL": "relativistic, with complex spinors",
    **dict.fromkeys(("SYMLZ", "NPROP"), "in complex orbitals, which lack the 8-fold symmetry"),
    "ST": "similarity-transformed",
    "NPY2": "a header for integrals in other files",
}
"""Names in the header that mark a file which is not read."""
_REMEDY = "only real, restricted integrals are read, so write them for RHF or ROHF orbitals"
_ADD_CORE_ROW = "if it is whole and that energy is zero, add the row 0.0 0 0 0 0"
_LONGEST_ORBSYM = 1 << 20
"""Some programs write a whole Fortran array, which is longer than NORB."""
_CHUNK = 1 << 14


@dataclass(frozen=True)
class Dump:
    """The integrals are lower triangles: "s8" for two electrons, and by pair for one."""

    orbitals: int
    electrons: int
    ms2: int
    orbsym: tuple[int, ...]
    isym: int
    two_electron: np.ndarray
    one_electron: np.ndarray
    orbital_energies: np.ndarray | None
    core_energy: float


def starts_like(lines: Sequence[text.Line]) -> bool:
    return any(_START.match(line) for _, line in lines[:10])


def _refused(dialect: str, sign: str) -> ValueError:
    return ValueError(f"this FCIDUMP is {dialect}, as {sign} shows; {_REMEDY}")


def _namelist(lines: Sequence[text.Line]) -> tuple[Header, list[text.Line]]:
    """The header, and the lines below it."""
    if not lines:
        raise ValueError("the file is empty or cut short; write or copy it again")
    lines = list(itertools.dropwhile(lambda line: not _START.match(line[1]), lines))
    if not lines:
        raise ValueError("row 1 should start with &FCI, as every FCIDUMP does; check the path and the format")
    parts = []
    for k, (_, line) in enumerate(lines):
        part, *after = _END.split(_START.sub("", line.partition("!")[0]), maxsplit=1)
        parts.append(part)
        if after:
            _, *named = re.split(r"([A-Z][A-Z0-9_]*)\s*=", " ".join(parts).upper())
            listed = [re.findall(r"[^\s,;]+", given) for given in named[1::2]]
            return dict(zip(named[::2], listed, strict=True)), lines[k + 1 :]
    raise ValueError(f"the header that starts at row {lines[0][0]} has no &END or /; the file is cut short or damaged")


def _integers(header: Header, name: str, most: int) -> list[int]:
    """Fortran writes 3*1 for 1,1,1."""
    found: list[int] = []
    for given in header.get(name, []):
        match = re.fullmatch(r"(?:([0-9]{1,5})\*)?([-+]?[0-9]{1,9})", given)
        if match is not None:
            repeats, value = match.groups()
            found += [int(value)] * int(repeats or 1)
        if match is None or len(found) > most:
            wanted = "one whole number" if most == 1 else "whole numbers"
            raise ValueError(f"{name} in the header should be {wanted}, not {','.join(header[name])[:40]}")
    return found


def _integer(header: Header, name: str, default: int | None = None) -> int:
    if found := _integers(header, name, 1):
        return found[0]
    if default is None:
        raise ValueError(f"the header has no {name}; add it after &FCI")
    return default


def _is_set(header: Header, name: str) -> bool:
    return not all(map(_FALSE.fullmatch, header.get(name, [])))


def _rows(path: Path, start: int, decimal: str) -> Iterator[tuple[np.ndarray, RowNumber]]:
    """The rows from line `start` on, a piece of the file at a time."""
    for piece in values.pieces(path, start):

        def row_number(position: int, piece: values.Piece = piece) -> int:
            return next(itertools.islice(values.lines_of(piece), position, None))[0]

        rows = values.numbers(piece, decimal, width=5).reshape(-1, 5)
        if rows.dtype.kind == "c":
            raise _refused(_COMPLEX, f"row {row_number(int((rows.imag != 0).any(axis=1).argmax()))}")
        if len(rows):
            yield rows, row_number


def _indices(rows: np.ndarray, n: int, row_number: RowNumber) -> np.ndarray:
    """Of shape (4, rows). They count from 0, with -1 for an index that is not used."""
    given = rows[:, 1:]
    outside = (given < 0) | (given > n) | (given != np.rint(given))
    if outside.any():
        row, column = np.argwhere(outside)[0]
        raise ValueError(
            f"row {row_number(row)} has the index {given[row, column]:g}, but indices are whole numbers up to "
            f"NORB={n}; correct the row or the header"
        )
    index = given.T.astype(np.int64) - 1
    used = index >= 0
    used_after_unused = (~used[:-1] & used[1:]).any(axis=0)
    meaningless = used_after_unused | (used.sum(axis=0) == 3)
    if meaningless.any():
        row = int(meaningless.argmax())
        raise ValueError(
            f"row {row_number(row)} has the indices {' '.join(map(str, index[:, row] + 1))}, which name no integral; "
            "orbitals count from 1, and only i j k l, i j 0 0, i 0 0 0 and 0 0 0 0 are read"
        )
    return index


def _read_rows(path: Path, body: list[text.Line], n: int, decimal: str | None, average: bool) -> Listing:
    if not body:
        raise ValueError("the file ends after its header; it is cut short")
    start, first_row = body[0]
    if "(" in first_row or len(first_row.split()) == 6:
        raise _refused(_COMPLEX, f"row {start}")
    decimal = decimal or values.find_decimal(body)
    listing, core_rows = Listing(n, average), 0
    for rows, row_number in _rows(path, start, decimal):
        above_norb = (rows[:, 1:] > n).any(axis=1)
        # Qiskit numbers the beta orbitals from NORB + 1.
        if above_norb.any() and max(other[:, 1:].max() for other, _ in _rows(path, start, decimal)) == 2 * n:
            first = row_number(int(above_norb.argmax()))
            raise _refused(_UNRESTRICTED, f"its numbering of orbitals up to twice NORB={n}, from row {first} on,")
        index = _indices(rows, n, row_number)
        places = listing.places(index)
        # Molpro ends the integrals of each spin with such a row.
        cores = np.flatnonzero(places == listing.core.start)
        core_rows += len(cores)
        if core_rows > 1:
            raise _refused(_UNRESTRICTED, f"the repeated 0 0 0 0 at row {row_number(int(cores[-1]))}")
        listing.add(index, places, rows[:, 0], row_number)
    return listing


def _check_symmetry(listing: Listing, header: Header, rtol: float) -> list[str]:
    """Refuse integrals that lack the 8-fold symmetry. Returns notes."""
    notes = []
    # A general file lists every entry, so what it omits is zero.
    for name, part in (("IGENERAL", listing.two_electron), ("ITGENERAL", listing.one_electron)):
        if not _is_set(header, name):
            continue
        if integral := listing.lacking_a_spelling(part, rtol):
            raise ValueError(
                f"this FCIDUMP is general, as {name} in its header shows, and lacks the 8-fold symmetry: it omits "
                f"entries that would equal {integral}. Write it for real orbitals, or if those entries are meant to be "
                f"equal, remove {name}"
            )
        notes.append(f"{name} in its header says that it is general, but it is symmetric, and is read as such")
    notes += listing.check_eight_fold(rtol)
    listing.check_rows_agree(rtol)
    return notes


def _cut_short(path: Path, sign: str) -> ValueError:
    return ValueError(
        f"the file ends at row {values.last_row(path)} with no core energy, and {sign}, so it is cut short; "
        f"{_ADD_CORE_ROW}"
    )


def _check_end(path: Path, listing: Listing, orbsym: Sequence[int]) -> None:
    """For a file with no core energy: refuse it if its last rows show that more should follow.

    Programs for molecules end with the one-electron integrals, the last orbital's last, and then the core energy.
    Scripts for lattice models often write no core energy.
    """
    if listing.ends_with_two_electron:
        return
    stop = listing.one_electron.stop
    if not listing.has(slice(stop - len(orbsym), stop)):
        raise _cut_short(path, "the last orbital has no one-electron integral")
    if listing.couples_three_orbitals and not listing.has(slice(stop - 1, stop)):
        raise _cut_short(path, "the last orbital has no diagonal one-electron integral")
    if listing.couples_three_orbitals and len(set(orbsym)) > 1:
        raise _cut_short(path, "ORBSYM shows a program for molecules, which would write one")


def read_dump(path: Path, options: ReadOptions) -> tuple[Dump, list[str]]:
    """What the file holds, and notes on what is in doubt."""
    rtol = loose_rtol(options.rtol, np.dtype(float))
    with values.named(path):
        header, body = _namelist(values.head(path))
        for name, dialect in _DIALECTS.items():
            if _is_set(header, name):
                raise _refused(dialect, f"{name} in its header")
        n, electrons = _integer(header, "NORB"), _integer(header, "NELEC")
        if n < 1:
            raise ValueError(f"NORB in the header should be at least 1, not {n}")
        orbsym = _integers(header, "ORBSYM", _LONGEST_ORBSYM)[:n]
        ms2, isym = _integer(header, "MS2", electrons % 2), _integer(header, "ISYM", 1)
        listing = _read_rows(path, body, n, options.decimal, options.symmetrize)
        if len(orbsym) < n:
            orbsym, isym = [1] * n, 1

        has_core = listing.has(listing.core)
        for kind, part in (("one", listing.one_electron), ("two", listing.two_electron)):
            if not has_core and not listing.has(part):
                raise _cut_short(path, f"it has no {kind}-electron integrals")
        notes = _check_symmetry(listing, header, rtol)
        if not has_core:
            _check_end(path, listing, orbsym)
            notes.append(
                f"the file ends at row {values.last_row(path)} with no core energy, which is taken to be zero. "
                f"It may be cut short; {_ADD_CORE_ROW}"
            )
    dump = Dump(
        orbitals=n,
        electrons=electrons,
        ms2=ms2,
        orbsym=tuple(orbsym),
        isym=isym,
        two_electron=listing.values[listing.two_electron],
        one_electron=listing.values[listing.one_electron],
        orbital_energies=listing.values[listing.energies].copy() if listing.has(listing.energies) else None,
        core_energy=float(listing.values[listing.core.start]),
    )
    return dump, notes


def read(path: Path, options: ReadOptions) -> PackedEntries:
    """As a tensor, a FCIDUMP stands for its two-electron integrals."""
    dump, notes = read_dump(path, options)
    return PackedEntries(dump.two_electron, 4, "s8", notes, lists_equal_entries=True)


def refuse_a_tensor(export: Export) -> None:
    raise ValueError(
        "a FCIDUMP also holds the one-electron integrals and the number of electrons, which a tensor lacks; "
        "start from a FCIDUMP, or in Python save an Integrals"
    )


def _write_rows(file: TextIO, found: np.ndarray, indices: Callable[[np.ndarray], list[np.ndarray]]) -> None:
    """Zeros are left out. `indices` gives those of the values at some positions, from 0."""
    for start in range(0, len(found), _CHUNK):
        at = start + np.flatnonzero(found[start : start + _CHUNK])
        columns = [(index + 1).tolist() for index in indices(at)]
        row = "%24.16e" + " %4d" * len(columns) + "    0" * (4 - len(columns)) + "\n"
        file.writelines(row % cells for cells in zip(found[at].tolist(), *columns, strict=True))


def write_dump(file: TextIO, dump: Dump) -> None:
    n = dump.orbitals

    def pair(numbers: np.ndarray, count: int = n) -> list[np.ndarray]:
        """The larger and the smaller member of the pairs with these numbers."""
        return list(tuples.unrank(numbers, count, 2).T[::-1])

    def two_pairs(numbers: np.ndarray) -> list[np.ndarray]:
        left, right = pair(numbers, tuples.count(n, 2))
        return [*pair(left), *pair(right)]

    file.write(f" &FCI NORB={n},NELEC={dump.electrons},MS2={dump.ms2},\n")
    file.write(f"  ORBSYM={','.join(map(str, dump.orbsym))},\n  ISYM={dump.isym},\n &END\n")
    _write_rows(file, dump.two_electron, two_pairs)
    _write_rows(file, dump.one_electron, pair)
    if dump.orbital_energies is not None:
        _write_rows(file, dump.orbital_energies, lambda at: [at])
    file.write(f"{dump.core_energy:24.16e}    0    0    0    0\n")
