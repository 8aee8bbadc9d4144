"""Find the columns of numbers that only label the rows: calendars, counters and axes.

They are told by their values in the first rows. One that is certain is left out, and one in doubt gets a warning.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocktensor._files.tables.header import COMPACT_DATE, LABEL_NAME

ENOUGH_ROWS = 8
"""Fewer may fall into a pattern by chance."""
EVEN_AXIS = "an evenly spaced axis"
ROUGH_AXIS = "an axis or a counter"
NAMED = "labels"
"""For a column that only its name gives away."""

_YEARS = (1700, 2100)
_SPREADSHEET_DAYS = (18_264, 54_789)  # 1950 to 2050
_UNIX_SECONDS = (3e8, 2.5e9)  # 1979 to 2049
_DAYS_BETWEEN_ROWS = ((1, 6), (7, 7), (26, 35), (88, 94), (362, 368))  # trading days, weeks, months, quarters, years
_LAST_OF_A_CYCLE = (4, 12, 23, 24, 28, 29, 30, 31, 52, 53, 365, 366)  # the last quarter, month, hour, day or week


class DateVerdict(NamedTuple):
    """What a column or row seems to hold, in words for a message."""

    what: str
    certain: bool


def _within(x: np.ndarray, low: float, high: float) -> bool:
    return bool(low <= x.min() and x.max() <= high)


def _is_whole(x: np.ndarray) -> bool:
    return bool((x == np.round(x)).all())


def _steps(x: np.ndarray) -> np.ndarray:
    """The differences between rows, with their signs turned if the table runs backwards."""
    steps = np.diff(x)
    return steps if np.sign(steps).sum() >= 0 else -steps


def is_mostly_sorted(x: np.ndarray) -> bool:
    return len(x) < 2 or bool(np.mean(_steps(x) >= 0) >= 0.8)


def _is_spreadsheet_date(x: np.ndarray) -> bool:
    steps = _steps(x)
    regular = any(_within(steps, *days) for days in _DAYS_BETWEEN_ROWS)
    skips_most_days = 1 < np.median(steps) < 7
    return regular and not skips_most_days and _within(x, *_SPREADSHEET_DAYS)


def _unix_times(x: np.ndarray) -> DateVerdict | None:
    seconds = x
    for _ in "ms", "us", "ns":
        if seconds[0] >= 1000 * _UNIX_SECONDS[0]:
            seconds = seconds / 1000
    steps = _steps(x)
    if not (steps.any() and steps.min() >= 0 and _within(seconds, *_UNIX_SECONDS)):
        return None
    regular = not np.ptp(steps) or not (np.diff(seconds) % 3600).any()
    slow = np.ptp(seconds) / len(x) < 1e-4 * seconds[0]  # rows under two days apart; amounts of money grow faster
    return DateVerdict("Unix times", regular) if regular or slow else None


def _axis(x: np.ndarray) -> DateVerdict | None:
    """For a column that counts the rows, or gives each its time or place."""
    if _is_whole(x) and _is_spreadsheet_date(x):
        return DateVerdict("a spreadsheet's dates", True)
    if times := _unix_times(x):
        return times
    steps = _steps(x)
    usual = np.median(steps)
    if usual <= 0:
        return None
    if (steps == 1).all() and x.min() in (0, 1):
        return DateVerdict("a count of the rows", True)
    from_zero = abs(x[0]) <= 1.5 * usual
    if np.ptp(steps) <= 0.01 * usual:
        return DateVerdict(EVEN_AXIS, from_zero)
    nearly_even = (from_zero or _within(x, *_YEARS)) and _within(steps, 0.7 * usual, 1.3 * usual)
    mostly_even = np.mean(abs(steps / usual - 1) <= 1e-3) >= 0.75
    even_with_holes = mostly_even and len(set(x)) > 6 and (_is_whole(x) or steps.min() >= 0)
    return DateVerdict(ROUGH_AXIS, False) if nearly_even or even_with_holes else None


def _axes(columns: Mapping[int, np.ndarray], has_names: bool, is_tall: bool) -> dict[int, DateVerdict]:
    """A matrix may have such columns by design, so they count only beside columns that look like samples."""
    found = {k: verdict for k, x in columns.items() if (verdict := _axis(x))}
    others = [x for k, x in columns.items() if k not in found]
    if not others or not (has_names or is_tall):
        return {}
    others_go_up_and_down = any(_steps(x).min() < 0 for x in others)  # unlike a grid, or the powers of a column
    verdicts = {}
    for k, (what, certain) in found.items():
        if what not in (EVEN_AXIS, ROUGH_AXIS):
            verdicts[k] = DateVerdict(what, certain and has_names)
        elif others_go_up_and_down:
            verdicts[k] = DateVerdict(what, certain and has_names and is_tall and k == 0)
        elif k == 0:
            verdicts[k] = DateVerdict(what, False)
    return verdicts


def _calendar(columns: Mapping[int, np.ndarray], year: int) -> dict[int, DateVerdict]:
    """If column `year` holds years: that, and the columns near it that hold months, days or hours."""
    years, year_steps = columns[year], _steps(columns[year])
    in_order = np.isin(year_steps, (0, 1)) | (years[1:] == years[0])  # a panel goes back to its first year
    if not (_is_whole(years) and _within(years, *_YEARS) and in_order.mean() >= 0.8):
        return {}
    # Each part of a calendar rises between rows that are tied in the larger parts, and then starts again.
    parts: list[int] = []
    tied = year_steps == 0
    near = sorted(columns, key=lambda k: abs(k - year))[1:8]
    for k in near * 2:  # twice, since days may stand before their months
        part, steps = columns[k], _steps(columns[k])
        if steps[tied].any():
            is_part = (steps[tied] >= 0).mean() >= 0.95 and (steps.min() < 0 or not year_steps.any())
        else:  # constant, as the month is in one month's data
            is_part = tied.any() and abs(k - year) <= 2 and _within(part, 1, 31)
        if is_part and k not in parts and _is_whole(part) and _within(part, 0, 366):
            parts.append(k)
            tied &= steps == 0
    while parts and tied.any() and len(set(columns[parts[-1]])) <= 2:  # a variable of 0 and 1, sorted
        parts.pop()
    if not parts and not year_steps.any():
        return {}
    # Rows sorted by year and then by a rating look much the same, but some stay tied.
    certain = not (parts and tied.any()) or columns[parts[-1]].max() in _LAST_OF_A_CYCLE
    verdicts = dict.fromkeys(parts, DateVerdict("a calendar", certain))
    verdicts[year] = DateVerdict("a calendar", certain or bool(year_steps.any()))
    return verdicts


def _is_named_as_labels(x: np.ndarray, name: str, is_first: bool) -> bool:
    is_time_axis = is_first and name != "index" and bool((_steps(x) > 0).all())  # a stock index may rise too
    if name == "time":
        return is_time_axis
    if not LABEL_NAME.fullmatch(name) or not (name or is_first):
        return False
    return is_time_axis or _is_whole(x) or name.startswith("dat")


def find_labels(columns: Mapping[int, np.ndarray], names: Sequence[str] | None, width: int) -> dict[int, DateVerdict]:
    """Those of these columns that seem not to be variables."""
    if width < 2:
        return {}
    rows = max(map(len, columns.values()), default=0)
    enough = rows >= ENOUGH_ROWS
    found = _axes(columns, bool(names), is_tall=rows > 2 * width) if enough else {}
    for k, x in columns.items():
        if enough and (parts := _calendar(columns, k)) and (names or len(parts) > 1):
            found |= parts
        if (enough or (k == 0 and rows > 2)) and np.ptp(x) and all(COMPACT_DATE.fullmatch(f"{v:.15g}") for v in x):
            found[k] = DateVerdict("dates", True)
        if names and _is_named_as_labels(x, names[k].lower(), k == 0) and not (k in found and found[k].certain):
            found[k] = DateVerdict(NAMED, True)
    return found


def may_number_rows(x: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    """Whether a first column that is not certainly labels is still too like them to be read as data."""
    if len(x) < 3 or not others or not _is_whole(x) or any(map(_is_whole, others)):
        return False
    steps = _steps(x)
    years = _within(x, 1900, 2100) and _within(steps, 0, 10) and len(set(steps)) < 3
    counter = bool((np.diff(x) == 1).all())
    return years or counter or (len(x) >= ENOUGH_ROWS and _is_spreadsheet_date(x))
