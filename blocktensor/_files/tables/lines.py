"""The lines of a table's file, and how they split into cells."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TextIO

from blocktensor._advice import advice, option
from blocktensor._files import text

DELIMITERS = (";", "\t", "|", ",", " ")
LONG_LINE = 1 << 16
"""Characters. Longer lines are cut into pieces, since a cell as a string takes ten times its room in the file."""

# The form of a table is found from its first lines: many short ones, or a few long ones.
_MOST_HEAD_LINES = 1000
_LEAST_HEAD_LINES = 16
# The delimiter is found from the starts of some of those lines.
_SAMPLE_LINES = 40
_SAMPLE_CHARACTERS = 400
_MOST_TIGHT_COMMENTS = 12

_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"[^"]*\Z')
_DIGIT_OUTSIDE_A_SENTENCE = re.compile(r"[0-9](?![^,;\t|]*[a-z]{3})")
_NUMBER_IN_A_CELL = re.compile(r"[0-9][.,][0-9]+|[0-9][\s;|]+[-+]?[0-9]+$")
"""Two matches in one cell show that it was not split where it should have been."""


class LineBatch(NamedTuple):
    """Some lines and their numbers in the file. Only the last may be longer than `LONG_LINE`."""

    numbers: Sequence[int]
    lines: list[str]

    def starting_at(self, position: int) -> LineBatch:
        return LineBatch(self.numbers[position:], self.lines[position:])


class Lines:
    """The lines of a file that are not blank or comments. What was read can be put back."""

    def __init__(self, file: TextIO, has_comments: bool) -> None:
        self._file = file
        self._has_comments = has_comments
        self._sheets = text.sheets_of(file)
        self._count = 0
        self._unread: list[LineBatch] = []
        self.comment_numbers: list[int] = []
        self.tight_comments: list[text.Line] = []
        """The first comments with no space after the #. They may be rows with a label such as #1."""

    def batches(self) -> Iterator[LineBatch]:
        while self._unread or self._read():
            batch = self._unread.pop()
            if batch.lines:
                yield batch

    def put_back(self, batch: LineBatch) -> None:
        self._unread.append(batch)

    def skip_to(self, is_wanted: Callable[[int, str], bool]) -> None:
        """Skip lines until one is wanted, given its number and text. That one is read next."""
        for batch in self.batches():
            for position, (number, line) in enumerate(zip(*batch, strict=True)):
                if is_wanted(number, line):
                    self.put_back(batch.starting_at(position))
                    return

    def skip_to_line(self, wanted: int) -> None:
        self.skip_to(lambda number, _: number >= wanted)

    def peek(self) -> dict[int, str]:
        """The next lines by their numbers. They are left to be read again."""
        head: dict[int, str] = {}
        batches, characters = [], 0
        for batch in self.batches():
            batches.append(batch)
            head.update(itertools.islice(zip(*batch, strict=True), _MOST_HEAD_LINES - len(head)))
            characters += sum(map(len, batch.lines))
            if len(head) >= (_MOST_HEAD_LINES if characters < LONG_LINE else _LEAST_HEAD_LINES):
                break
        for batch in reversed(batches):
            self.put_back(batch)
        return head

    def name_of_row(self, number: int) -> str:
        """As the user sees it. The sheets of a workbook each count their own rows."""
        if len(self._sheets) < 2:
            return f"row {number}"
        start = max(start for start in self._sheets if start <= number)
        return f"row {number - start + 1} of sheet {self._sheets[start]!r}"

    def is_between_sheets(self, number: int) -> bool:
        """Whether this line only parts two sheets of a workbook, and is in neither."""
        return number + 1 in self._sheets

    def _read(self) -> bool:
        """Read a batch, unless the file has ended."""
        piece = self._file.read(LONG_LINE) + self._file.readline()
        if not piece:
            return False
        lines = piece.split("\n")
        if piece.endswith("\n"):
            lines.pop()
        batch = LineBatch(range(self._count + 1, self._count + 1 + len(lines)), lines)
        self._count += len(lines)
        has_marks = any(mark in piece for mark in "#" + text.INVISIBLE)
        has_open_quote = '"' in piece and any(line.count('"') % 2 for line in lines)
        self.put_back(self._cleaned(batch) if has_marks or has_open_quote or not all(lines) else batch)
        return True

    def _cleaned(self, batch: LineBatch) -> LineBatch:
        """Without blank lines and comments, and with the two lines of a quoted cell joined."""
        numbers: list[int] = []
        kept: list[str] = []
        for number, line in zip(*batch, strict=True):
            line = line.strip(text.INVISIBLE)
            if kept and line.count('"') % 2 and kept[-1].count('"') % 2 and _OPEN_QUOTE.search(kept[-1]):
                kept[-1] += " " + line
            elif "#" in line and self._has_comments and text.is_comment(line):
                self.comment_numbers.append(number)
                if len(self.tight_comments) < _MOST_TIGHT_COMMENTS and line[1:2].strip():
                    self.tight_comments.append((number, line))
            elif line.strip(" "):
                numbers.append(number)
                kept.append(line)
        return LineBatch(numbers, kept)


