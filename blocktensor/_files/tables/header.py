"""Find a table's titles, header and columns of text, from which cells of its first rows hold numbers."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from blocktensor._advice import advice, option
from blocktensor._files import text

NUMBER, WORD, GAP = "n", "w", "g"
"""The kinds of cell. A number that we cannot read, such as $5, is still a number, and 2020-01-31 is a word."""
LABEL_NAME = re.compile(r"|#|unnamed: 0|date|datum|datetime|timestamp|year|month|period|index|id|label|name|row", re.I)
"""Names that programs rely on to mark labels. The list does not grow: other columns are judged by their values."""
COMPACT_DATE = re.compile(r"(1[7-9]|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?)?")
"""From 202001 to 20200131235959."""
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?")
_DATE = re.compile(r"[0-9][-/.0-9T: ]*")


def _kind(cell: str, gap_words: Collection[str]) -> str:
    if _PLAIN_NUMBER.fullmatch(cell):
        return NUMBER
    if cell in gap_words or text.is_missing(cell):
        return GAP
    return WORD if text.is_word(cell) else NUMBER


class TableRow:
    """`kinds` has a letter for each cell: "wng" for the cells Jan, 0.5 and NA. `name` is for messages."""

    def __init__(self, number: int, name: str, cells: list[str], gap_words: Collection[str]) -> None:
        self.number, self.name, self.cells = number, name, cells
        self.kinds = "".join([_kind(cell, gap_words) for cell in cells])

    @property
    def filled_width(self) -> int:
        """The width without empty cells at the end."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)

    @property
    def numbers(self) -> list[str]:
        return [cell for cell, kind in zip(self.cells, self.kinds, strict=True) if kind == NUMBER]

    @property
    def is_one_word(self) -> bool:
        return self.kinds.strip(GAP) == WORD

    def cell(self, column: int) -> str:
        """Empty if the row is too short."""
        return self.cells[column] if column < len(self.cells) else ""

    def is_prose(self, width: int, labels: Collection[int]) -> bool:
        """Whether it is a title, a header or a footer, and not a row of data, even a broken one."""
        words, numbers = self.kinds.count(WORD), self.kinds.count(NUMBER)
        misplaced_words = words - sum(self.kinds[k : k + 1] == WORD for k in labels)
        if not words or (misplaced_words < 2 and _DATE.fullmatch(self.cells[0])):
            return False
        if len(self.cells) == width:
            # One word among numbers is a slip. Names may be whole numbers, but not fractions.
            return misplaced_words > min(1, numbers) and all(map(text.is_whole, self.numbers))
        if words == numbers:  # names such as "Lo 30", split at their spaces
            return words > 1 and not labels
        return words > numbers and (misplaced_words > 0 or not numbers)


class LabelPattern(NamedTuple):
    """How most labels in a column begin. A row whose label begins otherwise may be a header or a total."""

    column: int
    start: str
    is_date: bool

    @staticmethod
    def start_of(label: str) -> str:
        """Up to the first digit, with "a" for letters and "0" for the digit: "0" for 2020-01-31, "a-0" for Jan-20."""
        found = re.match(r"\D*\d", label.strip(" +-."))
        return re.sub(r"[^\W\d]+", "a", found[0][:-1]) + "0" if found else ""

    @classmethod
    def find(cls, rows: Sequence[TableRow], columns: Sequence[int]) -> LabelPattern | None:
        """That of the first of these columns to have one."""
        for column in columns:
            start, count = Counter(cls.start_of(row.cell(column)) for row in rows).most_common(1)[0]
            if start and count > max(1, len(rows) / 2):
                example = rows[len(rows) // 2].cell(column)
                return cls(column, start, len(example) > len("2020") and bool(_DATE.fullmatch(example)))
        return None

    def fits(self, cells: Sequence[str]) -> bool:
        return self.column < len(cells) and self.start_of(cells[self.column]) == self.start


@dataclass(frozen=True)
class Outline:
    """The parts of the first table among some rows. Columns count from 0."""

    titles: Sequence[TableRow]
    header: Sequence[TableRow]
    body: Sequence[TableRow]
    width: int
    text_columns: list[int]
    has_index: bool
    """Whether the first column counts the rows, or holds dates such as 202001."""


def _counts_up(cells: Sequence[str]) -> bool:
    return all(map(text.is_whole, cells)) and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(cells))


