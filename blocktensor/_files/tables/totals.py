"""Find the last rows of a table that are not samples: totals, means, and rows with an odd label."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from blocksched.units import counted
from blocktensor._advice import advice, option
from blocktensor._files.tables.calendars import ENOUGH_ROWS, DateVerdict
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.rows import RowReader

_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.I)
"""Programs rely on these being refused. The list does not grow: other rows are judged by their values."""
_SUMMED_COLUMNS = 64
"""A row that holds the sums of this many columns does not do so by chance."""
_SPREAD_ROWS = 200
"""Enough to estimate a column's spread."""
# The chance that a row of data equals the sum or the mean: below the first it is suspect, and below the second no data.
_UNLIKELY, _IMPOSSIBLE = 1e-3, 1e-6

Footer = tuple[int, DateVerdict]
"""The position of its first row, and what that row seems to hold."""


def _last_place(cells: Sequence[str]) -> float:
    """The unit that these cells are rounded to: 0.01 for 1.25, and 1e-6 for 7.5e-05."""
    places = 0
    for cell in cells:
        if found := re.search(r"[0-9]*(?:[.,]([0-9]*))?(?:[ed]([-+]?[0-9]{1,4}))? ?(%?)$", cell, re.I):
            places = max(places, len(found[1] or "") - int(found[2] or 0) + (2 if found[3] else 0))
    return 10.0 ** -min(300, places)


def _sum_or_mean(row: np.ndarray, total: np.ndarray, count: int, above: np.ndarray, unit: float) -> DateVerdict | None:
    """Whether `row` is the `total` or the mean of `count` rows, all rounded to `unit`. `above` are the last of them."""
    sum_error = mean_error = 0.51 * unit
    if unit < 1:  # the rows above were rounded too, perhaps after they were summed
        sum_error += unit * np.sqrt(count) / 2
        mean_error += unit / 2
    mean = total / count
    for what, expected, error in ("sum", total, sum_error + 1e-12 * abs(total)), ("mean", mean, mean_error):
        if not (abs(row - expected) <= error).all():
            continue
        spread = np.maximum(np.nanstd(above, axis=0) + abs(expected - mean), 1e-300)
        chance = np.prod(np.minimum(1, 2 * error / spread))
        if chance < _UNLIKELY:
            return DateVerdict(f"the {what} of the rows above", what == "sum" or chance < _IMPOSSIBLE)
    return None


