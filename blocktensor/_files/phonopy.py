"""phonopy's FORCE_CONSTANTS: the number of atoms once or twice, then for each pair a line `i j` and a 3 x 3 block.

A compact file starts with the numbers of rows and of atoms, and has pairs only where i is in the primitive cell.
Our index is 3 atom + axis. phonopy may also keep the force constants in its YAML file, beside the cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files import cell, text, values
from blocktensor._files.contents import Compact, Contents, Dense, Export, ReadOptions, new_text

_RECORD = 2 + 9
"""The values for one pair of atoms."""
_YAML_KEYS = ("phonopy:", "phono3py:", "unit_cell:", "supercell_matrix:", "force_constants:")
_BLOCK = "%d %d\n" + (" %23.16e" * 3 + "\n") * 3


def _is_yaml(lines: Sequence[text.Line]) -> bool:
    return any(line.rstrip() in _YAML_KEYS for _, line in lines)


def starts_like(lines: Sequence[text.Line]) -> bool:
    """Whether it is phonopy's YAML, or the counts are followed by a pair, a block and another pair."""
    if _is_yaml(lines):
        return True
    lines, _ = values.below_titles(list(lines))
    if len(lines) < 6 or len(values.whole_numbers(lines[0][1])) not in (1, 2):
        return False
    first_pair, second_pair = values.whole_numbers(lines[1][1]), values.whole_numbers(lines[5][1])
    return first_pair[1:] == [1] and second_pair[1:] == [2] and all(len(line.split()) == 3 for _, line in lines[2:5])


def _sizes(lines: Sequence[text.Line]) -> tuple[int, int]:
    """The numbers of rows and of atoms."""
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
    return counts[0], counts[-1]


def _read_records(path: Path, start: int, decimal: str, rows: int, atoms: int) -> np.ndarray:
    """Of shape (rows, atoms, values of a record), once every pair is known to be in its place."""
    found = values.read_values(path, start, decimal)
    count = min(len(found) // _RECORD, rows * atoms)
    records = found[: count * _RECORD].reshape(count, _RECORD)
    row, column = np.divmod(np.arange(count), atoms)
    # A compact file may have rows for any atoms, so there i is the one that its row began with.
    first_atom = row + 1 if rows == atoms else np.rint(records[row * atoms, 0].real)
    wrong = (records[:, 0] != first_atom) | (records[:, 1] != column + 1)
    if wrong.any():
        at = int(wrong.argmax())
        raise ValueError(
            f"the pair {first_atom[at]:.0f} {column[at] + 1} should start at row "
            f"{values.row_of(path, start, decimal, at * _RECORD)}; a value or a line is missing or extra there, or in "
            "the block above"
        )
    why = f"{atoms} atoms need" if rows == atoms else f"rows for {rows} of {atoms} atoms need"
    values.check_count(path, len(found), _RECORD * rows * atoms, why)
    return records.reshape(rows, atoms, _RECORD)


def _dense(blocks: np.ndarray, notes: Sequence[str] = ()) -> Dense:
    return Dense(blocks.transpose(0, 2, 1, 3).reshape(3 * len(blocks), 3 * len(blocks)), notes)


def _read_yaml(path: Path, options: ReadOptions) -> Contents:
    document = cell.parsed(path)
    if not isinstance(document, dict) or "force_constants" not in document:
        said = "this is the YAML of phonopy or phono3py, with no force constants in it; load FORCE_CONSTANTS, "
        raise ValueError(advice(said, "force_constants.hdf5, fc2.hdf5 or fc3.hdf5, and pass this as ", option("cell")))
    try:
        rows, atoms = document["force_constants"]["shape"]
        blocks = np.array(document["force_constants"]["elements"], float).reshape(rows, atoms, 3, 3)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            "force_constants should list its shape, and a 3 x 3 block for each pair of atoms; the file is cut short "
            "or damaged"
        ) from None
    if rows == atoms:
        return _dense(blocks)
    own = cell.from_document(path, document, 2) if options.cell is None else options.cell
    return Compact(blocks, cell.matching([own], 2, rows, atoms))


def read(path: Path, options: ReadOptions) -> Contents:
    head = values.head(path)
    if _is_yaml(head):
        return _read_yaml(path, options)
    lines, notes = values.below_titles(head)
    rows, atoms = _sizes(lines)
    cells = cell.candidates(path, options.cell, rows, atoms) if rows < atoms else []
    records = _read_records(path, lines[1][0], options.decimal or values.find_decimal(lines[2:]), rows, atoms)
    blocks = records[:, :, 2:].reshape(rows, atoms, 3, 3)
    if rows == atoms:
        return _dense(blocks, notes)
    row_atoms = records[:, 0, 0].real.astype(int) - 1
    merely_counted = np.array_equal(row_atoms, np.arange(rows))  # as phonopy writes when it is given no p2s_map
    return Compact(blocks, cell.matching(cells, 2, rows, atoms, None if merely_counted else row_atoms), notes)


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
