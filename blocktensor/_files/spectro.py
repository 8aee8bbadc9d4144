"""SPECTRO's force constants, three values a line: fort.15 is the dense Hessian, and fort.30 and fort.40 are colex.

A file may start with a count line: the number of atoms, and a second number that writers fill in differently.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from blocktensor._advice import advice, option
from blocktensor._files import packed_text, text, values
from blocktensor._files.contents import Contents, Dense, Export, PackedEntries, ReadOptions, Traits, new_text
from blocktensor._storage import tuples

_ORDERS = {"15": 2, "30": 3, "40": 4}
_FIELD = 20
_LINES = 1 << 12


def order_in(name: str) -> int | None:
    match = re.search(r"fort\.(15|30|40)$", name.lower().removesuffix(".gz"))
    return _ORDERS[match[1]] if match else None


def _atoms_in(lines: Sequence[text.Line]) -> int | None:
    """The number of atoms, if the first line is a count line."""
    if len(lines) < 2:
        return None
    first = lines[0][1].rstrip()
    if re.fullmatch(r" +[0-9]{6,9}", first) and first[4].isdigit() and len(first) >= 10:
        first = f"{first[:5]} {first[5:]}"  # in fields of five columns, a long count touches the number of atoms
    if len(counts := values.whole_numbers(first)) != 2 or min(counts) < 1:
        return None
    for decimal in ".,":
        below = values.cells(lines[1][1], decimal)
        if len(below) == 3 and not all(map(text.is_whole, below)):
            return counts[0]
    return None


def starts_like(lines: Sequence[text.Line]) -> bool:
    """Only a count line marks these files."""
    lines, _ = values.below_titles(list(lines))
    return _atoms_in(lines) is not None


def traits(path: Path) -> Traits:
    return Traits(packing="colex", count_line=starts_like(values.head(path)), force_constants=True)


def _count(atoms: int, order: int) -> int:
    """The number of values in a file."""
    return (3 * atoms) ** 2 if order == 2 else tuples.count(3 * atoms, order)


def _order_from_count(found: int, atoms: int | None) -> int:
    """Without the number of atoms, only a Hessian is recognized."""
    if atoms is None:
        if _count(round(found**0.5 / 3), 2) == found:
            return 2
    else:
        for order in _ORDERS.values():
            if _count(atoms, order) == found:
                return order
    raise ValueError(advice(f"its {found:,} values do not show the order; pass ", option("order")))


def read(path: Path, options: ReadOptions) -> Contents:
    if packed_text.declared(path):  # its header would pass for a comment, and its packing be lost
        return packed_text.read(path, options)
    lines, notes = values.below_titles(values.head(path))
    if not lines:
        raise ValueError("the file holds no numbers; check the path")
    atoms = _atoms_in(lines)
    body = lines[1:] if atoms else lines
    found = values.read_values(path, body[0][0], options.decimal or values.find_decimal(body))
    order = order_in(path.name) or options.order or _order_from_count(len(found), atoms)
    if order not in _ORDERS.values():
        raise ValueError(advice(f"SPECTRO's files have order 2, 3 or 4, not {order}; correct ", option("order")))
    if atoms:
        why = f"row {lines[0][0]} counts {atoms} atoms, which at order {order} need"
    else:
        atoms = next(k for k in range(1, len(found) + 1) if _count(k, order) >= len(found))
        why = f"at order {order}, {atoms - 1} atoms need {_count(atoms - 1, order):,} and {atoms} atoms need"
    values.check_count(path, len(found), _count(atoms, order), why)
    if order == 2:
        return Dense(found.reshape(3 * atoms, -1), notes)
    if options.layout not in (None, "colex"):
        said = f"{path} is SPECTRO's by its name or its first row, so its layout is colex; leave out "
        raise ValueError(advice(said, option("layout"), ", or pass ", option("format", "text")))
    return PackedEntries(found, order, "colex", notes)


def _field(value: float) -> str:
    """As many digits as leave a space in the field, so that readers by column and by word both succeed."""
    written = f"{value:{_FIELD}.12e}"
    return written if written[0] == " " else f"{value:{_FIELD}.11e}"


def check(export: Export) -> None:
    export.check_real("spectro")
    named = order_in(export.path.name)
    export.check_has_atoms([named] if named else list(_ORDERS.values()))


def write(draft: Path, export: Export) -> None:
    order, atoms = export.layout.order, export.layout.shape[0] // 3
    parts = export.slabs(0, 3) if order == 2 else [export.packed("colex")]
    with new_text(draft) as file:
        if export.traits.count_line:
            second = 6 * atoms if order == 2 else _count(atoms, order)  # as SPECTRO's usual writers have it
            file.write(f"{atoms:5d}{second:5d}\n")
        for part in parts:
            for start in range(0, part.size, 3 * _LINES):
                fields = list(map(_field, part.reshape(-1)[start : start + 3 * _LINES].tolist()))
                file.writelines("".join(fields[at : at + 3]) + "\n" for at in range(0, len(fields), 3))
