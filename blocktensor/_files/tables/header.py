"""Find what surrounds a table's numbers: titles, a header, and columns of text."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from blocktensor._advice import advice, option
from blocktensor._files import text

LABEL_NAME = re.compile(r"|#|unnamed: 0|date|datum|datetime|timestamp|year|month|period|index|id|label|name|row", re.I)
"""Names that programs rely on to mark labels. The list does not grow: other columns are judged by their values."""
COMPACT_DATE = re.compile(r"(1[7-9]|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?)?")
_DIGITS = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?")
_DATE = re.compile(r"[0-9][-/.0-9T: ]*")


class Row(NamedTuple):
    """`kinds` has a letter for each cell: n for a number, even a spoilt one, w for words, and g for a gap."""

    number: int
    cells: list[str]
    kinds: str

    @classmethod
    def of(cls, number: int, cells: list[str], gaps: Collection[str]) -> Row:
        def kind(cell: str) -> str:
            return "g" if cell in gaps or text.is_missing(cell) else "w" if text.is_word(cell) else "n"

        return cls(number, cells, "".join(["n" if _DIGITS.fullmatch(cell) else kind(cell) for cell in cells]))

    @property
    def filled(self) -> int:
        """The width without delimiters at the end."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)

    def holding(self, kind: str) -> list[str]:
        return [cell for cell, own in zip(self.cells, self.kinds, strict=True) if own == kind]

    def is_prose(self, width: int, labels: Collection[int]) -> bool:
        """Whether it is a title, a header or a footer, and not a row of data, even a broken one."""
        words, numbers = self.kinds.count("w"), self.kinds.count("n")
        stray = words - sum(self.kinds[k : k + 1] == "w" for k in labels)
        if not words or (stray < 2 and _DATE.fullmatch(self.cells[0])):
            return False
        if len(self.cells) != width:  # spaces part names such as "Lo 30" too
            return (words > numbers and (stray > 0 or not numbers)) or (words == numbers > 1 and not labels)
        return stray > min(1, numbers) and all(map(text.is_whole, self.holding("n")))


