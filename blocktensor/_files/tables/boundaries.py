"""Find where a file's tables begin and end, and the form of each from its first lines."""

from __future__ import annotations

import functools
import itertools
import re

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files import text
from blocktensor._files.tables.columns import Columns
from blocktensor._files.tables.header import Margins, Row, find_margins
from blocktensor._files.tables.lines import LONG_LINE, Dialect, Lines, find_decimal, find_delimiter
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.options import TableOptions

# The form of a table is found from its first lines: this many, or fewer if they are long.
_HEAD_LINES, _LEAST_HEAD_LINES, _HEAD_CHARACTERS = 1000, 16, 1 << 16
_HEAD_CELLS = 100
"""Of lines longer than `LONG_LINE`."""


def _head(lines: Lines) -> dict[int, str]:
    """The first lines by their numbers. They are left to be read again."""
    head: dict[int, str] = {}
    batches, size = [], 0
    for batch in lines.batches():
        batches.append(batch)
        head.update(itertools.islice(zip(*batch, strict=True), _HEAD_LINES - len(head)))
        size += sum(map(len, batch[1]))
        if len(head) >= (_HEAD_LINES if size < _HEAD_CHARACTERS else _LEAST_HEAD_LINES):
            break
    for batch in reversed(batches):
        lines.put_back(*batch)
    return head


def survey(lines: Lines, request: TableOptions, header: bool | None) -> tuple[Dialect, Margins, Columns]:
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
    quoted = head[first.number].startswith('"') and not head[first.number].endswith('"')
    if len(levels) == 1 and len(levels[0]) == width - 1 and (0 in labels or margins.indexed or quoted):
        levels[0].insert(0, "")  # R gives no name to the labels
    fitting = all(len(level) >= width and not any(level[width:]) for level in levels)
    lines.skip_to(lambda number, _: number >= first.number)
    return dialect, margins, Columns(np.ones(width, bool), levels if fitting else [], labels)


def pass_tables(lines: Lines, request: TableOptions) -> None:
    """Go to the table that is asked for."""
    for passed in range(1, request.table or 1):
        dialect, _, columns = survey(lines, request, False)
        lines.skip_to(functools.partial(_is_prose, dialect, columns))
        words = (word for line in _head(lines).values() for word in re.split(r"[,;|\t]|  ", line[:LONG_LINE]))
        if not any(re.fullmatch(r'[-+." 0-9eE%]*[0-9][." %]*', word) for word in words):
            raise ValueError(f"there is no table {request.table}: the file holds {passed}")


def _is_prose(dialect: Dialect, columns: Columns, number: int, line: str) -> bool:
    return len(line) <= LONG_LINE and columns.is_prose(Row.of(number, dialect.cells(line), ()))


def check_rest(lines: Lines, dialect: Dialect, columns: Columns, notes: Notes) -> None:
    """After the only table there may be text, but no data."""
    first = None
    for number, line in lines:
        row, first = Row.of(number, dialect.cells(line[:LONG_LINE]), ()), first or number
        if "n" in row.kinds and not columns.is_prose(row):
            advised = option("table", 1), " or ", option("table", 2), ", or start that line with # if it is a slip"
            raise ValueError(advice(f"a second table starts at row {first}; pass ", *advised))
    if first:
        notes.add(Concern.ROUTINE, f"skipped the text from row {first} on as a footer")


def check_comments(lines: Lines, dialect: Dialect, margins: Margins, columns: Columns, notes: Notes) -> None:
    """A row that has been put out of use keeps a label like the others after its #."""
    for number, line in lines.hashed if 0 in columns.labels else ():
        row = Row.of(number, dialect.cells(line[1:LONG_LINE]), ())
        if row.kinds[1:] == margins.body[0].kinds[1:] and not (columns.pattern and columns.pattern.fits(row.cells)):
            so, otherwise = option("comments", False), option("comments", True)
            notes.doubt(f"skipped row {number} as a comment", "its label starts with #", so, otherwise)
            return


def check_commas(margins: Margins, columns: Columns, notes: Notes) -> None:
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
        two = "read as two columns of whole numbers; for one with decimal commas pass "
        notes.add(Concern.ROUTINE, two, option("decimal", ","))


def note_top(margins: Margins, columns: Columns, notes: Notes) -> None:
    for row in [*margins.titles, *(() if columns.levels else margins.header)]:
        numeric = row.kinds.count("n") > max(1, row.kinds.count("w"))
        notes.add(Concern.MATTERS if numeric else Concern.ROUTINE, f"skipped row {row.number} as a title")
    if not columns.levels and all(len(row.cells) > margins.width for row in margins.body):
        notes.add(Concern.ROUTINE, f"left out column {margins.width + 1}, which is empty")
    if columns.levels:
        first, last = margins.header[0].number, margins.header[-1].number
        rows = f"row {first}" if first == last else f"rows {first} to {last}"
        notes.add(Concern.ROUTINE, f"read {rows} as the header")
