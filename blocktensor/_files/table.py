"""Read samples or a matrix from CSV or text."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor._checks import one_of
from blocktensor._files import dialect, text
from blocktensor._files.dialect import Row
from blocktensor._files.margins import Margins, find_margins

_HEAD_LINES = 1000
"""The layout of a file is found from its first lines."""
_CHUNK_CELLS = 1 << 16
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.I)


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a text file. It may be passed wherever an array is expected.

    Attributes
    ----------
    values : ndarray
        A row for each row of the file.
    columns : tuple of str, or None
        The names of the columns of `values`, if the file has a header.
    left_out : tuple of str
        The columns that were taken for labels.
    notes : tuple of str
        What was skipped or assumed, in words.
    """

    values: np.ndarray
    columns: tuple[str, ...] | None
    left_out: tuple[str, ...]
    notes: tuple[str, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    labels: Sequence[int | str] | None = None,
) -> Table:
    """Read a table of numbers, finding its encoding, delimiter, title, header and label columns.

    The options are needed only where a file is ambiguous, and then the error says so.

    Parameters
    ----------
    path : path
    delimiter : {",", ";", "\\t", "|", " "}, optional
        A space stands for any run of white space.
    decimal : {".", ","}, optional
    header : bool, optional
        Whether the first full row names the columns.
    labels : sequence of int or str, optional
        The columns to leave out, by name or by number from 1. An empty one keeps them all.

    Returns
    -------
    Table

    Raises
    ------
    ValueError
        For a cell that is empty or not a number. The message gives its row (the line in the file) and column.
    """
    if delimiter is not None:
        one_of(delimiter, "delimiter", dialect.DELIMITERS)
    if decimal is not None:
        one_of(decimal, "decimal", (".", ","))
    lines = (line for line in text.lines(path) if not text.is_comment(line[1]))
    head = list(itertools.islice(lines, _HEAD_LINES))
    try:
        return _read(head, lines, delimiter, decimal, header, [labels] if isinstance(labels, str | int) else labels)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(
    head: list[text.Line],
    rest: Iterator[text.Line],
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    labels: Sequence[int | str] | None,
) -> Table:
    if not head:
        raise ValueError("the file holds no numbers; check the path")
    unsure = delimiter is None and decimal is None
    delimiter = delimiter or dialect.find_delimiter(head, decimal)
    empty: list[int] = []

    def filled(rows: Iterator[Row]) -> Iterator[Row]:
        for number, cells in rows:
            if any(cells) or len(cells) == 1:  # a spreadsheet saves a blank line as bare delimiters
                yield number, cells
            else:
                empty.append(number)

    rows = list(filled(dialect.split(head, delimiter)))
    decimal = decimal or dialect.find_decimal(rows, delimiter)
    margins = find_margins(rows, decimal, header, labels)
    notes = list(margins.notes)
    if unsure and delimiter == ",":
        notes += _check_commas(rows[margins.first :], margins)
    body = itertools.chain(rows[margins.first :], filled(dialect.split(rest, delimiter)))
    chunks = []
    while chunk := list(itertools.islice(body, max(1, _CHUNK_CELLS // margins.width))):
        chunks.append(_numbers(chunk, margins, decimal))
        last = chunk[-1]
    if total := next((cell for cell in last[1] if _SUMMARY.fullmatch(cell)), None):
        raise ValueError(f"row {last[0]} is labelled {total!r}, so it is not data; remove it, or start the line with #")
    if empty:
        notes.append(f"skipped {len(empty)} row{'s' * (len(empty) > 1)} with only empty cells, from row {empty[0]}")
    names = None if margins.names is None else tuple(margins.names[k] for k in margins.kept)
    left_out = tuple((margins.names and margins.names[k]) or f"column {k + 1}" for k in margins.labels)
    return Table(np.concatenate(chunks), names, left_out, tuple(notes))


def _check_commas(rows: Sequence[Row], margins: Margins) -> list[str]:
    """Whole numbers between commas may be the halves of numbers with decimal commas."""
    lines = [",".join(cells[k] for k in margins.kept if k < len(cells)) for _, cells in rows]
    if margins.names is not None or any("." in line for line in lines) or len(margins.kept) < 2:
        return []
    for (number, cells), line in zip(rows, lines, strict=True):
        # A title over two such columns may be the name of one.
        if not any("," in cell for cell in cells) and (
            text.splits_a_decimal(line) or (margins.first and margins.width == 2)
        ):
            raise ValueError(
                f"it is not clear whether the commas in row {number} separate columns or are decimal marks; "
                'pass delimiter="," or decimal=",", or save the file with semicolons between columns'
            )
    return ['read as two columns of whole numbers; for one with decimal commas pass decimal=","'] * (margins.width == 2)


def _numbers(rows: Sequence[Row], margins: Margins, decimal: str) -> np.ndarray:
    width, kept = margins.width, margins.kept
    for number, cells in rows:
        if len(cells) <= kept[-1] or any(cells[width:]):
            missing = f", so {margins.name(max(len(cells), kept[0]))} is missing" if len(cells) < width else ""
            raise ValueError(
                f"row {number} has {len(cells)} cell{'s' * (len(cells) > 1)} where others have {width}{missing}; "
                "correct it, or start the line with # to skip it"
            )
        for label in (cells[k] for k in margins.dated if k < len(cells)):
            if label and not any(map(str.isdigit, label)):
                raise ValueError(f"row {number} has {label!r} where others have a date; remove it, or start it with #")

    def where(position: int) -> str:
        row, column = divmod(position, len(kept))
        return f"row {rows[row][0]}, {margins.name(kept[column])}"

    return text.to_numbers([cells[k] for _, cells in rows for k in kept], decimal, where).reshape(len(rows), -1)
