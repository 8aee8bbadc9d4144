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
_HEAD_LINES = 1000
_SEPARATOR = {".": re.compile(r"\s*[,;]\s*| *\t *| +"), ",": re.compile(r"\s*;\s*| *\t *| +")}
_PLAIN = {".": bytes.maketrans(b"dDE;\t", b"eee,,"), ",": bytes.maketrans(b"dDE,.;\t", b"eee.?,,")}
_OF_REALS = b"0123456789+-.e, \n"
_SPACED = bytes.maketrans(b",\n", b"  ")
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


def pieces(path: Path, start: int = 1) -> Iterator[Piece]:
    """Whole lines from line `start` on. A line that is longer than a piece is cut between two values."""
    with text.opened(path) as file:
        for _ in range(start - 1):
            file.readline()
        number, piece = start, file.read(_PIECE)
        while len(more := file.read(_PIECE)) == _PIECE:
            cut = piece.rfind("\n") + 1 or max(map(piece.rfind, " \t;")) + 1 or piece.rfind(",") + 1 or len(piece)
            yield number, piece[:cut]
            number, piece = number + piece.count("\n"), piece[cut:] + more
        yield number, piece + more


def lines_of(piece: Piece) -> Iterator[text.Line]:
    """Without those that are blank or comments."""
    for number, line in enumerate(piece[1].split("\n"), piece[0]):
        if (line := line.strip("\ufeff\x1a")).strip(",; \t\xa0\f") and not text.is_comment(line):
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
    found = _SEPARATOR[decimal].split(line.partition(" #")[0].replace("\xa0", " ").strip())
    while len(found) > 1 and not found[-1]:  # a spreadsheet pads a short last row
        found.pop()
    return [cell.strip('"') for cell in found]


def whole_numbers(line: str) -> list[int]:
    """Those on the line, if it holds nothing else and they are few enough to be sizes."""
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
    if not any("," in line for _, line in lines):
        return "."
    rows = [cells(line, ",") for _, line in lines]
    found = [cell for row in rows for cell in row]
    commas = [cell for cell in found if "," in cell]
    if text.decimal_mark(found) == "." or 2 * sum(text.is_number(cell, ",") for cell in commas) <= len(commas):
        return "."
    if any(map(text.splits_a_decimal, commas)) or (len(found) > len(rows) and not text.may_group_thousands(found, ",")):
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


def _quickly(piece: str, decimal: str, width: int | None) -> np.ndarray | None:
    """The values, by NumPy's parser, if the piece holds plain reals and nothing else."""
    plain = piece.encode(errors="replace").translate(_PLAIN[decimal])
    if plain.translate(None, _OF_REALS) or not plain.strip(b", \n"):
        return None
    if b"," in plain:
        tight = b"\n" + plain.translate(None, b" ")
        if b",," in tight or b"\n," in tight:
            return None
    lines = plain.replace(b",", b" ").decode().split("\n") if width else [plain.translate(_SPACED).decode()]
    try:
        values = np.loadtxt(lines, ndmin=2, comments=None)
    except ValueError:
        return None
    return values.ravel() if width in (None, values.shape[1]) and np.isfinite(values).all() else None


def numbers(piece: Piece, decimal: str, width: int | None = None, before: int = 0) -> np.ndarray:
    """The values in order. Each line must have `width`, if that is given. The first had `before` in other pieces."""
    if (values := _quickly(piece[1], decimal, width)) is not None:
        return values
    rows = [(number, cells(_BARE_EXPONENT.sub(r"\1e", line), decimal)) for number, line in lines_of(piece)]
    for number, row in rows:
        if width not in (None, len(row)):
            raise ValueError(f"row {number} should have {width} numbers, but has {len(row)}; it is cut or damaged")
    starts = [0, *itertools.accumulate(len(row) for _, row in rows)]

    def where(position: int) -> str:
        row = bisect.bisect(starts, position) - 1
        return f"row {rows[row][0]}, column {position - starts[row] + 1 + before * (rows[row][0] == piece[0])}"

    return text.to_numbers([cell for _, row in rows for cell in row], decimal, where) if rows else np.empty(0)


def _check_last_value(piece: Piece) -> None:
    """What is left of a number that was cut is often a number too."""
    if piece[1][-1:].isspace():
        return
    tail = piece[1][-1000:].split()[-_ALIKE - 1 :]
    *others, last = [re.sub("[0-9]", "0", cell.partition(".")[2]).replace("-", "+") for cell in tail] or [""]
    if len(others) == _ALIKE and len(set(others)) == 1 and len(others[0]) > max(len(last), _ALIKE):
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