class Pattern(NamedTuple):
    """How most labels in a column begin, up to their first digit: "0" for 2020-01-31, and "a-0" for Jan-20."""

    column: int
    start: str
    dated: bool

    @staticmethod
    def start_of(label: str) -> str:
        found = re.match(r"\D*\d", label.strip(" +-."))
        return re.sub(r"[^\W\d]+", "a", found[0][:-1]) + "0" if found else ""

    @classmethod
    def find(cls, rows: Sequence[Row], columns: Sequence[int]) -> Pattern | None:
        for column in columns:
            starts = Counter(cls.start_of(row.cells[column]) for row in rows if column < len(row.cells))
            if any((start := common) and count > max(1, len(rows) / 2) for common, count in starts.most_common(1)):
                middle = "".join(rows[len(rows) // 2].cells[column : column + 1])
                return cls(column, start, len(middle) > 4 and bool(_DATE.fullmatch(middle)))
        return None

    def fits(self, cells: Sequence[str]) -> bool:
        return self.column < len(cells) and self.start_of(cells[self.column]) == self.start


@dataclass(frozen=True)
class Margins:
    """The first table among some rows. `labels` are its columns of text, from 0.

    It is `indexed` if its first column counts the rows or holds dates such as 202001.
    """

    titles: Sequence[Row]
    header: Sequence[Row]
    body: Sequence[Row]
    width: int
    labels: list[int]
    indexed: bool


def _steps(cells: Sequence[str]) -> set[int]:
    return {int(b) - int(a) for a, b in itertools.pairwise(cells)} if all(map(text.is_whole, cells)) else set()


def _names_columns(row: Row, below: Sequence[Row], labels: list[int], pattern: Pattern | None) -> bool:
    """For a first row that has numbers where the rows below have."""
    corner, cornered = row.cells[0], row.kinds[0] != "n"
    own = [cell for k, cell in enumerate(row.cells[: row.filled]) if k not in labels and (k or not cornered)]
    whole, distinct = all(map(text.is_whole, own)), len(set(own)) == len(own) > 0
    counts = whole and distinct and _steps(own) <= {1}
    if corner and LABEL_NAME.fullmatch(corner) and (whole or 0 in labels):
        return True
    if not corner and counts and int(own[0]) < 2:  # as pandas writes a table with no names
        return all(r.kinds[0] == "w" or text.is_whole(r.cells[0]) for r in below)
    if cornered and distinct and len(below) > 2:
        years = counts and len(own[0]) == 4
        sorts = len(own) > 1 and own == sorted(own, key=lambda cell: (len(cell), cell)) and "-" not in own[-1]
        if years or (pattern and not pattern.fits(row.cells) and (pattern.dated or whole or sorts or not corner)):
            return True
    others = [cell for r in below[:20] for cell in r.holding("n")][:1000]
    wholes = sum(map(text.is_whole, others)) / max(1, len(others))
    if counts:
        unlike = wholes < 0.5 and (len(below) > 1 or (own[0] == "0" and len(own) > 2))
    else:
        unlike = whole and distinct and len(below) > 2 and wholes < 0.1 and bool(set(own) - {"0", "1", "-1"})
    if (unlike and len(own) > 1) if corner else 0 in labels:
        question = f"it is not clear whether row {row.number} names the columns or is data; pass "
        raise ValueError(advice(question, option("header", True), " or ", option("header", False)))
    return False


def _model(rows: Sequence[Row]) -> int:
    """The first row of the commonest form, unless a smaller table with a header of its own comes before it."""
    forms = [row.kinds.replace("g", "n") if "n" in row.kinds else "" for row in rows]
    if not (counts := Counter(filter(None, forms))):
        advised = option("delimiter"), " and ", option("decimal")
        raise ValueError(advice("found no rows of numbers; check the file, or pass ", *advised))
    usual = forms.index(max(counts, key=lambda form: (counts[form], form.count("n"))))
    headed = (k for k in range(1, usual) if forms[k] == forms[k + 1] and rows[k - 1].filled == len(forms[k]) > 1)
    # Lines such as "Channels,2" are settings, not a table.
    tables = (k for k in headed if not forms[k - 1] and (forms[k].count("n") > 1 or _DATE.fullmatch(rows[k].cells[0])))
    return next((k for k in tables if forms[k]), usual)


def _is_text(rows: Sequence[Row], column: int, leads: bool) -> bool:
    """Names such as 626 may stand among others. A few words among numbers are slips or gaps, and are reported."""
    words, numbers = ({row.cells[column] for row in rows if row.kinds[column] == kind} for kind in "wn")
    return len(words) > (0 if leads else len(numbers))


def find_margins(rows: Sequence[Row], header: bool | None, levels: bool) -> Margins:
    """`levels` is whether the header may have several rows."""
    first = _model(rows)
    width, labels = len(rows[first].cells), [k for k, kind in enumerate(rows[first].kinds) if kind == "w"]
    last = rows[first].kinds.rindex("n")
    stop = next((k for k in range(first + 1, len(rows)) if rows[k].is_prose(width, labels)), len(rows))

    def covers(k: int) -> bool:
        return k >= 0 and rows[k].filled >= max(last, min(2, last + 1))

    # Broken rows belong to the table, so that they are reported. A bare label does only under a header.
    while first and not (above := rows[first - 1]).is_prose(width, labels):
        if above.kinds.strip("g") == "w" and not _DATE.fullmatch(above.cells[0]) and not covers(first - 2):
            break
        first -= 1
    index = [row.cells[0] for row in rows[first:stop] if row.kinds[0] == "n"]
    indexed = _steps(index) == {1} or (len(index) > 1 and all(map(COMPACT_DATE.fullmatch, index)))
    pattern = Pattern.find(rows[first:stop], [0] if indexed else labels)
    # Under several rows of names, pandas puts the name of the labels in a row of its own.
    odd = list(itertools.takewhile(lambda row: pattern and not pattern.fits(row.cells), rows[first:stop]))
    first += len(odd) if odd and odd[-1].kinds.strip("g") == "w" else 0
    top = first - 1 if covers(first - 1) else first - 2 if odd and covers(first - 2) else first
    below = [row for row in rows[first + 1 : stop] if len(row.cells) == width]
    if header is False:
        top = first
    elif top == first and below and len(rows[first].cells) == width:
        first += header or _names_columns(rows[first], below, labels, pattern)
    while levels and 0 < top < first and (width > 2 or odd) and rows[top - 1].number + 1 == rows[top].number:
        if len(rows[top - 1].cells) != width or not any(rows[top - 1].cells[1:]):
            break
        top -= 1

    full = [row for row in rows[first:stop] if len(row.cells) == width]
    width = min(width, max(row.filled for row in [*full, *rows[top:first]]))
    labels = [k for k in range(width) if _is_text(full, k, labels[:1] == [k] == [0])]
    return Margins(rows[:top], rows[top:first], rows[first:stop], width, labels, indexed)
