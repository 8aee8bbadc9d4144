"""Read samples or a matrix from CSV, text or a workbook."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import choosing, text, trimming
from blocktensor._files.body import Body, Columns, Lines
from blocktensor._files.choosing import Column
from blocktensor._files.dialect import DELIMITERS, LONG_LINE, Dialect, find_decimal, find_delimiter
from blocktensor._files.margins import Margins, Pattern, Row, find_margins
from blocktensor._files.notes import Concern, Notes, counted

# The form of a table is found from its first lines: this many, or fewer if they are long.
_HEAD_LINES, _LEAST_HEAD_LINES, _HEAD_CHARACTERS = 1000, 16, 1 << 16
_HEAD_CELLS = 100
"""Of lines longer than `LONG_LINE`."""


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
    request = Request(delimiter, decimal, header, labels, columns, missing, na_values, table, footer, comments)
    result, notes = read(path, request)
    for doubt in notes.at_least(Concern.DOUBT):
        warnings.warn(advice(text.name_of(path), ": ", doubt), stacklevel=2)
    return result


@dataclass
class Request:
    """The options of `read_table`. The column `weights` is read too, and comes last."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    labels: Sequence[Column] | None = None
    columns: Sequence[Column] | None = None
    missing: str | None = None
    na_values: Sequence[float | str] | None = None
    table: int | None = None
    footer: int | None = None
    comments: bool | None = None
    weights: Column | None = None

    def __post_init__(self) -> None:
        for name, allowed in {"delimiter": DELIMITERS, "decimal": (".", ","), "missing": ("drop",)}.items():
            if getattr(self, name) is not None:
                check.one_of(getattr(self, name), name, allowed)
        for name in "labels", "columns", "na_values":
            if (given := getattr(self, name)) is not None:
                setattr(
                    self, name, list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
                )
        if self.labels is not None and self.columns is not None:
            raise ValueError(advice("pass ", option("labels"), " or ", option("columns"), ", not both"))
        self.header = None if self.header is None else bool(self.header)
        self.table = check.optional_number(self.table, option("table"))
        self.footer = None if self.footer is None else check.whole_number(self.footer, option("footer"), 0, 1 << 30)
        if not all(isinstance(value, str | int | float | np.number) for value in self.na_values or ()):
            raise ValueError(f"na_values must be numbers or words, not {self.na_values!r}")

    @property
    def gaps(self) -> set[str]:
        return {
            value.strip() for value in self.na_values or () if isinstance(value, str) and not text.is_number(value, ".")
        }

    def codes(self, decimal: str) -> list[float]:
        spelt = (str(value) for value in self.na_values or ())
        values = (text.to_number(value, "." if "." in value else decimal) for value in spelt)
        return [value.real for value in values if value is not None]


def read(source: text.Source, request: Request) -> tuple[Table, Notes]:
    """Warns of nothing: that is left to the caller."""
    notes = Notes()
    with text.opened(source) as file:
        try:
            return _read(Lines(file, request.comments is not False), request, notes), notes
        except ValueError as error:
            raise ValueError(advice(text.name_of(source), ": ", error)) from None


def _head(lines: Lines) -> dict[int, str]:
    """The first lines by their numbers. They are left to be read again."""
    batches, head, size = [], {}, 0
    for batch in lines.batches():
        batches.append(batch)
        head.update(itertools.islice(zip(*batch, strict=True), _HEAD_LINES - len(head)))
        size += sum(map(len, batch[1]))
        if len(head) >= (_HEAD_LINES if size < _HEAD_CHARACTERS else _LEAST_HEAD_LINES):
            break
    for batch in reversed(batches):
        lines.put_back(*batch)
    return head


def _skip_to(lines: Lines, number: int) -> None:
    for numbers, batch in lines.batches():
        if numbers[-1] >= number:
            start = next(k for k, own in enumerate(numbers) if own >= number)
            return lines.put_back(numbers[start:], batch[start:])
    return None


