"""General checks on what was finally read, whichever options were given. They only warn, and change nothing."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from blocktensor._advice import advice, keyword, option
from blocktensor._files.tables import gaps
from blocktensor._files.tables.calendars import ENOUGH_ROWS
from blocktensor._files.tables.columns import Columns, labels_option
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.options import TableOptions
from blocktensor._files.tables.rows import RowReader

_FAR = 20
"""A value is far if it is this many times further from its column's median than the next one in.

With tails like x^-a that happens by chance in one column of 20^a. Returns have a near 3, which gives one in 8,000.
"""
_SAMPLE_ROWS = 2048
"""Enough to know where a column's values lie."""
_SAMPLE_ENTRIES = 1 << 16
_MOST_FAR_VALUES = 5
"""The most that are reported."""
_MOST_TABLES = 10
"""Labels that come round more often than this, with no blank row, are a cycle such as the hours of the day."""


# A column that is a calendar.


def check_calendars(columns: Columns, options: TableOptions, notes: Notes) -> None:
    """Warn of each column that was read though it looks like labels, unless the options plainly ask for it."""
    confirms_the_guess = options.labels is not None and columns.labels == columns.guessed_labels
    if options.labels == [] or confirms_the_guess:
        return
    for k, verdict in sorted(columns.verdicts.items()):
        if not columns.used[k]:
            continue
        if options.columns is not None:
            is_named = any(names[k] in options.columns for names in columns.header)
            if is_named or not verdict.certain:
                continue
            remedy = advice("take it out of ", keyword("columns"), ", which counts from 1, or give it there by name")
        else:
            remedy = advice("pass ", labels_option([*columns.labels, k]), " to leave it out")
            if options.labels is None:
                remedy = advice(remedy, ", or ", labels_option(columns.labels), " to keep it")
            elif columns.name(k):
                remedy = advice(remedy, ", or ", columns.option_to_keep(k), " to keep it")
        notes.add(Concern.DOUBT, f"{columns.describe(k)} looks like {verdict.what}, but was read as data; ", remedy)


# Labels that start again.


def _where_labels_repeat(labels: Sequence[str], breaks: Collection[int]) -> int | None:
    """The first row with an earlier row's label, if the next labels repeat too or it is one of `breaks`.

    Those are the rows that come after a blank line or a comment.
    """
    is_cycle = len(labels) > _MOST_TABLES * len(set(labels))
    first_seen: dict[str, int] = {}
    for k, label in enumerate(labels):
        earlier = first_seen.setdefault(label, k)
        are_categories = len(first_seen) < 0.9 * k  # dates and names hardly repeat within one table
        if earlier == k or label == labels[k - 1] or are_categories:
            continue
        run_repeats = len(set(labels[k : k + 3])) == 3 and labels[k : k + 3] == labels[earlier : earlier + 3]
        if k in breaks or (run_repeats and k >= ENOUGH_ROWS and not is_cycle):
            return k
    return None


def _where_labels_turn(labels: Sequence[str]) -> int | None:
    """The first row that is out of order, if the labels are whole numbers or dates with the year first."""
    direction, previous = 0, None
    for k, label in enumerate(labels):
        if not re.match(r"[0-9]{4}|[0-9]+$", label):
            return None
        key = [float(digits) for digits in re.findall("[0-9]+", label)]
        if previous is not None and key != previous:
            step = 1 if key > previous else -1
            if step == -direction:
                return k
            direction = step
        previous = key
    return None


def _second_table(reader: RowReader, count: int) -> tuple[int, str] | None:
    """Where one seems to start among the first `count` rows, with no header of its own, and why."""
    labels, breaks = reader.labels[:count], reader.lines_skipped_before()
    start = _where_labels_repeat(labels, breaks)
    if breaks and (turn := _where_labels_turn(labels[:start])) in breaks:
        start = turn
    if start is not None:
        return start, "the labels start again at"
    comments = set(reader.lines.comment_numbers)
    for k, skipped in breaks.items():
        blank = sum(number not in comments for number in skipped)
        if blank > 1 and len(labels) <= k < count:  # with no labels to go by, one blank row says too little
            return k, f"{blank} blank rows stand before"
    return None


