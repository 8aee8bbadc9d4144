"""Find where each table of a file begins and ends. A line of words ends a table."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from blocktensor._advice import advice, keyword, option
from blocktensor._files import text
from blocktensor._files.tables.columns import Columns
from blocktensor._files.tables.header import NUMBER, WORD, Outline, TableRow, find_outline
from blocktensor._files.tables.lines import LONG_LINE, Dialect, Lines, find_decimal, find_delimiter
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.options import TableOptions

_HEAD_CELLS = 100
"""Of a line longer than `LONG_LINE`, only this many cells and the last are looked at for words."""
_MOST_LISTED = 20
"""Tables that a message lists."""


@dataclass(frozen=True)
class Form:
    """What the first lines of a table show."""

    dialect: Dialect
    outline: Outline
    columns: Columns

    @property
    def description(self) -> str:
        """Its title, or else its names, and where its numbers start."""
        above = [*self.outline.titles, *self.outline.header]
        titles = [row for row in above if row.filled_width < max(2, self.outline.width - 1)]
        joint = " " if self.dialect.delimiter == " " else ", "
        start = f"from {self.outline.body[0].name}"
        if not above:
            return start
        title = joint.join(cell for cell in (titles or above)[-1].cells if cell)
        return f"{title[:80]!r} {start}"


def _rows(lines: Lines, head: dict[int, str], dialect: Dialect, options: TableOptions) -> Iterator[TableRow]:
    """Those of these lines that are not empty. If any line is long, each row has only its first cells."""
    has_long_lines = max(map(len, head.values())) > LONG_LINE
    for number, line in head.items():
        cells = dialect.cells(line[: LONG_LINE // 4])[:_HEAD_CELLS] if has_long_lines else dialect.cells(line)
        if any(cells) and not lines.is_between_sheets(number):
            yield TableRow(number, lines.name_of_row(number), cells, options.gap_words)


def _head(lines: Lines) -> dict[int, str]:
    """The next lines. In a workbook they stop with the first sheet that has a digit, since a table does."""
    head: dict[int, str] = {}
    for number, line in lines.peek().items():
        if lines.is_between_sheets(number) and re.search(r"(?m)(^|\t)-?[0-9]", "\n".join(head.values())):
            break
        head[number] = line
    return head


def _delimiter(head: dict[int, str], options: TableOptions) -> str:
    return options.delimiter or find_delimiter(list(head.values()) or [""], options.decimal, options.thousands)


def start_table(lines: Lines, options: TableOptions) -> Form:
    """Find the form of the next table, and go to its first row of data."""
    head = _head(lines)
    if not head:
        remedy = "check the path"
        if lines.tight_comments:
            remedy = advice(remedy, ", or pass ", option("comments", False), " if its rows start with #")
        raise ValueError(advice("the file holds no numbers; ", remedy))
    dialect = Dialect(_delimiter(head, options), thousands=options.thousands)
    rows = list(_rows(lines, head, dialect, options))
    outline = find_outline(rows, options.header, may_have_levels=dialect.delimiter != " ")
    body_cells = [cell for row in outline.body for cell in row.cells[:_HEAD_CELLS]]
    dialect = replace(dialect, decimal=options.decimal or find_decimal(body_cells, dialect.delimiter))

    first, width, labels = outline.body[0], outline.width, list(outline.text_columns)
    first_line = head[first.number]
    if len(first.cells) == _HEAD_CELLS and max(map(len, head.values())) > LONG_LINE:
        width = sum(map(dialect.count_cells, dialect.pieces(first_line)))
        last_cell = dialect.cells(first_line[-LONG_LINE:])[-1]
        if not last_cell:
            width -= 1
        elif text.is_word(last_cell) and width > _HEAD_CELLS:
            labels.append(width - 1)

    header = [dialect.cells(head[row.number]) for row in outline.header]
    has_quoted_label = first_line.startswith('"') and not first_line.endswith('"')
    if len(header) == 1 and len(header[0]) == width - 1 and (0 in labels or outline.has_index or has_quoted_label):
        header[0].insert(0, "")  # R gives the labels no name
    if any(len(names) < width or any(names[width:]) for names in header):
        header = []
    lines.skip_to_line(first.number)
    return Form(dialect, outline, Columns(np.ones(width, bool), header, labels))


def _has_more_numbers(lines: Lines) -> bool:
    cells = (cell for line in lines.peek().values() for cell in re.split(r"[,;|\t]|  ", line[:LONG_LINE]))
    return any(re.fullmatch(r'[-+." 0-9eE%]*[0-9][." %]*', cell) for cell in cells)


def _skip_table(lines: Lines, options: TableOptions) -> str:
    """Returns its description."""
    # Its header and decimal mark do not matter, so no doubt about them may stop us.
    delimiter, decimal = _delimiter(lines.peek(), options), options.decimal or "."
    form = start_table(lines, replace(options, delimiter=delimiter, header=False, decimal=decimal))

    def ends_table(number: int, line: str) -> bool:
        if len(line) > LONG_LINE:
            return False
        row = TableRow(number, "", form.dialect.cells(line), options.gap_words)
        return lines.is_between_sheets(number) or form.columns.is_prose(row)

    lines.skip_to(ends_table)
    return form.description


def _listed(descriptions: list[str]) -> str:
    numbered = [f"{k}: {description}" for k, description in enumerate(descriptions[:_MOST_LISTED], 1)]
    if len(descriptions) > _MOST_LISTED:
        numbered.append("and more")
    return "; ".join(numbered)


def skip_earlier_tables(lines: Lines, options: TableOptions) -> None:
    """Go to the table that is asked for."""
    skipped = []
    for _ in range(1, options.table or 1):
        skipped.append(_skip_table(lines, options))
        if not _has_more_numbers(lines):
            raise ValueError(f"there is no table {options.table}: the file holds {len(skipped)} ({_listed(skipped)})")


def _several_tables(lines: Lines, form: Form, start: TableRow, options: TableOptions) -> ValueError:
    tables = [form.description]
    try:
        while len(tables) <= _MOST_LISTED and (len(tables) == 1 or _has_more_numbers(lines)):
            tables.append(_skip_table(lines, options))
    except ValueError:  # the rest is no table
        pass
    choice = advice("pass ", option("table", 1), " or ", option("table", 2))
    if len(tables) > 2:
        choice = advice(choice, " and so on")
    # Names differ from each other, so one word in several columns may be a gap.
    words = [cell for cell in itertools.compress(start.cells, form.columns.used) if text.is_word(cell)]
    if options.offers_missing and len(words) > 1 and len(set(words)) == 1:
        choice = advice(choice, ", or ", options.options_to_drop(words[0]), " if that word marks a gap")
    else:
        choice = advice(choice, ", or correct that row if it is data")
    return ValueError(advice(f"a second table starts at {start.name}; ", choice, f". The tables are {_listed(tables)}"))


def check_rest_of_file(lines: Lines, form: Form, options: TableOptions, notes: Notes) -> None:
    """After the only table there may be text, but no data."""
    start = None
    while head := lines.peek():
        for row in _rows(lines, head, form.dialect, options):
            start = start or row
            if options.table is not None:
                notes.add(Concern.ROUTINE, f"read table {options.table}, which ends before {start.name}")
                return
            if NUMBER in row.kinds and not form.columns.is_prose(row):
                raise _several_tables(lines, form, start, options)
            if _is_numeric(row, form):
                _note_skipped_numbers(row, "footer", form, notes)
        lines.skip_to_line(max(head) + 1)
    if start:
        notes.add(Concern.ROUTINE, f"skipped the text from {start.name} on as a footer")


def _is_numeric(row: TableRow, form: Form) -> bool:
    """Whether a row outside the table is mostly numbers, or has the table's width and a number."""
    numbers = row.kinds.count(NUMBER)
    return numbers > max(1, row.kinds.count(WORD)) or (numbers > 0 and row.filled_width == form.outline.width > 2)


