"""SPECTRO's force constants, three values a line: fort.15 is the dense Hessian, and fort.30 and fort.40 are colex.

A file may start with a count line: the number of atoms, and a second number that writers fill in differently.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files import text, values
from blocktensor._storage import tuples

ORDERS = {"15": 2, "30": 3, "40": 4}
_FIELD = 20
_LINES = 1 << 12


def order_in(name: str) -> int | None:
    match = re.search(r"fort\.(15|30|40)$", name.lower().removesuffix(".gz"))
    return ORDERS[match[1]] if match else None


def atoms_in(lines: Sequence[text.Line]) -> int | None:
    """From the count line, if the first line is one."""
    if len(lines) < 2:
        return None
    first = lines[0][1].rstrip()
    if re.fullmatch(r" +[0-9]{6,9}", first) and first[4].isdigit() and len(first) >= 10:
        first = f"{first[:5]} {first[5:]}"  # in fields of five columns, a long count touches the number of atoms
    if len(counts := values.whole_numbers(first)) != 2 or min(counts) < 1:
        return None
    below = values.cells(lines[1][1]), values.cells(lines[1][1], ",")
    return counts[0] if any(len(row) == 3 and not all(map(text.is_whole, row)) for row in below) else None


def has_count_line(path: Path) -> bool:
    return atoms_in(values.below_titles(values.head(path))[0]) is not None


def _count(atoms: int, order: int) -> int:
    return (3 * atoms) ** 2 if order == 2 else tuples.count(3 * atoms, order)


def read_spectro(path: Path, order: int | None, decimal: str | None) -> tuple[np.ndarray, int, list[str]]:
    """The matrix or the unique entries, the order, and notes on what was skipped."""
    lines, notes = values.below_titles(values.head(path))
    if not lines:
        raise ValueError("the file holds no numbers; check the path")
    atoms = atoms_in(lines)
    body = lines[1:] if atoms else lines
    found = values.read_values(path, body[0][0], decimal or values.find_decimal(body))
    order = order_in(path.name) or order
    if order is None:
        square = round(len(found) ** 0.5 / 3)
        order = next((m for m in ORDERS.values() if _count(atoms or square, m) == len(found)), None)
        if order is None or (order > 2 and not atoms):
            raise ValueError(advice(f"its {len(found):,} values do not show the order; pass ", option("order")))
    if order not in ORDERS.values():
        raise ValueError(advice(f"SPECTRO's files have order 2, 3 or 4, not {order}; correct ", option("order")))
    if atoms:
        why = f"row {lines[0][0]} counts {atoms} atoms, which at order {order} need"
    else:
        atoms = next(k for k in range(1, len(found) + 1) if _count(k, order) >= len(found))
        why = f"at order {order}, {atoms - 1} atoms need {_count(atoms - 1, order):,} and {atoms} atoms need"
    values.check_count(path, len(found), _count(atoms, order), why)
    return found.reshape(3 * atoms, -1) if order == 2 else found, order, notes


def _field(value: float) -> str:
    """As many digits as leave a space in the field, so that readers by column and by word both succeed."""
    written = f"{value:{_FIELD}.12e}"
    return written if written[0] == " " else f"{value:{_FIELD}.11e}"


def write_count_line(file: TextIO, atoms: int, order: int) -> None:
    """The second number is what SPECTRO's usual writers put there."""
    file.write(f"{atoms:5d}{6 * atoms if order == 2 else _count(atoms, order):5d}\n")


def write_spectro(file: TextIO, parts: Iterable[np.ndarray]) -> None:
    """Every part but the last must fill its lines."""
    for part in parts:
        for start in range(0, part.size, 3 * _LINES):
            fields = list(map(_field, part.reshape(-1)[start : start + 3 * _LINES].tolist()))
            file.writelines("".join(fields[at : at + 3]) + "\n" for at in range(0, len(fields), 3))
