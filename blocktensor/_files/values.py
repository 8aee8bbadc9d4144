"""Numbers in free format, read a piece at a time, so that neither a long file nor a long line is ever held."""

from __future__ import annotations

import bisect
import collections
import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files import text

Piece = tuple[int, str]
"""The number of its first line, and its text."""

_PIECE = 1 << 17
"""Characters."""
_HEAD_LINES = 1000
_SEPARATOR = {".": re.compile(r"\s*[,;]\s*| *\t *| +"), ",": re.compile(r"\s*;\s*| *\t *| +")}
"""What may stand between two values, for each decimal mark."""
_PLAIN_CHARACTERS = b"0123456789+-.e, \n"
_BARE_EXPONENT = re.compile(r"(\.[0-9]{3,})(?=[-+][1-3][0-9]{2}(?!\S))")
"""Fortran drops the E of an exponent with three digits."""
_ALIKE = 5
"""This many values in a row, with as many decimals each, show that a program wrote them in a fixed format."""


@contextlib.contextmanager
def named(path: Path) -> Iterator[None]:
    """Say which file an error is about."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith((f"{path} ", f"{path}: ", f"{path.resolve()} ")):
            raise
        kind = type(error) if isinstance(error, MemoryError) else ValueError
        raise kind(advice(f"{path}: ", error)) from None


def _where_to_cut(piece: str) -> int:
    """After the last line break, or else the last separator. A comma comes last, since it may be a decimal mark."""
    for marks in "\n", " \t;", ",":
        if (last := max(map(piece.rfind, marks))) >= 0:
            return last + 1
    return len(piece)


def pieces(path: Path, start: int = 1) -> Iterator[Piece]:
    """Whole lines from line `start` on. A line that is longer than a piece is cut between two values."""
    with text.opened(path) as file:
        for _ in range(start - 1):
            file.readline()
        number, piece = start, file.read(_PIECE)
        while len(more := file.read(_PIECE)) == _PIECE:
            cut = _where_to_cut(piece)
            yield number, piece[:cut]
            number += piece.count("\n")
            piece = piece[cut:] + more
        yield number, piece + more


def lines_of(piece: Piece) -> Iterator[text.Line]:
    """The lines of a piece, without those that are blank or comments."""
    for number, line in enumerate(piece[1].split("\n"), piece[0]):
        line = line.strip(text.INVISIBLE)
        if line.strip(",; \t\xa0\f") and not text.is_comment(line):
            yield number, line


def head(path: Path) -> list[text.Line]:
    """The first lines, or the start of a very long one."""
    lines: list[text.Line] = []
    for piece in pieces(path):
        lines += itertools.islice(lines_of(piece), _HEAD_LINES - len(lines))
        if len(lines) == _HEAD_LINES or sum(len(line) for _, line in lines) > _PIECE // 2:
            break
    return lines


def cells(line: str, decimal: str = ".") -> list[str]:
    """Unlike the cells of a table, these may be parted by a mix of separators."""
    found = _SEPARATOR[decimal].split(line.partition(" #")[0].replace("\xa0", " ").strip())
    while len(found) > 1 and not found[-1]:  # a spreadsheet pads a short last row
        found.pop()
    return [cell.strip('"') for cell in found]


def whole_numbers(line: str) -> list[int]:
    """The whole numbers at the start of a line, such as a tensor's sizes; none if anything else stands there."""
    found = cells(line[:1000])
    return list(map(int, found)) if all(map(text.is_whole, found)) else []


def _is_title(line: str) -> bool:
    found = [cell for cell in cells(line) if cell]
    return not found or (text.is_word(found[0]) and 2 * sum(map(text.is_word, found)) >= len(found))


def below_titles(lines: list[text.Line]) -> tuple[list[text.Line], list[str]]:
    """The lines from the first with numbers on, and notes on the others."""
    titles = list(itertools.takewhile(lambda line: _is_title(line[1]), lines))
    return lines[len(titles) :], [f"skipped row {number} as a title" for number, _ in titles]


def find_decimal(lines: Sequence[text.Line]) -> str:
    """The decimal mark. The doubt is whether a comma is one, or separates two values."""
    if not any("," in line for _, line in lines):
        return "."
    rows = [cells(line, ",") for _, line in lines]
    found = [cell for row in rows for cell in row]
    commas = [cell for cell in found if "," in cell]
    if text.decimal_mark(found) == "." or 2 * sum(text.is_number(cell, ",") for cell in commas) <= len(commas):
        return "."
    has_other_separators = len(found) > len(rows)
    if any(map(text.splits_a_decimal, commas)) or (has_other_separators and not text.may_group_thousands(found, ",")):
        return ","
    raise ValueError(
        advice(
            f"it is not clear whether the comma in {commas[0]} is a decimal mark; pass ",
            option("decimal", ","),
            " if it is, or ",
            option("decimal", "."),
            " if it separates values",
        )
    )


