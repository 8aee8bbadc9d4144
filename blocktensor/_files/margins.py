"""Find what surrounds a table's numbers: title lines, a header and label columns."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._files.dialect import Row, usual_width
from blocktensor._files.text import is_number, is_whole, is_word, to_numbers

_LABEL_NAME = re.compile(r"|#|unnamed: 0|date|datum|datetime|timestamp|year|month|period|index|id|label|name|row", re.I)
_YEAR = re.compile(r"(?:19|20)[0-9]{2}[.,]")
_DATE = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.0-9T: ]*")
_COMPACT_DATE = re.compile(r"(?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])(?:0[1-9]|[12][0-9]|3[01])?")


@dataclass(frozen=True)
class Margins:
    """The numbers start in row `first` of the rows given. `labels` and `kept` are columns, from 0.

    `dated` are the label columns that hold dates.
    """

    first: int
    width: int
    names: list[str] | None
    labels: list[int]
    kept: list[int]
    dated: list[int]
    notes: list[str]

    def name(self, column: int) -> str:
        return _column(column, self.names)


def _column(column: int, names: list[str] | None) -> str:
    return f"column {column + 1}" + (f" ({names[column]!r})" if names and names[column] else "")


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _of_words(cells: Sequence[str]) -> bool:
    return any(map(is_word, cells)) and all(is_word(cell) or not cell for cell in cells)


def _counts(cells: Sequence[str]) -> bool:
    return all(map(is_whole, cells)) and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(cells))


def _fractional(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_whole, cells)) < len(cells)


def _monotonic(cells: Sequence[str], decimal: str) -> bool:
    if not all(is_number(cell, decimal) and "j" not in cell for cell in cells):
        return False
    steps = np.diff(to_numbers(cells, decimal, lambda _: "a cell"))
    return bool((steps > 0).all() or (steps < 0).all())


def _is_header(cells: list[str], below: list[list[str]], numeric: list[int], number: int) -> bool:
    """For a row that has numbers where the rows below have."""
    own = [cells[k] for k in numeric[not cells[0] and numeric[0] == 0 :]]
    others, named = [row[k] for row in below for k in numeric], all(is_whole(c) or is_word(c) for c in own)
    if not below:
        return False
    if cells[0] and _LABEL_NAME.fullmatch(cells[0]) and (named or numeric[0] > 0):
        return True
    if not cells[0] and own[:1] in (["0"], ["1"]) and _counts(own):  # as pandas writes a table with no names
        return all(is_word(row[0]) or is_whole(row[0]) for row in below)
    if not cells[0]:
        unclear = _of_words([row[0] for row in below])
    elif not all(map(is_whole, own)) or len(set(own)) < max(2, len(own)):
        unclear = False
    elif _counts(own):
        unclear = _fractional(others) and (len(below) > 1 or (own[0] == "0" and len(own) > 2))
    else:
        unclear = (
            len(below) > 2 and 10 * sum(map(is_whole, others)) < len(others) and set(own) - {"0", "1", "-1"} != set()
        )
    if unclear:
        raise ValueError(
            f"it is not clear whether row {number} names the columns or is data; pass header=True or header=False"
        )
    return False


def _top(rows: Sequence[Row], width: int, decimal: str, header: bool | None) -> tuple[int, list[str] | None]:
    """Where the data start, and the row above them if it may name the columns."""
    full = [cells for _, cells in rows if len(cells) == width]
    lower = full[len(full) // 2 :]
    numeric = [k for k in range(width) if not _of_words([cells[k] for cells in lower]) and any(c[k] for c in lower)]
    if not numeric:
        raise ValueError("no column holds only numbers; check the file, or pass delimiter= and decimal=")

    def is_data(cells: list[str]) -> bool:
        return len(cells) > numeric[-1] and all(is_number(cells[k], decimal) for k in numeric)

    def is_title(cells: list[str]) -> bool:
        own = _trimmed(cells)
        return _of_words(own) or (len(own) != numeric[-1] + 1 and 2 * sum(map(is_word, own)) > len(own))

    sound = next((k for k, (_, cells) in enumerate(rows) if is_data(cells)), min(len(rows) - 1, 20))
    # A row of data whose values are all missing must not pass for a title.
    first = max((k + 1 for k in range(sound) if is_title(rows[k][1])), default=0)
    while first and _is_record(rows[first - 1][1], width, numeric, rows[: first - 1]):
        first -= 1
    above = rows[first - 1][1] if first else None
    named = above is not None and len(_trimmed(above)) >= max(numeric[-1], min(2, numeric[-1] + 1))
    if header is False:
        return first, None
    number, cells = rows[first]
    if not named and len(cells) == width and len(rows) > first + 1:
        below = [row for _, row in rows[first + 1 :] if len(row) == width]
        if header or _is_header(cells, below, numeric, number):
            return first + 1, cells
    return first, above if named else None


def _is_record(cells: list[str], width: int, numeric: list[int], above: Sequence[Row]) -> bool:
    if len(cells) == width and numeric[0] > 0 and _DATE.fullmatch(cells[0]):
        return True
    if len(cells) != width or any(cells[k] for k in numeric):
        return False
    return any(len(row) == width and all(row[k] for k in numeric) for _, row in above)


def _chosen(labels: Sequence[int | str], names: list[str] | None, width: int) -> list[int]:
    columns = set()
    for label in labels:
        if names and label in names:
            columns.add(names.index(str(label)))
        elif is_whole(str(label)) and 1 <= int(label) <= width:
            columns.add(int(label) - 1)
        else:
            raise ValueError(f"there is no column {label!r}; give labels by name, or by number from 1 to {width}")
    return sorted(columns)


def _label_columns(columns: list[list[str]], names: list[str] | None, decimal: str) -> list[int]:
    def labels(k: int) -> bool:
        cells = columns[k]
        if _of_words(cells):
            return True
        if (
            k == 0
            and names
            and (_LABEL_NAME.fullmatch(names[0]) or names[0].lower() == "time")
            and _monotonic(cells, decimal)
        ):
            return True
        if names is not None and _LABEL_NAME.fullmatch(names[k]) and (k == 0 or names[k]):
            return not _fractional([cell for cell in cells if not is_word(cell)]) or names[k].lower().startswith("dat")
        return k == 0 and len(cells) > 2 and all(map(_COMPACT_DATE.fullmatch, cells)) and len(set(cells)) == len(cells)

    found = [k for k in range(len(columns)) if labels(k)] if len(columns) > 1 else []
    k, *others = [k for k in range(len(columns)) if k not in found] or [0]
    cells = columns[k]
    years = all(is_whole(c) and 1900 <= int(c) <= 2100 for c in cells) and cells in (sorted(cells), sorted(cells)[::-1])
    times = len(cells) >= 12 and _monotonic(cells, decimal) and all(is_whole(c) or _YEAR.match(c) for c in cells)
    if (
        len(cells) > 2
        and (_counts(cells) or years or times)
        and others
        and all(_fractional(columns[j]) for j in others)
    ):
        without = [j + 1 for j in found]
        raise ValueError(
            f"it is not clear whether {_column(k, names)} labels the rows or is data; pass "
            f"labels={sorted([*without, k + 1])} to leave it out, or labels={without} to keep it"
        )
    return found


def find_margins(rows: Sequence[Row], decimal: str, header: bool | None, labels: Sequence[int | str] | None) -> Margins:
    if not (width := usual_width(rows)):
        raise ValueError("found no rows of numbers; check the file, or pass delimiter= and decimal=")
    first, names = _top(rows, width, decimal, header)
    body = [cells for _, cells in rows[first:] if len(cells) == width]
    # Delimiters at the end of every line add no column, unless the header names one.
    width = max(len(_trimmed(cells)) for cells in [*body, (names or [])[:width]])
    columns = [[cells[k] for cells in body] for k in range(width)]
    if names is not None:
        names = _trimmed(names)
        if len(names) == width - 1 and (_of_words(columns[0]) or _counts(columns[0])):  # as R writes row names
            names = ["", *names]
        names = names if len(names) == width else None
    blank = [k for k in range(width) if not any(columns[k]) and not (names and names[k])]
    indent = [k for position, k in enumerate(blank) if k == position]
    left_out = _label_columns(columns, names, decimal) if labels is None else _chosen(labels, names, width)
    left_out = [k for k in left_out if k not in indent]
    if not (kept := [k for k in range(width) if k not in left_out and k not in indent]):
        raise ValueError("every column is a label, which leaves no numbers; pass labels= to choose them")

    notes = [f"skipped row {number} as a title" for number, _ in rows[: first - (names is not None)]]
    if names is not None:
        notes.append(f"read row {rows[first - 1][0]} as the header")
    notes += [f"left out {_column(k, names)} as labels, such as {columns[k][0][:40]!r}" for k in left_out]
    notes += [f"left out column {k + 1}, which is empty" for k in indent]
    if names is None and all(len(cells) > width for cells in body):
        notes.append(f"left out column {width + 1}, which is empty")
    if (
        names is None
        and len(body) > 1
        and len(kept) > 2
        and [body[0][k] for k in kept] == list(map(str, range(len(kept))))
    ):
        notes.append(f"read row {rows[first][0]} as data; if it numbers the columns, pass header=True")
    dated = [k for k in left_out if 2 * sum(map(bool, map(_DATE.fullmatch, columns[k]))) > len(body)]
    return Margins(first, width, names, left_out, kept, dated, notes)
