"""Read samples or a matrix from CSV, text or a workbook."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from blocktensor._advice import advice
from blocktensor._files import text
from blocktensor._files.tables import boundaries, totals
from blocktensor._files.tables.columns import choose, find_percent
from blocktensor._files.tables.lines import Lines
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.options import Column, TableOptions
from blocktensor._files.tables.rows import Body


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
    positions : ndarray
        The number in the file, from 1, of each column of `values`.
    """

    values: np.ndarray
    columns: tuple[str, ...] | None
    left_out: tuple[str, ...]
    notes: tuple[str, ...]
    _used: np.ndarray | list[int] = field(default_factory=list, repr=False)

    @property
    def positions(self) -> np.ndarray:
        return 1 + (np.array(self._used, int) if isinstance(self._used, list) else np.flatnonzero(self._used))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)


def read_table(
    path: text.Source,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    labels: Sequence[Column] | None = None,
    columns: Sequence[Column] | None = None,
    missing: Literal["drop"] | None = None,
    na_values: Sequence[float | str] | None = None,
    table: int | None = None,
    footer: int | None = None,
    comments: bool | None = None,
) -> Table:
    """Read a table of numbers, without its titles, header, labels, calendars and totals.

    What certainly is not data is left out with a note. What is in doubt gets a warning or an error, which
    names the option that settles it.

    Parameters
    ----------
    path : path or open file
        Text, which may be packed as .gz or .zip, or an .xlsx workbook.
    delimiter : {",", ";", "\\t", "|", " "}, optional
        A space stands for any run of white space.
    decimal : {".", ","}, optional
    header : bool, optional
        Whether the first full row names the columns.
    labels : sequence of int or str, optional
        The columns to leave out, by name or by number from 1. An empty one keeps them all.
    columns : sequence of int or str, optional
        Instead of `labels`, the columns to read, in this order.
    missing : {"drop"}, optional
        Leave out the rows that have a gap: an empty cell, ".", NA and the like, or a missing-value code.
    na_values : sequence of float or str, optional
        More codes and words that mark a gap. An empty one says that every number is data.
    table : int, optional
        Which one to read, from 1, if the file holds several.
    footer : int, optional
        How many rows at the end of the table are not data. Lines of text after it do not count.
    comments : bool, optional
        Whether lines that start with # are comments.

    Returns
    -------
    Table

    Raises
    ------
    ValueError
        For a gap, or a cell that is not a number. The message gives its row (the line in the file) and column.
    """
    request = TableOptions(delimiter, decimal, header, labels, columns, missing, na_values, table, footer, comments)
    result, notes = read(path, request)
    for doubt in notes.at_least(Concern.DOUBT):
        warnings.warn(advice(text.name_of(path), ": ", doubt), stacklevel=2)
    return result


def read(source: text.Source, request: TableOptions) -> tuple[Table, Notes]:
    """Warns of nothing: that is left to the caller."""
    notes = Notes()
    with text.opened(source) as file:
        try:
            return _read(Lines(file, request.comments is not False), request, notes), notes
        except ValueError as error:
            raise ValueError(advice(text.name_of(source), ": ", error)) from None


def _read(lines: Lines, request: TableOptions, notes: Notes) -> Table:
    boundaries.pass_tables(lines, request)
    dialect, margins, columns = boundaries.survey(lines, request, request.header)
    boundaries.note_top(margins, columns, notes)
    order = choose(columns, margins, dialect.decimal, request, notes)
    find_percent(columns, margins, notes)
    if dialect.delimiter == "," and request.delimiter is None and request.decimal is None:
        boundaries.check_commas(margins, columns, notes)

    body = Body(dialect, columns, request.gaps, request.missing == "drop", request.footer or 0)
    values = body.read(lines)
    if request.table is None:
        boundaries.check_rest(lines, dialect, columns, notes)
    if request.comments is None:
        boundaries.check_comments(lines, dialect, margins, columns, notes)
    values = totals.trimmed(values, body, request, notes)

    if order and order != sorted(order):
        values = np.take(values, np.argsort(np.argsort(order)), axis=1)
    names = tuple(map(columns.name, order or np.flatnonzero(columns.used).tolist())) if columns.levels else None
    left_out = tuple(columns.name(k) or f"column {k + 1}" for k in columns.labels)
    return Table(values, names, left_out, tuple(notes.at_least(Concern.ROUTINE)), order or columns.used)
