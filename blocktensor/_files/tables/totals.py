"""Take from a table's numbers the rows that are not samples: totals at the end, and rows with gaps."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files.tables import calendars, gaps
from blocktensor._files.tables.calendars import Verdict
from blocktensor._files.tables.notes import Concern, Notes, counted
from blocktensor._files.tables.options import TableOptions
from blocktensor._files.tables.rows import Body

_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.I)
"""Programs rely on these being refused. The list does not grow: other rows are judged by their values."""
_SUMMED_COLUMNS, _SPREAD_ROWS = 64, 200


def summary(above: np.ndarray, total: np.ndarray, count: int, row: np.ndarray, unit: float) -> Verdict | None:
    """Whether `row` is the `total` or the mean of `count` rows, all rounded to `unit`. `above` are the last of them."""
    rounding = unit * (0.51 + (unit < 1) * np.sqrt(count) / 2) + 1e-12 * abs(total)
    for what, expected, error in ("sum", total, rounding), ("mean", total / count, unit * (0.51 + (unit < 1) / 2)):
        if (abs(row - expected) <= error).all():
            spread = np.nanstd(above, axis=0) + abs(expected - total / count)
            chance = np.prod(np.minimum(1, 2 * error / np.maximum(spread, 1e-300)))  # that a row of data does this
            if chance < 1e-3 or (what == "sum" and count >= calendars.ENOUGH_ROWS and (above > 0).all()):
                return Verdict(f"the {what} of the rows above", what == "sum" or chance < 1e-6)
    return None


def _unit(cells: Sequence[str]) -> float:
    """Of the last decimal place."""
    places = (len(found[1]) + 2 * ("%" in cell) for cell in cells if (found := re.search(r"[.,]([0-9]+)", cell)))
    return 10.0 ** -min(300, max(places, default=0))


def _by_labels(values: np.ndarray, body: Body, labels: Mapping[int, str]) -> tuple[int, Verdict] | None:
    """The first of the last rows, if their labels are unlike all others."""
    pattern, start = body.columns.pattern, len(values)
    empty = {k for k, label in labels.items() if " " in label and not pattern and np.isnan(values[k]).all()}
    while start > 1 and (start - 1 in body.odd or start - 1 in empty):
        start -= 1
    if start - 1 not in labels or start == len(values) or len(body.odd) > len(values) - start:
        return None
    # After s1 and s2, or with a digit of its own, a label may well be a sample's.
    named = any(map(str.isdigit, labels[start])) or (pattern and pattern.start in ("a0", "a 0") and labels[start])
    return start, Verdict("a label unlike those above", not named or bool(np.isnan(values[start:]).all()))


def _by_sums(values: np.ndarray, body: Body, rows: Mapping[int, list[str]]) -> tuple[int, Verdict] | None:
    """The first of the last rows that holds the sum or the mean of those above. A small matrix may, by design."""
    part, labelled = values[:, :_SUMMED_COLUMNS].real, bool(body.columns.labels)
    first = max(min(rows), 3 if labelled else calendars.ENOUGH_ROWS)
    total = np.sum(part[:first], axis=0, where=~np.isnan(part[:first]))
    for k in range(first, len(values)):
        unit = _unit(list(itertools.compress(rows[k][:_SUMMED_COLUMNS], body.columns.used)))
        with warnings.catch_warnings(action="ignore"):  # of columns that hold only gaps, or overflow
            verdict = summary(part[max(0, k - _SPREAD_ROWS) : k], total, k, part[k], unit)
            total += np.nan_to_num(part[k])
        if verdict:
            few_follow = len(values) - k <= max(1, k // 2)
            return k, verdict._replace(certain=verdict.certain and labelled and few_follow)
    return None


def _count_footer(values: np.ndarray, body: Body, notes: Notes) -> int:
    """How many rows at the end are not data."""
    count, lines = len(values), enumerate(body.tail, len(values) - len(body.tail))
    rows = {k: body.dialect.cells(line) for k, line in lines}
    labels = {k: " ".join(cells[j] for j in body.columns.labels if j < len(cells)) for k, cells in rows.items()}
    found = [own for own in (_by_labels(values, body, labels), _by_sums(values, body, rows)) if own]
    agreed = len(found) == 2 and found[0][0] == found[1][0]
    stop = min((k for k, verdict in found if verdict.certain or agreed), default=count)

    def settle(k: int) -> str:
        out, kept = option("footer", count - k), option("footer", count - stop)
        return advice("; pass ", out, " to leave it out, or ", kept, " to keep it")

    if stop == count and (word := next(filter(_TOTAL.fullmatch, rows[count - 1]), None)):
        labelled = f"row {body.number(count - 1)} is labelled {word!r}, so it seems not to be data"
        raise ValueError(advice(labelled, settle(count - 1)))
    for k, verdict in dict(found).items():
        row = f"row {body.number(k)}" + f" ({labels[k][:40]!r})" * bool(labels[k])
        if k < stop:
            notes.add(Concern.DOUBT, f"{row} holds {verdict.what}, but was read as data", settle(k))
        elif k == stop:
            after = f", and {counted(count - k - 1, 'row')} after it" * (count - k > 1)
            concern = Concern.ROUTINE if np.isnan(values[k:]).all() else Concern.MATTERS
            notes.add(concern, f"left out {row}, which holds {verdict.what}{after}")
    return count - stop


def _check_labels(body: Body, stop: int, notes: Notes) -> None:
    """Among dates or numbers, a label with no digit marks a subtotal, a heading or a slip."""
    if not (pattern := body.columns.pattern) or pattern.start != "0":
        return
    for k, label in body.odd.items():
        if k < stop and not any(map(str.isdigit, label)):
            found = f"row {body.number(k)} has {label!r} where others have a {'date' if pattern.dated else 'number'}"
            if label and pattern.dated:
                raise ValueError(f"{found}; remove it, or start it with #")
            if 4 * len(body.odd) < stop:
                notes.add(Concern.DOUBT, f"{found}, but was read as data; start it with # to skip it")
            return


def trimmed(values: np.ndarray, body: Body, request: TableOptions, notes: Notes) -> np.ndarray:
    footer = _count_footer(values, body, notes) if request.footer is None and len(values) else request.footer or 0
    if (stop := len(values) - footer) < 1:
        raise ValueError(advice(f"the table has {counted(len(values), 'row')}; check it, or lower ", option("footer")))
    if body.fault and body.fault[0] < stop:
        raise ValueError(body.fault[1])
    judged = stop
    while judged - 1 in body.odd and judged > len(values) - len(body.tail):  # the last rows are settled already
        judged -= 1
    _check_labels(body, judged, notes)
    if body.empty:
        empty = f"{counted(len(body.empty), 'row')} with only empty cells"
        notes.add(Concern.ROUTINE, f"skipped {empty}, from row {body.empty[0]}")
    gaps.mark_codes(values[:stop], body, request.codes(body.dialect.decimal), request.na_values != [], notes)
    return gaps.drop_gaps(values[:stop], body, notes) if body.drop else values[:stop]
