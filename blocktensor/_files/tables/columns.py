"""Choose the columns of a table to read: those that the user names, or all but the labels."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from blocktensor._advice import advice, keyword, option
from blocktensor._files import text
from blocktensor._files.tables import calendars
from blocktensor._files.tables.calendars import DateVerdict
from blocktensor._files.tables.header import NUMBER, LabelPattern, Outline, TableRow
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.options import Column, TableOptions

_EDGE_COLUMNS = 50
"""Calendars are looked for this far from each side."""
_MOST_NAMES = 12
"""Names that a message lists."""
_QUANTITY = re.compile(r"[<>~]?=?\s*[-+]?[0-9][0-9.,]*\s*[^\W\d]*")
"""A number, perhaps with a bound or a unit, such as <5 or 12 kg."""


@dataclass
class Columns:
    """The columns of a file's table, counted from 0."""

    used: np.ndarray
    """For each column, whether it is read."""
    header: list[list[str]]
    """The rows of names, if there are any."""
    labels: list[int]
    """The columns that are left out as labels. Before `choose`, those of text."""
    verdicts: dict[int, DateVerdict] = field(default_factory=dict)
    """The columns of numbers that look like labels, whether or not they are read."""
    guessed_labels: list[int] = field(default_factory=list)
    """What `labels` would be with no options."""
    order: list[int] | None = None
    """The columns to read, if the options put them in an order."""
    empty: set[int] = field(default_factory=set)
    """The columns with nothing in the first rows of data."""
    percent: list[int] = field(default_factory=list)
    pattern: LabelPattern | None = None

    def name(self, column: int) -> str:
        parts = [names[column] for names in self.header if names[column]]
        return " ".join(parts[-1:] if column in self.labels else parts)

    def is_prose(self, row: TableRow) -> bool:
        return row.is_prose(len(self.used), self.labels)

    def describe(self, column: int) -> str:
        name = self.name(column)
        return f"column {column + 1} ({name!r})" if name else f"column {column + 1}"

    def describe_used(self, position: int | np.integer) -> str:
        """The same, for a position among the columns that are read."""
        return self.describe(np.flatnonzero(self.used)[position])

    def option_to_keep(self, column: int) -> str:
        """How to say that a column which looks like labels is data."""
        others = [k for k in self.labels if k != column]
        if others and self.name(column):
            return advice(keyword("columns"), " with its name")
        return labels_option(others)


def labels_option(columns: Sequence[int]) -> str:
    return option("labels", [k + 1 for k in sorted(columns)])


def _find(columns: Columns, wanted: Sequence[Column], option_name: str, notes: Notes) -> list[int]:
    """The positions of the columns that an option gives. A name in any row of the header stands for all under it."""
    width = len(columns.used)
    by_name: dict[str, list[int]] = {}
    if columns.header and wanted:
        for k in range(width):
            for name in {columns.name(k), *(names[k] for names in columns.header)}:
                by_name.setdefault(name, []).append(k)
    found = []
    for column in wanted:
        named = by_name.get(str(column))
        numbered = [int(column) - 1] if text.is_whole(str(column)) and 1 <= int(column) <= width else None
        chosen = (named or numbered) if isinstance(column, str) else (numbered or named)
        if not chosen:
            names = [repr(columns.name(k)) for k in range(min(width, _MOST_NAMES)) if columns.name(k)]
            ways = f" by number from 1 to {width}"
            if names:
                ways = f" by name ({', '.join(names)}{', ...' if width > _MOST_NAMES else ''}), or{ways}"
            raise ValueError(advice(f"there is no column {column!r}; give ", option(option_name), ways))
        if named and numbered and named != numbered:
            both = f"{column} is the name of one column and the number of another, and "
            notes.add(Concern.MATTERS, both, option(option_name), f" took it for {columns.describe(chosen[0])}")
        found += chosen
    return list(dict.fromkeys(found))


def _first_values(outline: Outline, weights: Sequence[int], decimal: str) -> dict[int, np.ndarray]:
    """The real columns of the first rows. Gaps are interpolated, so that they do not hide a calendar."""
    rows = [row.cells for row in outline.body if len(row.cells) >= outline.width]
    known = {}
    for k in range(outline.width):
        if k in outline.text_columns or k in weights or _EDGE_COLUMNS <= k < outline.width - _EDGE_COLUMNS:
            continue
        values = np.array([text.to_number(cells[k], decimal) for cells in rows], complex)
        filled = np.flatnonzero(np.isfinite(values))
        if 2 * len(filled) > len(rows) and not values.imag[filled].any():
            known[k] = filled, values.real[filled]
    # Last rows with gaps may be totals, so they are cut off.
    length = min((filled[-1] + 1 for filled, _ in known.values()), default=0)
    sample = {}
    for k, (filled, values) in known.items():
        if len(filled) >= min(length, calendars.ENOUGH_ROWS):
            bridged = np.interp(np.arange(length), filled, values)
            sample[k] = bridged if (values % 1).any() else bridged.round()
    return sample


