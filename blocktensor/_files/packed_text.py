"""Unique entries as text: any number of values a line."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._checks import MAX_ORDER
from blocktensor._files import text, values
from blocktensor._storage import pairs

_HEADER = re.compile(r"# blocktensor packed order=(\d{1,9}) dim=(\d{1,18}) layout=(lex|colex|s4|s8)\b")
_CHUNK = 1 << 14
_NEARLY = 0.1
"""Mirror entries of a computed Hessian differ by less than this share of what other entries do."""


def write_packed(file: TextIO, entries: np.ndarray, order: int, dim: int, layout: str) -> None:
    """One value a line, in the fewest digits that read back to the same bits."""
    file.write(f"# blocktensor packed order={order} dim={dim} layout={layout}\n")
    for start in range(0, entries.size, _CHUNK):
        file.write("\n".join(map(repr, entries.reshape(-1)[start : start + _CHUNK].tolist())) + "\n")


def declared(path: Path) -> tuple[int, int, str] | None:
    """The order, dimension and layout in the header that `write_packed` writes, if there is one."""
    match = _HEADER.match(next(values.pieces(path))[1].lstrip())
    return (int(match[1]), int(match[2]), match[3]) if match else None


def check_whole(path: Path, found: int, order: int, dim: int, layout: str) -> list[str]:
    """Hold a file to its header. Returns a note if its last value may be cut."""
    values.check_count(path, found, pairs.length(dim, min(order, MAX_ORDER), layout), f"its header's dim={dim} needs")
    if values.last_piece(path)[1][-1].isspace():
        return []
    return [f"row {values.last_row(path)} has no line break, though one was written, so its value may be cut short"]


def _check_rows(lines: Sequence[text.Line], decimal: str) -> None:
    """Other ways to write a tensor may happen to have a count of values that fits."""
    rows = [values.cells(line, decimal) for _, line in lines]
    if len(rows) < 3 or len(widths := set(map(len, rows))) > 1 or widths == {1}:
        return
    columns = [list(column) for column in zip(*rows, strict=True)]
    if rows == columns and len(set(itertools.chain(*rows))) > len(rows):
        raise _dense(2)
    indices, last = list(itertools.chain(*columns[:-1])), columns[-1]
    if all(map(str.isdigit, indices)) and len(set(indices)) > 1 and not any(map(text.is_whole, last)):
        raise ValueError(
            "each line seems to hold indices and then a value; a packed file has every unique value and no indices "
            "(if these are all values, put one on each line)"
        )


def _dense(order: int) -> ValueError:
    what = "a dense symmetric matrix" if order == 2 else f"a dense symmetric tensor of order {order}"
    remedy = advice("for a Hessian pass ", option("format", "spectro"), ", or ") if order == 2 else ""
    return ValueError(advice(f"this is {what}, not its unique entries; ", remedy, "save it as .npy instead"))


@np.errstate(all="ignore")
def check_not_dense(entries: np.ndarray, order: int) -> None:
    """Refuse all n^order entries of a symmetric tensor, however many stand on a line."""
    n = round(len(entries) ** (1 / order))
    if n < 3 or n**order != len(entries):
        return
    array = entries.reshape(n, n, -1)
    asymmetry, spread, usual = 0.0, 0.0, np.median(array[1:, 0, 0])
    for i in range(1, n):
        asymmetry += np.abs(array[i, :i] - array[:i, i]).sum()
        spread += np.abs(array[i, :i] - usual).sum()
    diagonal = entries[:: (len(entries) - 1) // (n - 1)]
    if asymmetry <= _NEARLY * spread and (spread > 0 or (diagonal != usual).all()):
        raise ValueError(advice(_dense(order), ". If these are unique entries, pass ", option("format", "text")))


def read_packed(path: Path, decimal: str | None = None, *, doubt: bool = True) -> tuple[np.ndarray, list[str]]:
    """The values in order, and notes on what was skipped. Without `doubt`, they are known to be unique entries."""
    with values.named(path):
        lines, notes = values.below_titles(values.head(path))
        if not lines:
            raise ValueError("the file holds no numbers; check the path")
        decimal = decimal or values.find_decimal(lines)
        if doubt:
            _check_rows(lines, decimal)
        return values.read_values(path, lines[0][0], decimal), notes
