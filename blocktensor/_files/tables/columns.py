"""Choose the columns of a table to read: those that the user names, or those that are data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files import text
from blocktensor._files.tables import calendars
from blocktensor._files.tables.header import Margins, Pattern, Row
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.options import Column, TableOptions

_EDGE_COLUMNS = 50
"""Axes are looked for this far from each side."""


@dataclass
class Columns:
    """`used` marks the columns to read, and `levels` are the rows of the header."""

    used: np.ndarray
    levels: list[list[str]]
    labels: list[int]
    percent: list[int] = field(default_factory=list)
    pattern: Pattern | None = None

    def name(self, column: int) -> str:
        parts = [level[column] for level in self.levels if level[column]]
        return " ".join(parts[-1:] if column in self.labels else parts)

    def is_prose(self, row: Row) -> bool:
        return row.is_prose(len(self.used), self.labels)

    def describe(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({name!r})" if (name := self.name(column)) else "")

    def describe_used(self, position: int | np.integer) -> str:
        return self.describe(np.flatnonzero(self.used)[position])


def _find(columns: Columns, wanted: Sequence[Column], name: str) -> list[int]:
    """Their positions from 0. A name in any row of the header stands for all the columns under it."""
    width, found = len(columns.used), []
    named: dict[str, list[int]] = {}
    for k in range(width if columns.levels and wanted else 0):
        for own in {columns.name(k), *(level[k] for level in columns.levels)}:
            named.setdefault(own, []).append(k)
    for column in wanted:
        numbered = text.is_whole(str(column)) and 1 <= int(column) <= width
        if column in named or (not numbered and str(column) in named):
            found += named[str(column)]
        elif numbered:
            found.append(int(column) - 1)
        else:
            names = ", ".join(repr(columns.name(k)) for k in range(min(width, 12)) if columns.name(k))
            by_name = f"by name ({names}{', ...' * (width > 12)}), or " if names else ""
            raise ValueError(
                advice(f"there is no column {column!r}; give ", option(name), f" {by_name}by number from 1 to {width}")
            )
    return list(dict.fromkeys(found))


def _sample(margins: Margins, spared: Sequence[int], decimal: str) -> dict[int, np.ndarray]:
    """The real columns of the first rows, with gaps bridged. Last rows with gaps, which may be totals, are cut off."""
    edges = (k for k in range(margins.width) if not _EDGE_COLUMNS <= k < margins.width - _EDGE_COLUMNS)
    among = [k for k in edges if k not in margins.labels and k not in spared]
    rows = [row.cells for row in margins.body if len(row.cells) >= margins.width]
    columns = {k: np.array([text.to_number(cells[k], decimal) for cells in rows], complex) for k in among}
    known = {k: np.flatnonzero(np.isfinite(x)) for k, x in columns.items()}
    known = {k: at for k, at in known.items() if 2 * len(at) > len(rows) and not columns[k].imag[at].any()}
    every, sample = np.arange(min((at[-1] + 1 for at in known.values()), default=0)), {}
    for k, at in known.items():
        if len(at) >= min(len(every), calendars.ENOUGH_ROWS):
            x = columns[k].real[at]
            sample[k] = np.interp(every, at, x) if (x % 1).any() else np.interp(every, at, x).round()
    return sample


def _leave_out(columns: Columns, margins: Margins, sample: dict[int, np.ndarray], notes: Notes) -> list[int]:
    """The columns of text, and those of numbers that certainly are not data."""
    names = [columns.name(k) for k in range(margins.width)] if columns.levels else None
    verdicts = calendars.axes(sample, names, margins.width - len(margins.labels) + bool(margins.labels))
    out = sorted({*columns.labels, *(k for k in verdicts if verdicts[k].certain)})
    out = out if names or len(out) < len(columns.used) else columns.labels
    kept = [k for k in sample if k not in out]
    for k in kept:
        without, also = option("labels", [j + 1 for j in out]), option("labels", sorted(j + 1 for j in [*out, k]))
        column, settle = columns.describe(k), advice("; pass ", also, " to leave it out, or ", without, " to keep it")
        if k == kept[0] and out == columns.labels and calendars.may_number_rows(*(sample[j] for j in kept)):
            raise ValueError(advice(f"it is not clear whether {column} labels the rows or is data", settle))
        if k in verdicts:
            notes.add(Concern.DOUBT, f"{column} looks like {verdicts[k].what}, but was read as data", settle)
    for k in out:
        what = verdicts[k].what if k in verdicts else "labels"
        example = "".join(f", such as {cell[:40]!r}" for cell in margins.body[0].cells[k : k + 1])
        mixed = k in margins.labels and any(row.kinds[k : k + 1] == "n" for row in margins.body)
        surprising = "axis" in what or (what == "labels" and k > 0 and (mixed or not Pattern.find(margins.body, [k])))
        concern = Concern.MATTERS if surprising else Concern.ROUTINE
        notes.add(concern, f"left out {columns.describe(k)} as {what}{example}")
    return out


@np.errstate(all="ignore")
def choose(columns: Columns, margins: Margins, decimal: str, request: TableOptions, notes: Notes) -> list[int] | None:
    """Mark the columns to read, and return them if the user has put them in an order."""
    weights = [] if request.weights is None else _find(columns, [request.weights], "weights")
    if len(weights) > 1:
        raise ValueError(
            f"{len(weights)} columns are named {request.weights!r}; give that of the weights by its number"
        )
    filled = (
        k for k in range(margins.width) if columns.name(k) or any(any(row.cells[k : k + 1]) for row in margins.body)
    )
    indent = list(range(next(filled, 0)))
    columns.labels = [k for k in columns.labels if k not in weights]
    sample, order = _sample(margins, weights, decimal), None
    if request.header is None and not columns.levels and calendars.stands_apart(list(sample.values())):
        found = f"read row {margins.body[0].number} as data"
        notes.doubt(found, "it names the columns", option("header", True), option("header", False))
    if request.columns is not None:
        order = [k for k in _find(columns, request.columns, "columns") if k not in weights] + weights
        columns.used[:] = False
        columns.used[order] = True
        out = [k for k in sorted({0, *columns.labels}) if not columns.used[k]]
        out = [k for k in out if k in columns.labels or margins.indexed]
    else:
        if request.labels is None:
            out = _leave_out(columns, margins, sample, notes)
        else:
            out = sorted(set(_find(columns, request.labels, "labels")) - {*indent, *weights})
            for k in out:
                notes.add(Concern.ROUTINE, f"left out {columns.describe(k)} as labels")
        columns.used[out + indent] = False
        order = [k for k in np.flatnonzero(columns.used).tolist() if k not in weights] + weights if weights else None
        for k in indent:
            notes.add(Concern.ROUTINE, f"left out column {k + 1}, which is empty")
    if np.count_nonzero(columns.used) <= len(weights):
        raise ValueError(advice("that leaves no column of numbers; choose them with ", option("columns")))
    columns.labels, columns.pattern = out, Pattern.find(margins.body, out)
    return order


def find_percent(columns: Columns, margins: Margins, notes: Notes) -> None:
    marked = Counter(k for row in margins.body for k, cell in enumerate(row.cells) if cell.endswith("%"))
    numbers = Counter(k for row in margins.body if marked for k, kind in enumerate(row.kinds) if kind == "n")
    columns.percent = [k for k in sorted(marked) if columns.used[k : k + 1].any() and 2 * marked[k] > numbers[k]]
    if columns.percent:
        which = ", ".join(map(columns.describe, columns.percent[:3])) + " and more" * (len(columns.percent) > 3)
        notes.add(Concern.MATTERS, f"read percentages as hundredths in {which}")