def _note_skipped_numbers(row: TableRow, what: str, form: Form, notes: Notes) -> None:
    remedy = "if it is data, correct it, or list its words for gaps in "
    is_full = row.kinds.count(NUMBER) >= np.count_nonzero(form.columns.used)
    concern = Concern.FULL_ROW if is_full else Concern.MATTERS
    notes.add(concern, f"skipped {row.name} as a {what}, though it holds numbers; ", remedy, keyword("na_values"))


def note_rows_above(form: Form, options: TableOptions, notes: Notes) -> None:
    outline, has_header = form.outline, bool(form.columns.header)
    for row in outline.titles if has_header else [*outline.titles, *outline.header]:
        if _is_numeric(row, form):
            _note_skipped_numbers(row, "title", form, notes)
        else:
            notes.add(Concern.ROUTINE, f"skipped {row.name} as a title")
    if not has_header:
        if all(len(row.cells) > outline.width for row in outline.body):
            notes.add(Concern.ROUTINE, f"left out column {outline.width + 1}, which is empty")
        return
    first, last = outline.header[0], outline.header[-1]
    read = f"read {first.name} as the header" if first is last else f"read {first.name} to {last.name} as the header"
    if options.header is None and not all(map(text.is_whole, last.numbers)):
        notes.add(Concern.FULL_ROW, f"{read}, though it holds numbers; if it is data, pass ", option("header", False))
    else:
        notes.add(Concern.ROUTINE, read)


def check_comments(lines: Lines, form: Form, notes: Notes) -> None:
    """Warn of a comment that may be a row with a label such as #1."""
    if 0 not in form.columns.labels:
        return
    pattern = form.columns.pattern
    for number, line in lines.tight_comments:
        row = TableRow(number, lines.name_of_row(number), form.dialect.cells(line[1:LONG_LINE]), ())
        commented_out = pattern and pattern.fits(row.cells)  # a label like the others follows the #
        if row.kinds[1:] == form.outline.body[0].kinds[1:] and not commented_out:
            found = f"skipped {row.name} as a comment"
            notes.doubt(found, "its label starts with #", option("comments", False), option("comments", True))
            return


def check_commas(form: Form, notes: Notes) -> None:
    """Whole numbers between commas may be the halves of numbers with decimal commas."""
    outline, used = form.outline, form.columns.used
    lines = [",".join(itertools.compress(row.cells, used)) for row in outline.body]
    if form.columns.header or any("." in line for line in lines) or np.count_nonzero(used) < 2:
        return
    title_may_be_a_name = (outline.titles or outline.header) and outline.width == 2
    for row, line in zip(outline.body, lines, strict=True):
        if not any("," in cell for cell in row.cells) and (title_may_be_a_name or text.splits_a_decimal(line)):
            unclear = f"it is not clear whether the commas in {row.name} separate columns or are decimal marks"
            choice = option("delimiter", ","), " or ", option("decimal", ",")
            raise ValueError(advice(unclear, "; pass ", *choice, ", or save the file with semicolons between columns"))
    if outline.width == 2:
        found = "read as two columns of whole numbers; for one with decimal commas pass "
        notes.add(Concern.ROUTINE, found, option("decimal", ","))
