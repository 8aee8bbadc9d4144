"""Read samples or a matrix from CSV, text or a workbook."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from blocktensor._advice import advice
from blocktensor._files import text
from blocktensor._files.tables import boundaries, checks, gaps, totals
from blocktensor._files.tables.columns import Columns, choose
from blocktensor._files.tables.lines import Lines
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.options import Column, TableOptions
from blocktensor._files.tables.rows import RowReader

_WARNINGS = {Concern.FULL_ROW: RuntimeWarning, Concern.DOUBT: UserWarning}
"""A program may make UserWarning an error, to stop at a doubtful table. A row of totals should not stop it."""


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
    """The positions from 0, or a mask of them, which is smaller for a very wide table."""

    @property
    def positions(self) -> np.ndarray:
        if isinstance(self._used, list):
            return 1 + np.array(self._used, int)
        return 1 + np.flatnonzero(self._used)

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
    thousands: str | None = None,
) -> Table:
    """Read a table of numbers, without its titles, header, labels, calendars and totals.

    What certainly is not data is left out with a note. A row of numbers that is left out, and what is in doubt, gets
    a warning or an error, which names the option that settles it.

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
        The columns to leave out, by name or by number from 1. An empty list keeps them all.
    columns : sequence of int or str, optional
        Instead of `labels`, the columns to read, in this order.
    missing : {"drop"}, optional
        Leave out the rows that have a gap: an empty cell, ".", NA and the like, or a missing-value code.
    na_values : sequence of float or str, optional
        More codes and words that mark a gap. An empty list says that every number is data.
    table : int, optional
        Which one to read, from 1, if the file holds several.
    footer : int, optional
        How many rows at the end of the table are not data. Lines of text after it do not count.
        With 0, all rows are data and belong to one table.
    comments : bool, optional
        Whether lines that start with # are comments.
    thousands : {",", ".", " ", "'"}, optional
        The mark between thousands, as in 1,234.5.

    Returns
    -------
    Table

    Raises
    ------
    ValueError
        For a gap, or a cell that is not a number. The message gives its row (the line in the file) and column.

    See Also
    --------
    moment, load

    Examples
    --------
    >>> with open("returns.csv", "w") as file:
    ...     print("date,gold,oil", "2020-01-31,0.5,-1.5", "2020-02-29,2.5,0.25", sep="\\n", file=file)
    >>> table = read_table("returns.csv")
    >>> list(table.columns), table.values.shape
    (['gold', 'oil'], (2, 2))
    """
    given = delimiter, decimal, header, labels, columns, missing, na_values, table, footer, comments, thousands
    result, notes = read(path, TableOptions(*given, offers_missing=True))
    for concern, note in notes.said:
        if concern in _WARNINGS:
            warnings.warn(advice(text.name_of(path), ": ", note), _WARNINGS[concern], stacklevel=2)
    return result


def read(source: text.Source, options: TableOptions) -> tuple[Table, Notes]:
    """As `read_table`, but the caller decides which notes to warn of."""
    notes = Notes()
    with text.opened(source) as file:
        try:
            return _read(Lines(file, has_comments=options.comments is not False), options, notes), notes
        except ValueError as error:
            raise ValueError(advice(text.name_of(source), ": ", error)) from None


def _read(lines: Lines, options: TableOptions, notes: Notes) -> Table:
    boundaries.skip_earlier_tables(lines, options)
    form = boundaries.start_table(lines, options)
    boundaries.note_rows_above(form, options, notes)
    choose(form.columns, form.outline, form.dialect.decimal, options, notes)
    if form.dialect.delimiter == "," and options.delimiter is None and options.decimal is None:
        boundaries.check_commas(form, notes)

    reader = RowReader(lines, form.dialect, form.columns, options)
    all_rows = reader.read()
    boundaries.check_rest_of_file(lines, form, options, notes)
    if options.comments is None:
        boundaries.check_comments(lines, form, notes)
    data_rows = totals.without_footer(all_rows, reader, notes)
    gaps.mark_codes(data_rows, reader, notes)
    if options.weights is not None:
        _refuse_negative_weights(data_rows, reader)
    values, kept = gaps.drop_gaps(data_rows, reader, notes)

    checks.check_calendars(form.columns, options, notes)
    checks.check_one_table(reader, len(data_rows), len(all_rows) - len(data_rows), notes)
    checks.check_far_values(values, kept, reader, notes)
    return _table(values, form.columns, notes)


def _refuse_negative_weights(values: np.ndarray, reader: RowReader) -> None:
    """Here, where the cell can still be named. A row that is about to be dropped may have any weight."""
    assert reader.columns.order
    column = reader.columns.order[-1]
    weights = values[:, np.count_nonzero(reader.columns.used[:column])].real
    for row in np.flatnonzero(weights < 0).tolist():
        if not np.isnan(values[row]).any():
            place = f"{reader.name_of_row(row)}, {reader.columns.describe(column)}"
            raise ValueError(f"{place} holds {weights[row]:.15g}; weights must not be negative")


def _table(values: np.ndarray, columns: Columns, notes: Notes) -> Table:
    order = columns.order
    if order and order != sorted(order):  # `values` has its columns in the file's order
        values = np.take(values, np.searchsorted(sorted(order), order), axis=1)
    names = tuple(map(columns.name, order or np.flatnonzero(columns.used).tolist())) if columns.header else None
    left_out = tuple(columns.name(k) or f"column {k + 1}" for k in columns.labels)
    return Table(values, names, left_out, tuple(notes.at_least(Concern.ROUTINE)), order or columns.used)