def _parse_plain(piece: str, decimal: str, width: int | None) -> np.ndarray | None:
    """The values, by NumPy's parser, if the piece holds finite real numbers and nothing else."""
    if decimal == "," and "." in piece:
        return None
    plain = text.respelt(piece, decimal).replace(";", ",").replace("\t", ",")
    if plain.encode().translate(None, _PLAIN_CHARACTERS) or not plain.strip(", \n"):
        return None
    if "," in plain:
        tight = "\n" + plain.replace(" ", "")
        if ",," in tight or "\n," in tight:  # an empty cell
            return None
    plain = plain.replace(",", " ")
    values = text.parse_lines(plain.split("\n") if width else [plain.replace("\n", " ")])
    if values is None or width not in (None, values.shape[1]) or not np.isfinite(values).all():
        return None
    return values.ravel()


def numbers(piece: Piece, decimal: str, width: int | None = None, before: int = 0) -> np.ndarray:
    """The values in order. Each line must have `width` of them, if that is given.

    If the piece starts within a line, `before` counts that line's earlier values, so that an error names its column.
    """
    if (values := _parse_plain(piece[1], decimal, width)) is not None:
        return values
    rows = [(number, cells(_BARE_EXPONENT.sub(r"\1e", line), decimal)) for number, line in lines_of(piece)]
    for number, row in rows:
        if width not in (None, len(row)):
            raise ValueError(f"row {number} should have {width} numbers, but has {len(row)}; it is cut or damaged")
    starts = [0, *itertools.accumulate(len(row) for _, row in rows)]

    def where(position: int) -> str:
        row = bisect.bisect(starts, position) - 1
        number, column = rows[row][0], position - starts[row] + 1
        if number == piece[0]:
            column += before
        return f"row {number}, column {column}"

    return text.to_numbers([cell for _, row in rows for cell in row], decimal, where) if rows else np.empty(0)


def _decimals(cell: str) -> str:
    """The form of what follows the point: "000E+00" for 1.234E-05."""
    return re.sub("[0-9]", "0", cell.partition(".")[2]).replace("-", "+")


def _check_last_value(piece: Piece) -> None:
    """Refuse a file that stops within a number. What is left of one is often a number too, but a shorter one."""
    tail = piece[1][-1000:].split()[-_ALIKE - 1 :]
    if piece[1][-1:].isspace() or len(tail) <= _ALIKE:
        return
    *others, last = map(_decimals, tail)
    if len(set(others)) == 1 and len(others[0]) > max(len(last), _ALIKE):
        row = piece[0] + piece[1].count("\n")
        raise ValueError(
            f"row {row} stops at {tail[-1]!r}, which has fewer digits than the values before it, so the file is cut "
            "short; if it is whole, end that row with a line break"
        )


def read_values(path: Path, start: int, decimal: str) -> np.ndarray:
    """All values from line `start` on, however many each line has."""
    values, before = np.empty(0), 0
    for piece in pieces(path, start):
        found, held = numbers(piece, decimal, before=before), len(values)
        before = 0 if "\n" in piece[1] else before + len(found)
        values = values.astype(np.result_type(values, found), copy=False)
        values.resize(held + len(found), refcheck=False)  # grows in place, where joining would hold two copies
        values[held:] = found
    _check_last_value(piece)
    return values


def last_piece(path: Path) -> Piece:
    return collections.deque(pieces(path), maxlen=1)[0]


def last_row(path: Path) -> int:
    number, piece = last_piece(path)
    return number + piece.rstrip().count("\n")


def row_of(path: Path, start: int, decimal: str, position: int) -> int:
    """The line on which `read_values` found the value at this position."""
    for piece in pieces(path, start):
        for number, line in lines_of(piece):
            if (position := position - len(cells(line, decimal))) < 0:
                return number
    raise IndexError(position)


def check_count(path: Path, found: int, needed: int, why: str) -> None:
    if found != needed:
        cause = "it is cut short" if found < needed else "it has too many"
        raise ValueError(
            f"the file ends at row {last_row(path)} after {found:,} values, but {why} {needed:,}, so {cause}; "
            "write or copy it again"
        )
