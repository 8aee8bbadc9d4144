"""Tell by their values which columns, rows and cells of a table are not data.

Each verdict is certain or a doubt. What is certain is left out, and what is in doubt stays, with a warning.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocktensor._files.tables.header import COMPACT_DATE, LABEL_NAME

ENOUGH_ROWS = 8
"""Fewer may fall into a pattern by chance."""
_CALENDAR_DAYS = ((1, 6), (7, 7), (26, 35), (88, 94), (362, 368))  # between trading days, weeks, months and so on
_YEARS = (1700, 2100)
_CYCLES = (4, 12, 23, 24, 28, 29, 30, 31, 52, 53, 365, 366)  # the last quarter, month, hour, day or week
_SPREADSHEET_DAYS = (18_264, 54_789)  # 1950 to 2050
_UNIX_SECONDS = (3e8, 2.5e9)  # 1979 to 2049


class Verdict(NamedTuple):
    what: str
    certain: bool


def _within(x: np.ndarray, low: float, high: float) -> bool:
    return bool(low <= x.min() and x.max() <= high)


def _is_whole(x: np.ndarray) -> bool:
    return bool((x == np.round(x)).all())


def _rises(x: np.ndarray) -> np.ndarray:
    """The steps, counted in the direction that most of them take."""
    steps = np.diff(x)
    return steps if np.sign(steps).sum() >= 0 else -steps


def _is_serial_date(x: np.ndarray) -> bool:
    steps = _rises(x)
    calendar = any(_within(steps, *days) for days in _CALENDAR_DAYS) and not 1 < np.median(steps) < 7
    return calendar and _within(x, *_SPREADSHEET_DAYS)


def _calendar(columns: Mapping[int, np.ndarray], year: int) -> dict[int, Verdict]:
    """A column of years, and those near it that order each year's rows and then start again: months, days, hours."""
    steps = _rises(x := columns[year])
    orderly = np.isin(steps, (0, 1)) | (x[1:] == x[0])  # a panel goes back to its first year
    if not (_is_whole(x) and _within(x, *_YEARS) and orderly.mean() >= 0.8):
        return {}
    parts, tied = [], steps == 0
    near = sorted(columns, key=lambda k: abs(k - year))[1:8]
    for k in near * 2:  # twice, since days may stand before their months
        part, own = columns[k], _rises(columns[k])
        if own[tied].any():
            orders = (own[tied] >= 0).mean() >= 0.95 and (own.min() < 0 or not steps.any())
        else:  # as the month in a month's data
            orders = tied.any() and abs(k - year) <= 2 and _within(part, 1, 31)
        if orders and k not in parts and _is_whole(part) and _within(part, 0, 366):
            parts.append(k)
            tied &= own == 0
    while parts and tied.any() and len(set(columns[parts[-1]])) <= 2:  # a dummy
        parts.pop()
    # Rows sorted by year and then by a rating look much the same.
    sure = not (parts and tied.any()) or columns[parts[-1]].max() in _CYCLES
    found = dict.fromkeys(parts, Verdict("a calendar", sure))
    return found | {year: Verdict("a calendar", sure or bool(steps.any()))} if parts or steps.any() else {}


def _axis(x: np.ndarray) -> Verdict | None:
    """For a column that counts or measures out the rows."""
    steps, whole = _rises(x), _is_whole(x)
    usual = np.median(steps)
    if whole and _is_serial_date(x):
        return Verdict("a spreadsheet's dates", True)
    seconds = x / 1000.0 ** sum(x[0] >= _UNIX_SECONDS[0] * 1000.0**power for power in (1, 2, 3))  # from ms, us or ns
    if steps.any() and steps.min() >= 0 and _within(seconds, *_UNIX_SECONDS):
        regular = not np.ptp(steps) or not (np.diff(seconds) % 3600).any()
        if regular or np.ptp(seconds) < 1e-4 * len(x) * seconds[0]:  # at most two days apart: amounts grow faster
            return Verdict("Unix times", regular)
    if usual <= 0:
        return None
    if (steps == 1).all() and x.min() in (0, 1):
        return Verdict("a count of the rows", True)
    from_zero = abs(x[0]) <= 1.5 * usual
    if np.ptp(steps) <= 0.01 * usual:
        return Verdict("an evenly spaced axis", from_zero)
    jitters = (from_zero or _within(x, *_YEARS)) and _within(steps, 0.7 * usual, 1.3 * usual)
    skips = (whole or steps.min() >= 0) and len(set(x)) > 6 and np.mean(abs(steps / usual - 1) <= 1e-3) >= 0.75
    return Verdict("an axis or a counter", False) if jitters or skips else None


def _is_named_label(x: np.ndarray, name: str, first: bool) -> bool:
    timed = first and name != "index" and (_rises(x) > 0).all()
    named = LABEL_NAME.fullmatch(name) and (name or first)
    return bool((named and (timed or _is_whole(x) or name.startswith("dat"))) or (timed and name == "time"))


def axes(columns: Mapping[int, np.ndarray], names: Sequence[str] | None, width: int) -> dict[int, Verdict]:
    """Calendars, counters and axes among these columns of numbers. Without `names` they may well be a matrix."""
    rows = max(map(len, columns.values()), default=0)
    enough, tall = rows >= ENOUGH_ROWS, rows > 2 * width
    found = {k: verdict for k, x in columns.items() if enough and (names or tall) and (verdict := _axis(x))}
    rest = [x for k, x in columns.items() if k not in found]
    noisy = any(_rises(x).min(initial=0) < 0 for x in rest)  # unlike a grid, or the powers of a column
    for k, (what, certain) in list(found.items()):
        found[k] = Verdict(what, bool(certain and names and ("axis" not in what or (k == 0 and tall and noisy))))
        if not rest or ("axis" in what and k and not noisy):
            del found[k]
    for k, x in columns.items():
        if enough and (parts := _calendar(columns, k)) and (names or len(parts) > 1):
            found |= parts
        if (enough or (k == 0 and rows > 2)) and np.ptp(x) and all(COMPACT_DATE.fullmatch(f"{v:.15g}") for v in x):
            found[k] = Verdict("dates", True)
        if names and _is_named_label(x, names[k].lower(), k == 0) and not (k in found and found[k].certain):
            found[k] = Verdict("labels", True)
    return found if width > 1 else {}


def may_number_rows(x: np.ndarray, *others: np.ndarray) -> bool:
    """Whether a first column that is not certainly a label is still too like one to be read as data."""
    if len(x) < 3 or not others or not _is_whole(x) or any(map(_is_whole, others)):
        return False
    years = _within(x, 1900, 2100) and _within(_rises(x), 0, 10) and len(set(_rises(x))) < 3
    return years or bool((np.diff(x) == 1).all()) or (len(x) >= ENOUGH_ROWS and _is_serial_date(x))


def stands_apart(columns: Sequence[np.ndarray]) -> bool:
    """Whether the first row is in order, and far from the others in every column, as wavelengths are from spectra."""
    rows = np.transpose(columns)
    if len(columns) < 2 or len(rows) < ENOUGH_ROWS or _rises(rows[0]).min() <= 0:
        return False
    spread = np.ptp(rows[1:])
    return bool(spread and (abs(rows[0] - rows[1:].mean()) > 5 * spread).all())
