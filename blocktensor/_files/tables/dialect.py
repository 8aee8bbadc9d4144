"""Find how a table's lines split into cells, and its decimal mark."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from blocktensor._advice import advice, option
from blocktensor._files import text

DELIMITERS = (";", "\t", "|", ",", " ")
LONG_LINE = 1 << 16
"""Characters. Longer lines are cut into pieces, since a cell as a string takes ten times its room in the file."""
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 40, 400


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