def _guess_labels(columns: Columns, outline: Outline, sample: dict[int, np.ndarray]) -> None:
    """The columns of text, and those of numbers that certainly are labels."""
    names = [columns.name(k) for k in range(outline.width)] if columns.header else None
    width = outline.width - len(outline.text_columns[1:])  # all text counts as one column
    columns.verdicts = calendars.find_labels(sample, names, width)
    certain = [k for k, verdict in columns.verdicts.items() if verdict.certain]
    columns.guessed_labels = sorted({*columns.labels, *certain})
    if not names and len(columns.guessed_labels) == len(columns.used):
        columns.guessed_labels = columns.labels


def _refuse_unclear_first_column(columns: Columns, sample: dict[int, np.ndarray]) -> None:
    if not sample or columns.guessed_labels != columns.labels:
        return
    first, *others = sample
    if calendars.may_number_rows(sample[first], [sample[k] for k in others]):
        unclear = f"it is not clear whether {columns.describe(first)} labels the rows or is data; pass "
        left_out, kept = labels_option([*columns.labels, first]), labels_option(columns.labels)
        raise ValueError(advice(unclear, left_out, " to leave it out, or ", kept, " to keep it"))


def _note_guessed_labels(columns: Columns, outline: Outline, sample: dict[int, np.ndarray], notes: Notes) -> None:
    """Labels are routine at the left edge. Elsewhere they may be a variable."""
    for position, k in enumerate(columns.labels):
        verdict = columns.verdicts.get(k)
        what = verdict.what if verdict else "labels"
        found = f"left out {columns.describe(k)} as {what}, such as {outline.body[0].cell(k)[:40]!r}"
        if not verdict:
            has_numbers = any(_QUANTITY.fullmatch(row.cell(k)) for row in outline.body)
            if k > 0 and (has_numbers or not LabelPattern.find(outline.body, [k])):
                notes.add(Concern.MATTERS, f"{found}; to confirm that, pass ", labels_option(columns.labels))
            else:
                notes.add(Concern.ROUTINE, found)
        elif what == calendars.NAMED and columns.name(k) and not calendars.is_mostly_sorted(sample[k]):
            confirmed = labels_option(columns.labels)
            notes.doubt(f"{found}, for its name alone", "it is data", columns.option_to_keep(k), confirmed)
        else:
            concern = Concern.ROUTINE if position == k and what != calendars.EVEN_AXIS else Concern.MATTERS
            notes.add(concern, f"{found}; if it is data, pass ", columns.option_to_keep(k))


def _find_percentages(columns: Columns, outline: Outline, notes: Notes) -> None:
    marked = Counter(k for row in outline.body for k, cell in enumerate(row.cells) if "%" in cell)
    for k in sorted(marked):
        numbers = sum(row.kinds[k : k + 1] == NUMBER for row in outline.body)
        if k < len(columns.used) and columns.used[k] and 2 * marked[k] > numbers:
            columns.percent.append(k)
    if columns.percent:
        which = ", ".join(map(columns.describe, columns.percent[:3]))
        more = " and more" if len(columns.percent) > 3 else ""
        notes.add(Concern.MATTERS, f"read percentages as hundredths in {which}{more}")


def _empty_on_the_left(columns: Columns) -> list[int]:
    """The columns before a table that does not start in a sheet's first column."""
    return list(itertools.takewhile(lambda k: k in columns.empty and not columns.name(k), itertools.count()))


@np.errstate(all="ignore")
def choose(columns: Columns, outline: Outline, decimal: str, options: TableOptions, notes: Notes) -> None:
    """Fill in `columns`."""
    weights = [] if options.weights is None else _find(columns, [options.weights], "weights", notes)
    if len(weights) > 1:
        problem = f"{len(weights)} columns are named {options.weights!r}"
        raise ValueError(f"{problem}; give that of the weights by its number")
    columns.labels = [k for k in columns.labels if k not in weights]
    columns.empty = {k for k in range(outline.width) if not any(row.cell(k) for row in outline.body)}
    sample = _first_values(outline, weights, decimal)
    _guess_labels(columns, outline, sample)

    if options.columns is not None:
        columns.order = [k for k in _find(columns, options.columns, "columns", notes) if k not in weights] + weights
        columns.used[:] = False
        columns.used[columns.order] = True
        labels = {0, *columns.labels} if outline.has_index else columns.labels
        columns.labels = sorted(k for k in labels if not columns.used[k])
    else:
        empty = _empty_on_the_left(columns)
        if options.labels is None:
            _refuse_unclear_first_column(columns, sample)
            columns.labels = columns.guessed_labels
            _note_guessed_labels(columns, outline, sample, notes)
        else:
            columns.labels = sorted(set(_find(columns, options.labels, "labels", notes)) - {*empty, *weights})
            for k in columns.labels:
                notes.add(Concern.ROUTINE, f"left out {columns.describe(k)} as labels")
        for k in empty:
            notes.add(Concern.ROUTINE, f"left out column {k + 1}, which is empty")
        columns.used[columns.labels + empty] = False
        if weights:
            columns.order = [k for k in np.flatnonzero(columns.used).tolist() if k not in weights] + weights

    if np.count_nonzero(columns.used) <= len(weights):
        raise ValueError(advice("that leaves no column of numbers; choose them with ", keyword("columns")))
    columns.pattern = LabelPattern.find(outline.body, columns.labels)
    _find_percentages(columns, outline, notes)
