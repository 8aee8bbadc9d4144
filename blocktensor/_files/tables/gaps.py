"""Find the codes that mark gaps, and drop the rows with gaps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files.tables.calendars import ENOUGH_ROWS
from blocktensor._files.tables.notes import Concern, Notes, counted
from blocktensor._files.tables.rows import DROP_ADVICE, Body

_MOST_DOUBTS = 5
_NINES = [float("9" * whole + "." + "9" * places) for whole in range(1, 10) for places in range(5)]
_CODES = np.array([-nines for nines in _NINES] + [nines for nines in _NINES if nines >= 99])
_SAMPLE_ROWS, _SLAB_ENTRIES = 2048, 1 << 17


def is_classic(value: np.ndarray | float) -> np.ndarray:
    """As -99.99 and -999 are."""
    return np.isin(value, _CODES[_CODES < -99])


def find_codes(values: np.ndarray) -> Iterator[tuple[int, float, bool]]:
    """Columns whose least or greatest value seems to mark gaps, with that value and whether it certainly does."""
    step = _SLAB_ENTRIES // min(len(values), _SAMPLE_ROWS)
    for start in range(0, values.shape[1] if len(values) > 2 else 0, step):
        slab = values[:, start : start + step]
        sample, ends = slab[:: 1 + len(slab) // _SAMPLE_ROWS], (np.fmin.reduce(slab), np.fmax.reduce(slab))
        coded = np.isin(sample, _CODES) if np.isin(ends, _CODES).any() else False
        for end in ends:
            rest = np.where((sample == end) | coded, np.nan, sample)
            low, high, nines = np.fmin.reduce(rest), np.fmax.reduce(rest), np.isin(end, _CODES)
            far = np.maximum(low - end, end - high) / np.where(high > low, high - low, np.inf)  # in ranges of the rest
            classic = is_classic(end) & ((far > 0.05) | ~(low < 0))
            apart = ((far > 10) & (end != 0)) | ((far > 0) & (end <= -9) & (low >= 0))  # as -200 among amounts
            odd = (nines & (far > np.where(end < 0, 1, 3))) | (apart & (len(slab) >= ENOUGH_ROWS))
            for k in np.flatnonzero(classic | odd).tolist():
                repeats = np.count_nonzero(slab[:, k] == end[k])
                sure = classic[k] or (nines[k] and (end[k] == -99 or (end[k] > 999 and far[k] > 10)))
                if classic[k] or (repeats > 1 and (nines[k] or 2 * repeats <= len(slab))):
                    yield start + k, float(end[k]), bool(sure and repeats > 1)


_MOVED_ENTRIES = 1 << 16


def mark_codes(values: np.ndarray, body: Body, given: Sequence[float], look: bool, notes: Notes) -> None:
    """Turn missing-value codes into NaN: those `given`, and if `look` those that the values show."""
    codes = list(given)
    while True:
        for code in codes:
            if not (marked := values == code).any():
                continue
            if not body.drop:
                row, column = divmod(int(marked.argmax()), values.shape[1])
                kept = () if code in given else (", or ", option("na_values", []), " if it is data")
                where = f"row {body.number(row)}, {body.columns.describe_used(column)}"
                raise ValueError(advice(f"{where} holds {code:.15g}, a code for a missing value; ", DROP_ADVICE, *kept))
            values[marked] = np.nan
            notes.add(Concern.MATTERS, f"took {code:.15g} for a missing value in {counted(int(marked.sum()), 'cell')}")
        with np.errstate(all="ignore"):
            found = list(find_codes(values.real)) if look and values.dtype.kind == "f" else []
        codes = sorted({code for _, code, certain in found if certain or (body.drop and is_classic(code))})
        if not codes:
            break
    doubts = {code: column for column, code, _ in reversed(found)}
    for code, column in list(doubts.items())[:_MOST_DOUBTS]:
        far = f"{body.columns.describe_used(column)} holds {code:.15g}, far from its other values"
        dropping = advice(option("na_values", [code]), " and ", option("missing", "drop"))
        notes.doubt(far, "that marks a gap", dropping, option("na_values", []))


def drop_gaps(values: np.ndarray, body: Body, notes: Notes) -> np.ndarray:
    """The whole rows, moved to the front."""
    gaps = np.isnan(values)
    if not (lacking := gaps.any(axis=1)).any():
        return values
    counts = gaps.sum(axis=0)
    most = f"{body.columns.describe_used(counts.argmax())} has {counted(counts.max(), 'gap')}"
    if lacking.all():
        raise ValueError(advice(f"every row has a gap, and {most}; choose others with ", option("columns")))
    notes.add(Concern.MATTERS, f"left out {lacking.sum():,} of {len(values):,} rows for their gaps; {most}")
    done, step = 0, 1 + _MOVED_ENTRIES // values.shape[1]
    for start in range(0, len(values), step):
        whole = values[start : start + step][~lacking[start : start + step]]
        values[done : done + len(whole)], done = whole, done + len(whole)
    return values[:done]
