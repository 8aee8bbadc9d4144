"""Unique entries as text: any number of values a line."""

from __future__ import annotations

import bisect
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np

from blocktensor._files import text

_HEADER = re.compile(r"# blocktensor packed order=(\d+) dim=(\d+) layout=(lex|colex)\b")
_HEAD_LINES = 1000
_CHUNK = 1 << 14
_SEPARATOR = {".": re.compile(r"\s*[,;]\s*| *\t *| +"), ",": re.compile(r"\s*;\s*| *\t *| +")}


def write_packed(file: TextIO, values: np.ndarray, order: int, dim: int, layout: str) -> None:
    """One value a line, in the fewest digits that read back to the same bits."""
    file.write(f"# blocktensor packed order={order} dim={dim} layout={layout}\n")
    for start in range(0, len(values), _CHUNK):
        file.write("\n".join(map(repr, values[start : start + _CHUNK].tolist())) + "\n")


def declared(path: str | os.PathLike[str]) -> tuple[int, int, str] | None:
    """The order, dimension and layout in the header that `write_packed` writes, if there is one."""
    match = _HEADER.match(next(text.lines(path), (0, ""))[1])
    return (int(match[1]), int(match[2]), match[3]) if match else None


def _cells(line: str, decimal: str) -> list[str]:
    cells = _SEPARATOR[decimal].split(line.partition(" #")[0].replace("\xa0", " ").strip())
    while len(cells) > 1 and not cells[-1]:  # a spreadsheet pads a short last row
        cells.pop()
    return [cell.strip('"') for cell in cells]


def _is_title(line: str) -> bool:
    cells = [cell for cell in _cells(line, ".") if cell]
    return not cells or (text.is_word(cells[0]) and 2 * sum(map(text.is_word, cells)) >= len(cells))


def _decimal(lines: Sequence[text.Line]) -> str:
    rows = [_cells(line, ",") for _, line in lines]
    cells = [cell for row in rows for cell in row]
    commas = [cell for cell in cells if "," in cell]
    if text.decimal_mark(cells) == "." or 2 * sum(text.is_number(cell, ",") for cell in commas) <= len(commas):
        return "."
    if any(map(text.splits_a_decimal, commas)) or (len(cells) > len(rows) and not text.may_group_thousands(cells, ",")):
        return ","
    raise ValueError(
        f'it is not clear whether the comma in {commas[0]} is a decimal mark; pass decimal="," if it is, '
        'or decimal="." if it separates values'
    )


def _check_packed(lines: Sequence[text.Line], decimal: str) -> None:
    """Other ways to write a tensor may happen to have a count of values that fits."""
    rows = [_cells(line, decimal) for _, line in lines]
    if len(rows) < 3 or len(widths := set(map(len, rows))) > 1 or widths == {1}:
        return
    columns = [list(column) for column in zip(*rows, strict=True)]
    if rows == columns and len(set(itertools.chain(*rows))) > len(rows):
        raise ValueError("this is a dense symmetric matrix, not its unique entries; save it as .npy instead")
    indices, values = list(itertools.chain(*columns[:-1])), columns[-1]
    if all(map(str.isdigit, indices)) and len(set(indices)) > 1 and not any(map(text.is_whole, values)):
        raise ValueError(
            "each line seems to hold indices and then a value; a packed file has every unique value and no indices "
            "(if these are all values, put one on each line)"
        )


def _numbers(lines: Iterable[text.Line], decimal: str) -> np.ndarray:
    rows = [(number, _cells(line, decimal)) for number, line in lines]
    starts = [0, *itertools.accumulate(len(cells) for _, cells in rows)]

    def where(position: int) -> str:
        row = bisect.bisect(starts, position) - 1
        return f"row {rows[row][0]}, column {position - starts[row] + 1}"

    return text.to_numbers([cell for _, cells in rows for cell in cells], decimal, where)


def read_packed(path: str | os.PathLike[str], decimal: str | None = None) -> tuple[np.ndarray, list[str]]:
    """The values in order, and notes on what was skipped."""
    lines = (line for line in text.lines(path) if line[1].strip(",; \t") and not text.is_comment(line[1]))
    head = list(itertools.islice(lines, _HEAD_LINES))
    titles = list(itertools.takewhile(lambda line: _is_title(line[1]), head))
    try:
        if len(titles) == len(head):
            raise ValueError("the file holds no numbers; check the path")
        decimal = decimal or _decimal(head[len(titles) :])
        _check_packed(head[len(titles) :], decimal)
        body, chunks = itertools.chain(head[len(titles) :], lines), []
        while chunk := list(itertools.islice(body, _CHUNK)):
            chunks.append(_numbers(chunk, decimal))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return np.concatenate(chunks), [f"skipped row {number} as a title" for number, _ in titles]