def _by_values(values: np.ndarray, reader: RowReader, tail: Mapping[int, list[str]]) -> Footer | None:
    """From the first row that holds the sum or the mean of those above. With no labels, it may be a matrix's own."""
    part, has_labels = values[:, :_SUMMED_COLUMNS].real, bool(reader.columns.labels)
    first = max(min(tail), 3 if has_labels else ENOUGH_ROWS)
    total = np.sum(part[:first], axis=0, where=~np.isnan(part[:first]))
    for k in range(first, len(values)):
        unit = _last_place(list(itertools.compress(tail[k][:_SUMMED_COLUMNS], reader.columns.used)))
        with warnings.catch_warnings(action="ignore"):  # of columns that hold only gaps, or overflow
            verdict = _sum_or_mean(part[k], total, k, part[max(0, k - _SPREAD_ROWS) : k], unit)
            total += np.nan_to_num(part[k])
        if verdict:
            few_follow = len(values) - k <= max(1, k // 2)
            return k, DateVerdict(verdict.what, verdict.certain and has_labels and few_follow)
    return None


def _by_labels(values: np.ndarray, reader: RowReader, labels: Mapping[int, str]) -> Footer | None:
    """The last rows, if their labels are unlike all others."""
    pattern, start = reader.columns.pattern, len(values)
    sentences = {k for k, label in labels.items() if " " in label and not pattern and np.isnan(values[k]).all()}
    while start > 1 and (start - 1 in reader.odd_labels or start - 1 in sentences):
        start -= 1
    if start - 1 not in labels or start == len(values) or len(reader.odd_labels) > len(values) - start:
        return None
    follows_names = pattern and pattern.start in ("a0", "a 0")  # such as s1 and s2, beside which "control" is no total
    may_be_sample = any(map(str.isdigit, labels[start])) or (follows_names and labels[start])
    return start, DateVerdict("a label unlike those above", not may_be_sample or bool(np.isnan(values[start:]).all()))


def _find_footer(values: np.ndarray, reader: RowReader, notes: Notes) -> int:
    """The position of the first row at the end that is not data."""
    count = len(values)
    tail = {k: reader.dialect.cells(line) for k, line in enumerate(reader.tail, count - len(reader.tail))}
    labels = {k: " ".join(cells[j] for j in reader.columns.labels if j < len(cells)) for k, cells in tail.items()}
    found = [footer for footer in (_by_labels(values, reader, labels), _by_values(values, reader, tail)) if footer]
    both_agree = len(found) == 2 and found[0][0] == found[1][0]
    stop = min((k for k, verdict in found if verdict.certain or both_agree), default=count)

    def choice(k: int) -> str:
        left_out, kept = option("footer", count - k), option("footer", count - stop)
        return advice("; pass ", left_out, " to leave it out, or ", kept, " to keep it")

    if stop == count and (word := next(filter(_TOTAL.fullmatch, tail[count - 1]), None)):
        problem = f"{reader.name_of_row(count - 1)} is labelled {word!r}, so it seems not to be data"
        raise ValueError(advice(problem, choice(count - 1)))
    for k, verdict in dict(found).items():
        row = reader.name_of_row(k) + (f" ({labels[k][:40]!r})" if labels[k] else "")
        if k < stop:
            notes.add(Concern.DOUBT, f"{row} holds {verdict.what}, but was read as data", choice(k))
        elif k == stop:
            left_out = f"left out {row}, which holds {verdict.what}"
            if k < count - 1:
                left_out += f", and {counted(count - k - 1, 'row')} after it"
            if np.isnan(values[k:]).all():
                notes.add(Concern.ROUTINE, left_out)
            else:
                all_have_gaps = np.isnan(values[k:]).any(axis=1).all()
                concern = Concern.MATTERS if all_have_gaps else Concern.FULL_ROW
                notes.add(concern, f"{left_out}; if that is data, pass ", option("footer", 0))
    return stop


def _check_subtotals(reader: RowReader, count: int, stop: int, notes: Notes) -> None:
    """Among dates or numbers, a label with no digit marks a subtotal, a heading or a slip."""
    pattern = reader.columns.pattern
    if not pattern or pattern.start != "0":
        return
    while stop - 1 in reader.odd_labels and stop > count - len(reader.tail):  # the last rows are settled already
        stop -= 1
    for k, label in reader.odd_labels.items():
        if k < stop and not any(map(str.isdigit, label)):
            found = (
                f"{reader.name_of_row(k)} has {label!r} where others have a {'date' if pattern.is_date else 'number'}"
            )
            if label and pattern.is_date:
                raise ValueError(f"{found}; remove it, or start it with #")
            if 4 * len(reader.odd_labels) < stop:
                notes.add(Concern.DOUBT, f"{found}, but was read as data; start it with # to skip it")
            return


def without_footer(values: np.ndarray, reader: RowReader, notes: Notes) -> np.ndarray:
    """The rows that are data. A bad row among them is an error."""
    count, footer = len(values), reader.options.footer
    stop = _find_footer(values, reader, notes) if footer is None and count else count - (footer or 0)
    if stop < 1:
        raise ValueError(advice(f"the table has {counted(count, 'row')}; check it, or lower ", option("footer")))
    if reader.bad_row and reader.bad_row.position < stop:
        raise ValueError(reader.bad_row.message)
    _check_subtotals(reader, count, stop, notes)
    if reader.empty_rows:
        rows, first = counted(len(reader.empty_rows), "row"), reader.lines.name_of_row(reader.empty_rows[0])
        notes.add(Concern.ROUTINE, f"skipped {rows} with only empty cells, from {first}")
    return values[:stop]