def check_one_table(reader: RowReader, count: int, footer_rows: int, notes: Notes) -> None:
    """`count` rows were taken for data, and `footer_rows` more were not."""
    if reader.options.footer != 0 and (found := _second_table(reader, count)):
        start, reason = found
        first_only = option("footer", count + footer_rows - start)
        notes.add(
            Concern.DOUBT,
            f"{reason} {reader.name_of_row(start)}, so a second table may start there; pass ",
            advice(first_only, " to read only the first, or put a header above the second and choose with "),
            advice(keyword("table"), ". If they are one table, pass ", option("footer", 0)),
        )


# A value far outside its column.


def _beyond_a_jump(values: np.ndarray, median: float) -> list[float]:
    """Go outwards from the median, past half of the values. The few that lie beyond a long jump are far."""
    outer = values[np.argsort(abs(values - median))][(len(values) - 1) // 2 :]
    distances = abs(outer - median)
    if median == 0 and distances[0] == 0:  # in a sparse column, the few values that are not zero show no scale
        return []
    for jump in np.flatnonzero((distances[1:] > _FAR * distances[:-1]) & (distances[:-1] > 0)):
        beyond = outer[jump + 1 :]
        distinct = np.unique(beyond)
        is_second_cluster = len(distinct) > max(3, len(outer) // 10)
        zero_is_usual = np.count_nonzero(beyond == 0) > 1
        if not is_second_cluster and not zero_is_usual:
            return distinct.tolist()
    return []


def _far_values(column: np.ndarray, sample: np.ndarray, only_codes: bool) -> list[float]:
    """`sample` is some of the column, sorted."""
    found = [code for code, _ in gaps.codes_outside(column)]
    if only_codes:
        return found
    values = np.concatenate([sample, column[(column < sample[0]) | (column > sample[-1])]])
    negative = values[values < 0]
    if 1 < len(negative) <= len(values) / 2 and negative.min() == negative.max() <= -9:  # as -200 among amounts
        found.append(float(negative[0]))
    return found + _beyond_a_jump(values, sample[len(sample) // 2])


def _far_cells(values: np.ndarray, only_codes: bool) -> Iterator[tuple[int, float]]:
    """Columns and their far values. A quick test of many columns at a time leaves few to be looked at closely."""
    sample = values[:: 1 + len(values) // _SAMPLE_ROWS]
    step = _SAMPLE_ENTRIES // len(sample)
    for start in range(0, values.shape[1], step):
        part, some = values[:, start : start + step], np.sort(sample[:, start : start + step], axis=0)
        low, high, median = part.min(axis=0), part.max(axis=0), some[len(some) // 2]
        suspect = np.isin(low, gaps.CODES) | np.isin(high, gaps.CODES)
        if not only_codes:
            usual_distance = np.sort(abs(some - median), axis=0)[(len(some) - 1) // 2]
            suspect |= np.maximum(high - median, median - low) > _FAR * usual_distance
            suspect |= (low <= -9) & ((some >= 0) | (some == low)).all(axis=0)
        for k in np.flatnonzero(suspect).tolist():
            for value in _far_values(part[:, k], some[:, k], only_codes):
                yield start + k, value


@np.errstate(all="ignore")
def check_far_values(values: np.ndarray, kept: np.ndarray | None, reader: RowReader, notes: Notes) -> None:
    """`kept` marks the table's rows that are still in `values`, if some were dropped."""
    options, columns = reader.options, reader.columns
    if options.na_values == [] or values.dtype.kind != "f" or len(values) < 3:
        return
    # A bare table that is not tall may be a matrix, whose entries can differ by any factor.
    may_be_matrix = not (columns.header or columns.labels or len(values) > 2 * values.shape[1])
    first_columns: dict[float, int] = {}
    for column, value in _far_cells(values, only_codes=may_be_matrix or len(values) < ENOUGH_ROWS):
        first_columns.setdefault(value, column)
        if len(first_columns) == _MOST_FAR_VALUES:
            break
    for value, column in first_columns.items():
        row = int(np.argmax(values[:, column] == value))
        if kept is not None:
            row = int(np.flatnonzero(kept)[row])
        place = f"{reader.name_of_row(row)}, {columns.describe_used(column)}"
        found = f"{place} holds {value:.15g}, far from the column's other values"
        if row == 0 and not columns.header and options.header is None:
            notes.doubt(found, "that row names the columns", option("header", True), option("na_values", []))
        elif options.offers_missing:
            notes.doubt(found, "that marks a gap", options.options_to_drop(value), option("na_values", []))
        else:
            notes.add(Concern.DOUBT, f"{found}; correct it, or pass ", option("na_values", []), " if it is right")