@dataclass(frozen=True)
class Dialect:
    """A space for `delimiter` stands for any run of white space."""

    delimiter: str
    decimal: str = "."
    thousands: str | None = None

    def plain(self, lines: str) -> str:
        return text.without_thousands(lines, self.thousands, self.delimiter) if self.thousands else lines

    def cells(self, line: str) -> list[str]:
        """If a quotation mark is not closed, the last cell ends in a newline."""
        line = self.plain(line)
        if '"' not in line:
            return line.split() if self.delimiter == " " else [cell.strip() for cell in line.split(self.delimiter)]
        line = " ".join(line.split()) if self.delimiter == " " else line
        try:
            *cells, last = next(csv.reader([line + "\n"], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return [line[:_SAMPLE_CHARACTERS] + "\n"]
        return [*map(str.strip, cells), last if last.endswith("\n") else last.strip()]

    def count_cells(self, line: str) -> int:
        if '"' in line or self.delimiter == " ":
            return len(self.cells(line))
        return line.count(self.delimiter) + 1

    def pieces(self, line: str) -> Iterator[str]:
        """The line in runs of whole cells, each about `LONG_LINE` characters long."""
        delimiter = re.compile(r"\s+(?=\S)" if self.delimiter == " " else re.escape(self.delimiter))
        start = 0
        cut = delimiter.search(line, LONG_LINE)
        while cut:
            within_quotes = line.count('"', start, cut.start()) % 2
            if within_quotes and cut.start() - start < 2 * LONG_LINE:
                cut = delimiter.search(line, cut.end())
            else:
                yield line[start : cut.start()]
                start = cut.end()
                cut = delimiter.search(line, start + LONG_LINE)
        yield line[start:]


def _share_of_numbers(lines: Sequence[str], delimiter: str, decimal: str | None) -> float:
    """How well a delimiter splits these lines: 1 if every cell is a number."""
    cells = [cell.rstrip("% ") for line in lines for cell in Dialect(delimiter).cells(line) if cell]
    decimal = decimal or text.decimal_mark(cells)
    numbers = sum(text.is_number(cell, decimal) for cell in cells)
    unsplit = sum(len(_NUMBER_IN_A_CELL.findall(cell)) > 1 for cell in cells)
    return (numbers - unsplit / 2) / max(1, len(cells))


def find_delimiter(lines: Sequence[str], decimal: str | None, thousands: str | None) -> str:
    """The one that turns the largest share of the cells into numbers, unless Excel's line `sep=;` names it."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    if thousands:
        plain = [text.without_thousands(line, thousands, ";\t|" if thousands == " " else ";\t| ") for line in lines]
        lines = lines if thousands == "," and any("," in line for line in plain[-_SAMPLE_LINES:]) else plain
    lines = [line[:_SAMPLE_CHARACTERS].strip(" ") for line in lines]
    lines = [line for line in lines if _DIGIT_OUTSIDE_A_SENTENCE.search(line)] or lines
    sample = lines[len(lines) // 2 :][-_SAMPLE_LINES:]  # the last lines are least likely to be titles
    present = [mark for mark in DELIMITERS if mark != " " and 2 * sum(mark in line for line in sample) >= len(sample)]
    if ";" in present:
        return ";"
    if "," in present and decimal == "," and not any('"' in line for line in sample):
        present.remove(",")
    shares = {mark: _share_of_numbers(sample, mark, decimal) for mark in [*present, " "]}
    best = max(shares, key=shares.__getitem__)
    # White space would hide an empty cell, so a delimiter that does about as well is preferred.
    return next((mark for mark in present if shares[mark] > max(0.0, shares[best] - 0.1)), best)


def find_decimal(cells: Sequence[str], delimiter: str) -> str:
    """The decimal mark. One that is unusual with this delimiter is refused if it may separate thousands."""
    cells = [cell.rstrip("% \xa0") for cell in cells]
    mark = text.decimal_mark(cells) if any("," in cell for cell in cells) else "."
    usual = "," if delimiter == ";" else "."
    if mark != usual and (example := text.may_group_thousands(cells, mark)):
        unclear = f"it is not clear whether the {mark!r} in {example} is a decimal mark or separates thousands; pass "
        raise ValueError(advice(unclear, option("decimal", mark), " or ", option("thousands", mark)))
    return mark
