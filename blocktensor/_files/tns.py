"""The Tensor Toolbox's dense text: the word `tensor`, the order, the sizes, and the values, first index fastest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from blocktensor._checks import MAX_ORDER
from blocktensor._files import text, values
from blocktensor._files.contents import Export, new_text

_DENSE = ("tensor", "matrix")
_OTHER = {"sptensor": "sparse", "ktensor": "Kruskal", "ttensor": "Tucker"}
_CHUNK = 1 << 14


def _word(line: text.Line) -> str:
    """The line's only word, or "" if it has several."""
    cells = values.cells(line[1][:100])
    return cells[0].lower() if len(cells) == 1 else ""


def starts_like(lines: Sequence[text.Line]) -> bool:
    if len(lines) < 3 or _word(lines[0]) not in (*_DENSE, *_OTHER):
        return False
    sizes = values.whole_numbers(lines[2][1])
    if not sizes or values.whole_numbers(lines[1][1]) != [len(sizes)]:
        return False
    if len(sizes) > 1:
        return True
    # The order and the size of a vector could be two values under a title, unless the values below are not whole.
    return len(lines) > 3 and not any(values.whole_numbers(line) for _, line in lines[3:])


def _matrix(found: np.ndarray, shape: list[int], lines: Sequence[text.Line], decimal: str) -> np.ndarray:
    """Under the word `matrix` MATLAB writes column after column, and pyttb row after row."""
    by_rows, by_columns = found.reshape(shape), found.reshape(shape, order="F")
    if len(values.cells(lines[3][1], decimal)) == shape[1] or np.array_equal(by_rows, by_columns):
        return by_rows
    if lines[1][1] == "2 " and not lines[0][1].endswith(" "):  # MATLAB alone pads the sizes
        return by_columns
    raise ValueError(
        "under the word `matrix` MATLAB lists columns and pyttb lists rows, and this file does not show which wrote "
        "it; export tensor(X) instead of X, or if it lists columns change that word to `tensor`"
    )


def read_tns(path: Path, decimal: str | None = None) -> np.ndarray:
    lines = values.head(path)
    kind = _word(lines[0]) if lines else ""
    if kind in _OTHER:
        raise ValueError(f"this is a {_OTHER[kind]} tensor ({kind}), and only dense ones are read; export full(T)")
    if kind not in _DENSE:
        raise ValueError(
            f"row {lines[0][0] if lines else 1} should be the word `tensor`, as the Tensor Toolbox's export_data "
            "writes it; lists of indices and values, such as FROSTT's, are sparse and are not read"
        )
    if len(lines) < 4:
        raise ValueError(f"the file ends at row {lines[-1][0]}, before any value; it is cut short")
    order, shape = values.whole_numbers(lines[1][1]), values.whole_numbers(lines[2][1])
    if len(order) != 1 or not 1 <= order[0] <= MAX_ORDER:
        raise ValueError(f"row {lines[1][0]} should hold the order, a whole number from 1 to {MAX_ORDER}")
    if len(shape) != order[0] or min(shape) < 1:
        raise ValueError(f"row {lines[2][0]} should hold {order[0]} sizes of at least 1, one for each mode")
    decimal = decimal or values.find_decimal(lines[3:])
    found = values.read_values(path, lines[3][0], decimal)
    values.check_count(path, len(found), math.prod(shape), f"the sizes in row {lines[2][0]} need")
    if kind == "matrix" and len(shape) == 2:
        return _matrix(found, shape, lines, decimal)
    return found.reshape(shape, order="F")


def write(draft: Path, export: Export) -> None:
    shape = export.layout.shape
    with new_text(draft) as file:
        file.write(f"tensor\n{len(shape)}\n{' '.join(map(str, shape))}\n")
        for slab in export.slabs(len(shape) - 1, 1):
            flat = slab.ravel(order="F")
            for start in range(0, len(flat), _CHUNK):
                file.writelines(f"{value:.16e}\n" for value in flat[start : start + _CHUNK].tolist())
