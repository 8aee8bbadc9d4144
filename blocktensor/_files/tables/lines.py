"""Find how a table's lines split into cells, and its decimal mark."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TextIO

from blocktensor._advice import advice, option
from blocktensor._files import text

DELIMITERS = (";", "\t", "|", ",", " ")
LONG_LINE = 1 << 16
"""Characters. Longer lines are cut into pieces, since a cell as a string takes ten times its room in the file."""
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 40, 400
_MOST_HASHED = 12
Batch = tuple[Sequence[int], list[str]]
"""Lines, after their numbers in the file. Only the last may be longer than `LONG_LINE`."""
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"[^"]*\Z')


class Lines:
    """A file's lines that are not empty or comments. `hashed` are the first comments with no space after the #."""

    def __init__(self, file: TextIO, comments: bool) -> None:
        self._file, self._comments, self._count = file, comments, 0
        self._unread: list[Batch] = []
        self.hashed: list[text.Line] = []

    def batches(self) -> Iterator[Batch]:
        while self._unread or self._read():
            if (batch := self._unread.pop())[1]:
                yield batch

    def __iter__(self) -> Iterator[text.Line]:
        return (line for batch in self.batches() for line in zip(*batch, strict=True))

    def skip_to(self, wanted: Callable[[int, str], bool]) -> None:
        """Leave unread the first line whose number and text are wanted."""
        for numbers, lines in self.batches():
            if (k := next((k for k, line in enumerate(lines) if wanted(numbers[k], line)), None)) is not None:
                self.put_back(numbers[k:], lines[k:])
                return

    def put_back(self, numbers: Sequence[int], lines: list[str]) -> None:
        self._unread.append((numbers, lines))

    def _read(self) -> bool:
        if not (whole := self._file.read(LONG_LINE) + self._file.readline()):
            return False
        first, lines = self._count + 1, whole.split("\n")
        del lines[len(lines) - whole.endswith("\n") :]
        self._count += len(lines)
        if all(lines) and not any(mark in whole for mark in "#\ufeff\x1a") and not _has_open_quote(whole, lines):
            self.put_back(range(first, self._count + 1), lines)
            return True
        numbers: list[int] = []
        kept: list[str] = []
        for number, line in enumerate((line.strip("\ufeff\x1a") for line in lines), first):
            if (
                '"' in line
                and kept
                and line.count('"') % 2
                and kept[-1].count('"') % 2
                and _OPEN_QUOTE.search(kept[-1])
            ):
                kept[-1] += " " + line  # a cell of two lines
            elif "#" in line and self._comments and text.is_comment(line):
                if len(self.hashed) < _MOST_HASHED and line[1:2].strip():
                    self.hashed.append((number, line))
            elif line.strip(" "):
                numbers.append(number)
                kept.append(line)
        self.put_back(numbers, kept)
        return True


def _has_open_quote(whole: str, lines: list[str]) -> bool:
    return '"' in whole and any(count % 2 for count in set(map(str.count, lines, itertools.repeat('"'))))


@dataclass(frozen=True)
class Dialect:
    """A space for `delimiter` stands for any run of white space."""

    delimiter: str
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        """If a quotation mark is not closed, the last cell ends in a newline."""
        if '"' not in line:
            return line.split() if self.delimiter == " " else [cell.strip() for cell in line.split(self.delimiter)]
        line = " ".join(line.split()) if self.delimiter == " " else line
        try:
            *cells, last = next(csv.reader([line + "\n"], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return [line[:_SAMPLE_CHARACTERS] + "\n"]
        return [*map(str.strip, cells), last if last.endswith("\n") else last.strip()]

    def pieces(self, line: str) -> Iterator[str]:
        """Runs of whole cells, each about `LONG_LINE` characters long."""
        start, mark = 0, re.compile(r"\s+(?=\S)" if self.delimiter == " " else re.escape(self.delimiter))
        found = mark.search(line, LONG_LINE)
        while found:
            if line.count('"', start, found.start()) % 2 and found.start() - start < 2 * LONG_LINE:
                found = mark.search(line, found.end())
                continue
            yield line[start : found.start()]
            start, found = found.end(), mark.search(line, found.end() + LONG_LINE)
        yield line[start:]

    def count(self, piece: str) -> int:
        return len(self.cells(piece)) if '"' in piece or self.delimiter == " " else piece.count(self.delimiter) + 1


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """The one that leaves the fewest cells that are neither numbers nor names."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    lines = [line[:_SAMPLE_CHARACTERS].strip(" ") for line in lines]
    lines = [line for line in lines if re.search(r"[0-9](?![^,;\t|]*[a-z]{3})", line)] or lines  # not sentences
    sample = lines[-min(_SAMPLE_LINES, -(-len(lines) // 2)) :]
    present = [d for d in DELIMITERS[:-1] if 2 * sum(d in line for line in sample) >= len(sample)]
    if decimal == "," and not any('"' in line for line in sample):
        present = [d for d in present if d != ","]

    def score(delimiter: str) -> float:
        cells = [cell.rstrip("% ") for line in sample for cell in Dialect(delimiter).cells(line) if cell]
        mark = decimal or text.decimal_mark(cells)
        numbers = sum(text.is_number(cell, mark) for cell in cells)
        # A cell with two numbers in it was not split where it should have been.
        unsplit = sum(len(re.findall(r"[0-9][.,][0-9]+|[0-9][\s;|]+[-+]?[0-9]+$", cell)) > 1 for cell in cells)
        return (numbers - unsplit / 2) / max(1, len(cells))

    if present and present[0] == ";":
        return ";"
    scores = {delimiter: score(delimiter) for delimiter in [*present, " "]}
    best = max(scores, key=scores.__getitem__)
    # White space would hide an empty cell, so a delimiter that does about as well is preferred.
    return next((d for d in present if scores[d] > max(0.0, scores[best] - 0.1)), best)


def find_decimal(cells: Sequence[str], delimiter: str) -> str:
    cells = [cell.rstrip("% \xa0") for cell in cells]
    mark = text.decimal_mark(cells) if any("," in cell for cell in cells) else "."
    if mark != ("," if delimiter == ";" else ".") and (example := text.may_group_thousands(cells, mark)):
        unclear = f"it is not clear whether the {mark!r} in {example} is a decimal mark or separates thousands; pass "
        raise ValueError(advice(unclear, option("decimal", mark), ", or save the file without thousands separators"))
    return mark