def _is_header(row: TableRow, below: Sequence[TableRow], labels: list[int], pattern: LabelPattern | None) -> bool:
    """Whether a first row of numbers names the columns, as `Date,2001,2002` does. Its first cell is the corner."""
    corner, corner_is_number = row.cells[0], row.kinds[0] == NUMBER
    names = [row.cells[k] for k in range(0 if corner_is_number else 1, row.filled_width) if k not in labels]
    whole = all(map(text.is_whole, names))
    distinct = len(set(names)) == len(names) > 0
    consecutive = distinct and _counts_up(names)

    if corner and LABEL_NAME.fullmatch(corner) and (whole or 0 in labels):
        return True
    if not corner and consecutive and int(names[0]) < 2:  # pandas writes ",0,1,2" for a table with no names
        return all(other.kinds[0] == WORD or text.is_whole(other.cells[0]) for other in below)
    if not corner_is_number and distinct and len(below) > 2:
        if consecutive and len(names[0]) == len("2020"):
            return True
        if pattern and not pattern.fits(row.cells):
            in_order = names == sorted(names, key=lambda name: (len(name), name))
            rising = len(names) > 1 and in_order and "-" not in names[-1]
            if pattern.is_date or whole or rising or not corner:
                return True

    # Whole numbers above fractions may be names or data, and so may a row that alone has no label.
    others = [cell for other in below[:20] for cell in other.numbers][:1000]
    share_whole = sum(map(text.is_whole, others)) / max(1, len(others))
    if not corner:
        unclear = 0 in labels
    elif len(names) < 2:
        unclear = False
    elif consecutive:
        unclear = share_whole < 0.5 and (len(below) > 1 or names[:3] == ["0", "1", "2"])
    else:
        unclear = whole and distinct and len(below) > 2 and share_whole < 0.1 and not set(names) <= {"0", "1", "-1"}
    if unclear:
        question = f"it is not clear whether {row.name} names the columns or is data; pass "
        raise ValueError(advice(question, option("header", True), " or ", option("header", False)))
    return False


def _typical_row(rows: Sequence[TableRow]) -> int:
    """The first row of the commonest form, unless a smaller table with a header of its own comes before it."""
    forms = [row.kinds.replace(GAP, NUMBER) if NUMBER in row.kinds else "" for row in rows]
    counts = Counter(form for form in forms if form)
    if not counts:
        options = option("delimiter"), " and ", option("decimal")
        raise ValueError(advice("found no rows of numbers; check the file, or pass ", *options))
    commonest = forms.index(max(counts, key=lambda form: (counts[form], form.count(NUMBER))))
    for k in range(1, commonest):
        under_names = not forms[k - 1] and rows[k - 1].filled_width == len(forms[k]) > 1
        is_setting = forms[k].count(NUMBER) < 2 and not _DATE.fullmatch(rows[k].cells[0])  # such as "Channels,2"
        if under_names and forms[k] == forms[k + 1] and not is_setting:
            return k
    return commonest


def _is_text(rows: Sequence[TableRow], column: int, starts_with_label: bool) -> bool:
    """Names such as 626 may stand among words. But a few words among numbers are slips, to be reported."""
    words = {row.cells[column] for row in rows if row.kinds[column] == WORD}
    numbers = {row.cells[column] for row in rows if row.kinds[column] == NUMBER}
    if column == 0 and starts_with_label:
        return bool(words)
    return len(words) > len(numbers)


def find_outline(rows: Sequence[TableRow], header: bool | None, may_have_levels: bool) -> Outline:
    """The body is `rows[first:stop]`, and the header `rows[top:first]`. With levels, a header has several rows."""
    first = _typical_row(rows)
    width = len(rows[first].cells)
    labels = [k for k, kind in enumerate(rows[first].kinds) if kind == WORD]
    last_number = rows[first].kinds.rindex(NUMBER)
    stop = next((k for k in range(first + 1, len(rows)) if rows[k].is_prose(width, labels)), len(rows))

    def is_wide_enough_for_names(k: int) -> bool:
        # It may be one short, since R gives the labels no name.
        return k >= 0 and rows[k].filled_width >= max(last_number, min(2, last_number + 1))

    # Broken rows above belong to the body, so that they are reported. A lone word does only under a header.
    while first and not (above := rows[first - 1]).is_prose(width, labels):
        if above.is_one_word and not _DATE.fullmatch(above.cells[0]) and not is_wide_enough_for_names(first - 2):
            break
        first -= 1

    index = [row.cells[0] for row in rows[first:stop] if row.kinds[0] == NUMBER]
    has_index = len(index) > 1 and (_counts_up(index) or all(map(COMPACT_DATE.fullmatch, index)))
    pattern = LabelPattern.find(rows[first:stop], [0] if has_index else labels)
    oddly_labelled = list(itertools.takewhile(lambda row: pattern and not pattern.fits(row.cells), rows[first:stop]))
    if oddly_labelled and oddly_labelled[-1].is_one_word:
        first += len(oddly_labelled)  # under several rows of names, pandas gives the labels' name a row of its own

    top = first
    if header is not False:
        below = [row for row in rows[first + 1 : stop] if len(row.cells) == width]
        if is_wide_enough_for_names(first - 1):
            top = first - 1
        elif oddly_labelled and is_wide_enough_for_names(first - 2):
            top = first - 2
        elif below and len(rows[first].cells) == width and (header or _is_header(rows[first], below, labels, pattern)):
            first += 1
    while may_have_levels and 0 < top < first and (width > 2 or oddly_labelled):
        above = rows[top - 1]
        if above.number + 1 != rows[top].number or len(above.cells) != width or not any(above.cells[1:]):
            break
        top -= 1

    titles, names, body = list(rows[:top]), rows[top:first], rows[first:stop]
    if names and not "".join(body[0].cells).strip("-"):  # a rule under the header, or a dash for each unit
        titles.append(body[0])
        body = body[1:]
    whole_rows = [row for row in body if len(row.cells) == width]
    width = min(width, max(row.filled_width for row in [*whole_rows, *names]))
    text_columns = [k for k in range(width) if _is_text(whole_rows, k, 0 in labels)]
    return Outline(titles, names, body, width, text_columns, has_index)
