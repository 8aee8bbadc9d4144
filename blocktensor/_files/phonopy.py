"""phonopy's FORCE_CONSTANTS: the number of atoms once or twice, then for each pair a line `i j` and a 3 x 3 block.

Our index is 3 atom + axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from blocktensor._files import text, values
from blocktensor._files.contents import Contents, Dense, Export, ReadOptions, new_text

_RECORD = 2 + 9
_BLOCK = "%d %d\n" + (" %23.16e" * 3 + "\n") * 3


def check_full(rows: int, atoms: int) -> None:
    if rows < atoms:
        raise ValueError(
            f"these force constants are compact: they have rows for {rows} of {atoms} atoms, and the others follow "
            "only from the cell. Write the full ones: run phonopy or phono3py with --full-fc (and without "
            "--compact-fc), or in Python pass is_compact_fc=False or calculate_full_force_constants=True"
        )


def starts_like(lines: Sequence[text.Line]) -> bool:
    """Whether the counts are followed by a pair, a block and another pair."""
    lines, _ = values.below_titles(list(lines))
    if len(lines) < 6 or len(values.whole_numbers(lines[0][1])) not in (1, 2):
        return False
    pairs = values.whole_numbers(lines[1][1]), values.whole_numbers(lines[5][1])
    return [pair[1:] for pair in pairs] == [[1], [2]] and all(len(line.split()) == 3 for _, line in lines[2:5])


def read(path: Path, options: ReadOptions) -> Contents:
    lines, notes = values.below_titles(values.head(path))
    if len(lines) < 2:
        raise ValueError("the file holds no force constants; it is empty or cut short")
    counts = values.whole_numbers(lines[0][1])
    if len(counts) not in (1, 2) or not 1 <= counts[0] <= counts[-1]:
        raise ValueError(f"row {lines[0][0]} should hold the number of atoms, once or twice, as phonopy writes it")
    if len(values.whole_numbers(lines[1][1])) == 1:
        raise ValueError(
            f"row {lines[1][0]} has one number where phonopy's format has a pair of atoms. ShengBTE's lists of "
            "triplets are not read; use phono3py's fc3.hdf5"
        )
    check_full(counts[0], atoms := counts[-1])
    start, decimal = lines[1][0], options.decimal or values.find_decimal(lines[2:])
    found = values.read_values(path, start, decimal)
    records = found[: min(len(found) // _RECORD, atoms**2) * _RECORD].reshape(-1, _RECORD)
    expected = np.column_stack(np.divmod(np.arange(len(records)), atoms)) + 1
    if (wrong := (records[:, :2] != expected).any(axis=1)).any():
        i, j = expected[first := int(wrong.argmax())]
        raise ValueError(
            f"the pair {i} {j} should start at row {values.row_of(path, start, decimal, first * _RECORD)}; "
            "a value or a line is missing or extra there, or in the block above"
        )
    values.check_count(path, len(found), _RECORD * atoms**2, f"{atoms} atoms need")
    return Dense(records[:, 2:].reshape(atoms, atoms, 3, 3).transpose(0, 2, 1, 3).reshape(3 * atoms, -1), notes)


def check(export: Export) -> None:
    export.check_real("phonopy")
    export.check_has_atoms([2])


def write(draft: Path, export: Export) -> None:
    atoms = export.layout.shape[0] // 3
    with new_text(draft) as file:
        file.write(f"{atoms:4d} {atoms:4d}\n")
        for i, slab in enumerate(export.slabs(0, 3), 1):
            blocks = slab.reshape(3, atoms, 3).transpose(1, 0, 2).reshape(atoms, 9).tolist()
            file.writelines(_BLOCK % (i, j, *block) for j, block in enumerate(blocks, 1))
