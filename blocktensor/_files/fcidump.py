"""FCIDUMP: a Fortran namelist, then `value i j k l`, from 1 and in chemists' order.

`i j 0 0` is a one-electron integral, `i 0 0 0` an orbital energy and `0 0 0 0` the core energy.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._checks import fits_in_memory
from blocktensor._files import text, values
from blocktensor._storage import tuples
from blocktensor._storage.pairs import pair_number

_START = re.compile(r"\s*[&$]\s*FCI\b", re.I)
_END = re.compile(r"[&$]\s*END\b|/|[&$]\s*$", re.I)
_UNRESTRICTED, _COMPLEX = "unrestricted (UHF)", "complex"
_DIALECTS = {
    **dict.fromkeys(("UHF", "IUHF", "TUHF"), _UNRESTRICTED),
    **dict.fromkeys(("COMPLEX", "ICMPLX", "ICOMPLEX"), _COMPLEX),
    "TREL": "relativistic, with complex spinors",
    **dict.fromkeys(("SYMLZ", "NPROP"), "in complex orbitals, which lack the 8-fold symmetry"),
    **dict.fromkeys(("IGENERAL", "ITGENERAL"), "general, with no symmetry of the indices"),
    "ST": "similarity-transformed",
    "NPY2": "a header for integrals in other files",
}
_OFF = re.compile(r"([0-9]+\*)?[-+]?0+|\.?F.*")
_REMEDY = "only real, restricted integrals are read, so write them for RHF or ROHF orbitals"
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


def _namelist(lines: Sequence[text.Line]) -> tuple[dict[str, list[str]], list[text.Line]]:
    """The values of each name, and the lines below."""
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


def _integers(header: dict[str, list[str]], name: str, most: int) -> list[int]:
    """Fortran writes 3*1 for 1,1,1."""
    found: list[int] = []
    for given in header.get(name, []):
        match = re.fullmatch(r"(?:([0-9]{1,5})\*)?([-+]?[0-9]{1,9})", given)
        if match is None or len(found := found + [int(match[2])] * int(match[1] or 1)) > most:
            wanted = "one whole number" if most == 1 else "whole numbers"
            raise ValueError(f"{name} in the header should be {wanted}, not {','.join(header[name])[:40]}")
    return found


def _integer(header: dict[str, list[str]], name: str, default: int | None = None) -> int:
    if found := _integers(header, name, 1):
        return found[0]
    if default is None:
        raise ValueError(f"the header has no {name}; add it after &FCI")
    return default


def _places(rows: np.ndarray, n: int, row_of: Callable[[int], int]) -> np.ndarray:
    """Where each row's value goes in one vector: two electrons, one electron, orbital energies, core energy."""
    given = rows[:, 1:]
    if (bad := (given < 0) | (given > n) | (given != np.rint(given))).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"row {row_of(row)} has the index {given[row, column]:g}, but indices are whole numbers up to NORB={n}; "
            "correct the row or the header"
        )
    index = given.T.astype(np.int64) - 1
    used = (index >= 0).sum(axis=0)
    if (bad := (used == 3) | ((index[:-1] < 0) & (index[1:] >= 0)).any(axis=0)).any():
        row = int(bad.argmax())
        raise ValueError(
            f"row {row_of(row)} has the indices {' '.join(map(str, index[:, row] + 1))}, which name no integral; "
            "orbitals count from 1, and only i j k l, i j 0 0, i 0 0 0 and 0 0 0 0 are read"
        )
    first, pairs = pair_number(*index[:2]), tuples.count(n, 2)
    two = tuples.count(pairs, 2)
    kinds = [pair_number(first, pair_number(*index[2:])), two + first, two + pairs + index[0]]
    return np.select([used == 4, used == 2, used == 1], kinds, two + pairs + n)


class _Listed:
    """Values by place. Writers list one, two or all of the equal entries, and those must agree."""

    def __init__(self, size: int, average: bool) -> None:
        self.values, self.counts, self._average = np.zeros(size), np.zeros(size, np.uint8), average
        self.worst = 0.0

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, places: np.ndarray, found: np.ndarray, row_of: Callable[[int], int]) -> None:
        new = self.counts[places] == 0
        self.values[places[new][::-1]] = found[new][::-1]
        np.add.at(self.counts, places, np.uint8(1))
        gaps = found - self.values[places]
        if self._average:
            np.add.at(self.values, places, gaps / self.counts[places])
        elif np.abs(gaps).max() > self.worst:
            self.worst, self._where = float(np.abs(gaps).max()), (row_of, int(np.abs(gaps).argmax()))

    def check(self, rtol: float) -> None:
        if self.worst > rtol * (largest := max(self.values[:-1].max(), -self.values[:-1].min())):
            row_of, row = self._where
            raise ValueError(
                advice(
                    f"row {row_of(row)} differs by {self.worst:.2g} from an earlier row that should equal it, while "
                    f"the largest integral is {largest:.2g}. Integrals in physicists' order or over complex orbitals "
                    "are not read. If this is rounding, raise ",
                    option("rtol"),
                    ", or average with ",
                    option("symmetrize", True),
                )
            )


