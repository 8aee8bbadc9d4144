"""Turn codes for missing values, such as -99.99, into gaps, and drop the rows with gaps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from blocksched.units import counted
from blocktensor._advice import advice, keyword, option
from blocktensor._files.tables.notes import Concern, Notes
from blocktensor._files.tables.rows import RowReader

_NINES = [float("9" * whole + "." + "9" * places) for whole in range(1, 10) for places in range(5)]
CODES = np.array([-nines for nines in _NINES] + [nines for nines in _NINES if nines >= 99])
"""The usual codes. They count as such only where they lie outside the rest of their column."""
_MOVED_ENTRIES = 1 << 16


def codes_outside(column: np.ndarray) -> Iterator[tuple[float, float]]:
    """The usual codes that lie well outside a column's other values, and how far, in units of those values' range."""
    is_code = np.isin(column, CODES)
    low = np.fmin.reduce(column, where=~is_code, initial=np.inf)
    high = np.fmax.reduce(column, where=~is_code, initial=-np.inf)
    for code in np.unique(column[is_code]).tolist():
        distance = max(low - code, code - high) / (high - low) if high > low else 0
        if code < -99:  # -99.99 and -999 are seldom anything else
            is_outside = distance > 0.05 or low >= 0
        elif code < 0:  # -9 and -99 may be losses
            is_outside = distance > 1
        else:  # 99 may be a price, and amounts have a long tail upwards
            is_outside = distance > 3
        if is_outside:
            yield code, distance


@np.errstate(all="ignore")
def _certain_codes(values: np.ndarray, drops_gaps: bool) -> list[float]:
    """The codes that cannot be data. Those in doubt are left to the check for far values."""
    if values.dtype.kind != "f" or len(values) < 3:
        return []
    found = set()
    for k in np.flatnonzero(np.isin(np.fmin.reduce(values), CODES) | np.isin(np.fmax.reduce(values), CODES)):
        for code, distance in codes_outside(values[:, k]):
            repeats = np.count_nonzero(values[:, k] == code) > 1
            is_plain_code = code <= -99 or (code > 999 and distance > 10)
            if (repeats and is_plain_code) or (drops_gaps and code < -99):
                found.add(code)
    return sorted(found)


def _mark_code(values: np.ndarray, code: float, is_given: bool, reader: RowReader, notes: Notes) -> None:
    marked = values == code
    if not marked.any():
        return
    if_data = "" if is_given else advice("; pass ", option("na_values", []), " if it is data")
    if not reader.options.drops_gaps:
        row, column = divmod(int(marked.argmax()), values.shape[1])
        place = f"{reader.name_of_row(row)}, {reader.columns.describe_used(column)}"
        problem = f"{place} holds {code:.15g}, a code for a missing value; "
        raise ValueError(advice(problem, reader.options.remedy_for_gap(), if_data))
    values[marked] = np.nan
    cells = counted(int(marked.sum()), "cell")
    notes.add(Concern.MATTERS, f"took {code:.15g} for a missing value in {cells}", if_data)


def mark_codes(values: np.ndarray, reader: RowReader, notes: Notes) -> None:
    """Turn codes into NaN if gaps are dropped, and refuse them if not."""
    options = reader.options
    for code in options.gap_codes(reader.dialect.decimal):
        _mark_code(values, code, True, reader, notes)
    # Once the outermost code is gone, another may be a column's least or greatest value.
    while options.na_values != [] and (codes := _certain_codes(values, options.drops_gaps)):
        for code in codes:
            _mark_code(values, code, False, reader, notes)


def drop_gaps(values: np.ndarray, reader: RowReader, notes: Notes) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows with no gap, moved to the front in place. If any were dropped, also a mask of those that were kept."""
    if not reader.options.drops_gaps:
        return values, None
    gaps = np.isnan(values)
    kept = ~gaps.any(axis=1)
    if kept.all():
        return values, None
    counts = gaps.sum(axis=0)
    worst = f"{reader.columns.describe_used(counts.argmax())} has {counted(counts.max(), 'gap')}"
    if not kept.any():
        raise ValueError(advice(f"every row has a gap, and {worst}; choose others with ", keyword("columns")))
    notes.add(Concern.MATTERS, f"left out {np.count_nonzero(~kept):,} of {len(values):,} rows for their gaps; {worst}")
    done, step = 0, 1 + _MOVED_ENTRIES // values.shape[1]
    for start in range(0, len(values), step):
        rows = values[start : start + step][kept[start : start + step]]
        values[done : done + len(rows)] = rows
        done += len(rows)
    return values[:done], kept
