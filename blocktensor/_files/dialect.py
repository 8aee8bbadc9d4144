"""Find how a table's lines split into cells, and its decimal mark."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from blocktensor._files import text

Row = tuple[int, list[str]]
"""A row's line number and its cells."""

DELIMITERS = (";", "\t", ",", "|", " ")
_SAMPLE = 40


def split(lines: Iterable[text.Line], delimiter: str) -> Iterator[Row]:
    """A space stands for any run of white space."""
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, line in lines:  # noqa: B007
            yield (" ".join(line.split()) if delimiter == " " else line) + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=False):
            if any(cell.count("\n") > 1 for cell in cells if len(cell) > 8):
                raise csv.Error("a quoted cell runs over many lines")
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ValueError(f"a quotation mark is not closed at or before row {number} ({error}); close it") from None


def _cells(lines: Sequence[text.Line], delimiter: str) -> list[str]:
    return [cell for line in lines for _, row in split([line], delimiter) for cell in row if cell]


def find_delimiter(lines: Sequence[text.Line], decimal: str | None) -> str:
    """The one that leaves the fewest cells that are neither numbers nor names."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1]):
        return declared[1]
    lines = [line for line in lines if line[1].strip()] or lines
    sample = lines[-min(_SAMPLE, -(-len(lines) // 2)) :]
    present = [d for d in DELIMITERS[:-1] if 2 * sum(d in line.strip(" ") for _, line in sample) >= len(sample)]
    if decimal == "," and not any('"' in line for _, line in sample):
        present = [d for d in present if d != ","]

    def score(delimiter: str) -> float:
        cells = _cells(sample, delimiter)
        mark = decimal or text.decimal_mark(cells)
        numbers = sum(text.is_number(cell, mark) for cell in cells)
        # A cell with two numbers in it was not split where it should have been.
        unsplit = sum(len(re.findall(r"[0-9][.,][0-9]+|[0-9][\s;|]+[-+]?[0-9]+$", cell)) > 1 for cell in cells)
        return (numbers - unsplit / 2) / max(1, len(cells))

    if present and present[0] == ";":
        return ";"
    best = max([*present, " "], key=score)
    # White space would hide an empty cell, so a delimiter that does about as well is preferred.
    return next((d for d in present if score(d) > max(0.0, score(best) - 0.1)), best)


def usual_width(rows: Sequence[Row]) -> int:
    """Rows of names do not vote. In a tie the longer wins, since cells get lost more often than added."""
    filled = [cells for _, cells in rows if not all(text.is_word(cell) or not cell for cell in cells)]
    widths = Counter(map(len, filled[-10 * _SAMPLE :]))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_decimal(rows: Sequence[Row], delimiter: str) -> str:
    cells = [cell for _, row in rows for cell in row]
    mark = text.decimal_mark(cells)
    if mark != ("," if delimiter == ";" else ".") and (example := text.may_group_thousands(cells, mark)):
        raise ValueError(
            f"it is not clear whether the {mark!r} in {example} is a decimal mark or separates thousands; "
            f'pass decimal="{mark}", or save the file without thousands separators'
        )
    return mark