def _no_core_energy(path: Path, usual_order: bool) -> None:
    """Programs end with it, after the one-electron rows. Scripts for lattice models may have neither habit."""
    said = f"the file ends at row {values.last_row(path)} with no core energy, so it"
    remedy = "if it is whole and that energy is zero, add the row 0.0 0 0 0 0"
    if usual_order:
        raise ValueError(f"{said} is cut short; {remedy}")
    warnings.warn(f"{path}: {said} may be cut short; {remedy}", stacklevel=5)


def _read_rows(path: Path, body: list[text.Line], n: int, decimal: str | None, average: bool) -> _Listed:
    if not body:
        raise ValueError("the file ends after its header; it is cut short")
    if "(" in body[0][1] or len(body[0][1].split()) == 6:
        raise _refused(_COMPLEX, f"row {body[0][0]}")
    decimal, pairs = decimal or values.find_decimal(body), tuples.count(n, 2)
    size = tuples.count(pairs, 2) + pairs + n + 1
    fits_in_memory(9 * size, f"the integrals of NORB={n} orbitals", "check the header, or use a smaller active space")
    listed, last_place = _Listed(size, average), 0
    for piece in values.pieces(path, body[0][0]):

        def row_of(row: int, piece: values.Piece = piece) -> int:
            return next(itertools.islice(values.lines_of(piece), row, None))[0]

        rows = values.numbers(piece, decimal, width=5).reshape(-1, 5)
        if rows.dtype.kind == "c":
            raise _refused(_COMPLEX, f"row {row_of(int((rows.imag != 0).any(axis=1).argmax()))}")
        if len(rows):
            places = _places(rows, n, row_of)
            if len(cores := np.flatnonzero(places == size - 1)) + listed.counts[-1] > 1:
                raise _refused(_UNRESTRICTED, f"the repeated 0 0 0 0 at row {row_of(int(cores[-1]))}")
            listed.add(places, rows[:, 0], row_of)
            last_place = places[-1]
    if not listed.counts[-1]:
        two = tuples.count(pairs, 2)
        _no_core_energy(path, usual_order=last_place >= two or not listed.counts[two:].any())
    return listed


def read_dump(path: Path, rtol: float, average: bool, decimal: str | None) -> Dump:
    with values.named(path):
        header, body = _namelist(values.head(path))
        for name, dialect in _DIALECTS.items():
            if not all(map(_OFF.fullmatch, header.get(name, []))):
                raise _refused(dialect, f"{name} in its header")
        n, electrons = _integer(header, "NORB"), _integer(header, "NELEC")
        if n < 1:
            raise ValueError(f"NORB in the header should be at least 1, not {n}")
        orbsym = _integers(header, "ORBSYM", 1 << 20)[:n]  # a whole Fortran array may be longer
        spin, isym = _integer(header, "MS2", electrons % 2), _integer(header, "ISYM", 1)
        listed = _read_rows(path, body, n, decimal, average)
        listed.check(rtol)
    two, one, energies, core = np.split(listed.values, [-(tuples.count(n, 2) + n + 1), -(n + 1), -1])
    if len(orbsym) < n:
        orbsym, isym = [1] * n, 1
    given = energies.copy() if listed.counts[-(n + 1) : -1].any() else None
    return Dump(n, electrons, spin, tuple(orbsym), isym, two, one, given, float(core[0]))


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
        return list(tuples.unrank(numbers, count, 2).T[::-1])

    file.write(f" &FCI NORB={n},NELEC={dump.electrons},MS2={dump.ms2},\n")
    file.write(f"  ORBSYM={','.join(map(str, dump.orbsym))},\n  ISYM={dump.isym},\n &END\n")
    _write_rows(file, dump.two_electron, lambda at: [i for half in pair(at, tuples.count(n, 2)) for i in pair(half)])
    _write_rows(file, dump.one_electron, pair)
    if dump.orbital_energies is not None:
        _write_rows(file, dump.orbital_energies, lambda at: [at])
    file.write(f"{dump.core_energy:24.16e}    0    0    0    0\n")