def _survey(lines: Lines, request: Request, header: bool | None) -> tuple[Dialect, Margins, Columns]:
    """Find the form of the next table, and go to its first row of data."""
    if not (head := _head(lines)):
        hashed = (", or pass ", option("comments", False), " if its rows start with #") if lines.hashed else ()
        raise ValueError(advice("the file holds no numbers; check the path", *hashed))
    dialect = Dialect(request.delimiter or find_delimiter(list(head.values()), request.decimal))
    most, gaps = _HEAD_CELLS if max(map(len, head.values())) > LONG_LINE else None, request.gaps
    starts = ((number, dialect.cells(line[: LONG_LINE // 4 if most else None])[:most]) for number, line in head.items())
    rows = [Row.of(number, cells, gaps) for number, cells in starts if any(cells)]
    margins = find_margins(rows, header, dialect.delimiter != " ")
    sample = [cell for row in margins.body for cell in row.cells[:_HEAD_CELLS]]
    dialect = Dialect(dialect.delimiter, request.decimal or find_decimal(sample, dialect.delimiter))
    width, labels, first = margins.width, list(margins.labels), margins.body[0]
    if len(first.cells) == most:  # of the rest of a long line, only the end is looked at
        line = head[first.number]
        end = dialect.cells(line[-LONG_LINE:])[-1]
        width = sum(map(dialect.count, dialect.pieces(line))) - (not end)
        labels += [width - 1] * (text.is_word(end) and width > len(first.cells))
    levels = [dialect.cells(head[row.number]) for row in margins.header]
    if len(levels) == 1 and len(levels[0]) == width - 1 and (0 in labels or margins.indexed):
        levels[0].insert(0, "")  # R gives no name to the labels
    fitting = all(len(level) >= width and not any(level[width:]) for level in levels)
    _skip_to(lines, first.number)
    return dialect, margins, Columns(np.ones(width, bool), levels if fitting else [], labels)


def _next_table(lines: Lines, dialect: Dialect, columns: Columns) -> tuple[int, int | None] | None:
    """The first line that is left, and the first with data, if any is."""
    first = None
    for number, line in lines:
        row, first = Row.of(number, dialect.cells(line[:LONG_LINE]), ()), first or number
        if "n" in row.kinds and not row.is_prose(len(columns.used), columns.labels):
            return first, number
    return None if first is None else (first, None)


def _pass_table(lines: Lines, request: Request) -> None:
    dialect, _, columns = _survey(lines, request, False)
    for numbers, batch in lines.batches():
        for k, line in enumerate(batch):
            if len(line) <= LONG_LINE and Row.of(0, dialect.cells(line), request.gaps).is_prose(
                len(columns.used), columns.labels
            ):
                return lines.put_back(numbers[k:], batch[k:])
    return None


def _choose(columns: Columns, margins: Margins, dialect: Dialect, request: Request, notes: Notes) -> list[int] | None:
    """Mark the columns to read, and return them if the user has put them in an order."""
    weights = [] if request.weights is None else choosing.find(columns, [request.weights], "weights")
    if len(weights) > 1:
        raise ValueError(
            f"{len(weights)} columns are named {request.weights!r}; give that of the weights by its number"
        )
    filled = (
        k for k in range(margins.width) if columns.name(k) or any(any(row.cells[k : k + 1]) for row in margins.body)
    )
    indent = list(range(next(filled, 0)))
    order = None
    if request.columns is not None:
        order = [k for k in choosing.find(columns, request.columns, "columns") if k not in weights] + weights
        columns.used[:] = False
        columns.used[order] = True
        out = [k for k in sorted({0, *columns.labels}) if not columns.used[k]]
        out = [k for k in out if k in columns.labels or margins.indexed]
    else:
        if request.labels is None:
            out = choosing.leave_out(columns, margins, dialect.decimal, weights, notes)
        else:
            out = sorted(set(choosing.find(columns, request.labels, "labels")) - {*indent, *weights})
            for k in out:
                notes.add(Concern.ROUTINE, f"left out {columns.describe(k)} as labels")
        columns.used[out + indent] = False
        order = [k for k in np.flatnonzero(columns.used).tolist() if k not in weights] + weights if weights else None
        for k in indent:
            notes.add(Concern.ROUTINE, f"left out column {k + 1}, which is empty")
    if np.count_nonzero(columns.used) <= len(weights):
        raise ValueError(advice("that leaves no column of numbers; choose them with ", option("columns")))
    columns.labels, columns.pattern = out, Pattern.find(margins.body, out)
    for k in (
        np.flatnonzero(columns.used[: margins.width]).tolist()
        if any("%" in "".join(row.cells) for row in margins.body)
        else ()
    ):
        cells = [row.cells[k] for row in margins.body if row.kinds[k : k + 1] == "n"]
        columns.percent += [k] * (2 * sum(cell.endswith("%") for cell in cells) > len(cells))
    if columns.percent:
        which = ", ".join(map(columns.describe, columns.percent[:3])) + " and more" * (len(columns.percent) > 3)
        notes.add(Concern.MATTERS, f"read percentages as hundredths in {which}")
    return order


def _check_commas(margins: Margins, columns: Columns, notes: Notes) -> None:
    """Whole numbers between commas may be the halves of numbers with decimal commas."""
    lines = [",".join(itertools.compress(row.cells, columns.used)) for row in margins.body]
    if columns.levels or any("." in line for line in lines) or np.count_nonzero(columns.used) < 2:
        return
    for row, line in zip(margins.body, lines, strict=True):
        # A title over two such columns may be the name of one.
        titled = (margins.titles or margins.header) and margins.width == 2
        if not any("," in cell for cell in row.cells) and (titled or text.splits_a_decimal(line)):
            unclear = f"it is not clear whether the commas in row {row.number} separate columns or are decimal marks"
            advised = option("delimiter", ","), " or ", option("decimal", ",")
            raise ValueError(advice(unclear, "; pass ", *advised, ", or save the file with semicolons between columns"))
    if margins.width == 2:
        notes.add(
            Concern.ROUTINE,
            "read as two columns of whole numbers; for one with decimal commas pass ",
            option("decimal", ","),
        )


def _note_top(margins: Margins, columns: Columns, decimal: str, request: Request, notes: Notes) -> None:
    for row in [*margins.titles, *(() if columns.levels else margins.header)]:
        numeric = row.kinds.count("n") > max(1, row.kinds.count("w"))
        notes.add(Concern.MATTERS if numeric else Concern.ROUTINE, f"skipped row {row.number} as a title")
    if columns.levels:
        first, last = margins.header[0].number, margins.header[-1].number
        notes.add(
            Concern.ROUTINE, f"read {f'row {first}' if first == last else f'rows {first} to {last}'} as the header"
        )
    elif request.header is None and choosing.may_be_names(margins, decimal):
        advised = option("header", True), ", and if not, ", option("header", False)
        notes.add(Concern.DOUBT, f"read row {margins.body[0].number} as data; if it names the columns, pass ", *advised)


def _read(lines: Lines, request: Request, notes: Notes) -> Table:
    for passed in range(1, request.table or 1):
        _pass_table(lines, request)
        words = (word for line in _head(lines).values() for word in re.split(r"[,;|\t]|  ", line[:LONG_LINE].strip()))
        if not any(re.fullmatch(r'[-+." 0-9eE%]*[0-9][." %]*', word) for word in words):
            raise ValueError(f"there is no table {request.table}: the file holds {passed}")
    dialect, margins, columns = _survey(lines, request, request.header)
    _note_top(margins, columns, dialect.decimal, request, notes)
    order = _choose(columns, margins, dialect, request, notes)
    if dialect.delimiter == "," and request.delimiter is None and request.decimal is None:
        _check_commas(margins, columns, notes)
    body = Body(dialect, columns, request.gaps, request.missing == "drop", request.footer or 0)
    values = body.read(lines)
    if request.table is None and (rest := _next_table(lines, dialect, columns)):
        if rest[1]:
            second = f"a second table starts at row {rest[0]}; pass "
            raise ValueError(
                advice(
                    second,
                    option("table", 1),
                    " or ",
                    option("table", 2),
                    ", or start that line with # if it is a slip",
                )
            )
        notes.add(Concern.ROUTINE, f"skipped the text from row {rest[0]} on as a footer")
    stop = len(values) - (trimming.count_footer(values, body, notes) if request.footer is None else request.footer)
    if stop < 1:
        raise ValueError(advice(f"the table has {counted(len(values), 'row')}, so ", option("footer"), " leaves none"))
    if body.fault and body.fault[0] < stop:
        raise ValueError(body.fault[1])
    trimming.check_labels(body, stop if request.footer is None else stop - len(body.tail), notes)
    values = values[:stop]
    trimming.mark_codes(values, body, request.codes(dialect.decimal), request.na_values != [], notes)
    values = trimming.drop_gaps(values, body, notes) if body.drop else values
    if body.empty:
        notes.add(
            Concern.ROUTINE,
            f"skipped {counted(len(body.empty), 'row')} with only empty cells, from row {body.empty[0]}",
        )
    for number, line in lines.hashed if request.comments is None and 0 in columns.labels else ():
        row = Row.of(number, dialect.cells(line[1:LONG_LINE]), ())
        if row.kinds[1:] == margins.body[0].kinds[1:] and not (columns.pattern and columns.pattern.fits(row.cells)):
            advised = option("comments", False), ", and if not, ", option("comments", True)
            notes.add(Concern.DOUBT, f"skipped row {number} as a comment; if its label starts with #, pass ", *advised)
            break
    if order and order != sorted(order):
        values = np.take(values, np.argsort(np.argsort(order)), axis=1)
    names = tuple(map(columns.name, order or np.flatnonzero(columns.used).tolist())) if columns.levels else None
    left_out = tuple(columns.name(k) or f"column {k + 1}" for k in columns.labels)
    return Table(values, names, left_out, tuple(notes.at_least(Concern.ROUTINE)), order or columns.used)
