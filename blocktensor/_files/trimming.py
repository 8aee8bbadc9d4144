"""Take from a table's numbers the rows that are not samples: totals at the end, and rows with gaps."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files import judging
from blocktensor._files.body import DROP_ADVICE, Body
from blocktensor._files.notes import Concern, Notes, counted

_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.I)
"""Programs rely on these being refused. The list does not grow: other rows are judged by their values."""
_SUMMED_COLUMNS, _SPREAD_ROWS, _MOST_DOUBTS = 64, 200, 5
_SLAB_ENTRIES = 1 << 16


def _unit(cells: Sequence[str]) -> float:
    """Of the last decimal place."""
    places = (len(found[1]) + 2 * ("%" in cell) for cell in cells if (found := re.search(r"[.,]([0-9]+)", cell)))
    return 10.0 ** -min(300, max(places, default=0))


def count_footer(values: np.ndarray, body: Body, notes: Notes) -> int:
    """How many rows at the end are not data."""
    columns, count, stop = body.columns, len(values), len(values)
    rows = {k: body.dialect.cells(line) for k, line in enumerate(body.tail, count - len(body.tail))}
    labels = {k: " ".join(cells[j] for j in columns.labels if j < len(cells)) for k, cells in rows.items()}

    def settle(k: int) -> tuple[str, ...]:
        return (
            "; pass ",
            option("footer", count - k),
            " to leave it out, or ",
            option("footer", count - stop),
            " to keep it",
        )

    def described(k: int) -> str:
        return f"row {body.number(k)}" + f" ({labels[k][:40]!r})" * bool(labels[k])

    odd = count
    while (
        odd - 1 in rows
        and odd > 1
        and (
            odd - 1 in body.odd or (" " in labels[odd - 1] and not columns.pattern and np.isnan(values[odd - 1]).all())
        )
    ):
        odd -= 1
    # Among names such as s1 and s2, another kind of name may well be a sample's.
    named = columns.pattern and columns.pattern.start in ("a0", "a 0") and odd < count and labels[odd]
    stop, why = count if named and not np.isnan(values[odd:]).all() else odd, "whose label is unlike those above"
    part, doubt = values[:, :_SUMMED_COLUMNS].real, (odd, "has a label unlike those above") if stop > odd else None
    first = max(count - len(rows), 3 if columns.labels else 8)
    total = np.sum(part[:first], axis=0, where=~np.isnan(part[:first]))
    for k in range(first, stop):
        with warnings.catch_warnings(action="ignore"):  # columns of gaps alone
            unit = _unit([cell for j, cell in enumerate(rows[k][: len(columns.used)]) if columns.used[j]])
            verdict = judging.summary(part[max(0, k - _SPREAD_ROWS) : k], total, k, part[k], unit)
        if verdict and verdict.certain and columns.labels and (k == count - 1 or k >= 8):
            stop, why, doubt = k, f"which holds {verdict.what}", None
            break
        doubt = doubt or (verdict and (k, f"holds {verdict.what}, but was read as data"))
        total += np.nan_to_num(part[k])
    if stop == count and count and (word := next(filter(_TOTAL.fullmatch, rows[count - 1]), None)):
        raise ValueError(
            advice(f"row {body.number(count - 1)} is labelled {word!r}, so it seems not to be data", *settle(count - 1))
        )
    if doubt:
        notes.add(Concern.DOUBT, f"{described(doubt[0])} {doubt[1]}", *settle(doubt[0]))
    if stop < count:
        after = f", and {counted(count - stop - 1, 'row')} after it" * (count - stop > 1)
        concern = Concern.ROUTINE if np.isnan(values[stop:]).all() else Concern.MATTERS
        notes.add(concern, f"left out {described(stop)}, {why}{after}; pass ", option("footer", 0), " to keep all")
    return count - stop


def check_labels(body: Body, stop: int, notes: Notes) -> None:
    """Among dates, a row with no date is a subtotal, a heading or a slip."""
    if body.columns.pattern and body.columns.pattern.start == "0":
        undated = {k: label for k, label in body.odd.items() if k < stop and not any(map(str.isdigit, label))}
        if (k := next((k for k, label in undated.items() if label), None)) is not None:
            raise ValueError(
                f"row {body.number(k)} has {undated[k]!r} where others have a date; remove it, or start it with #"
            )
        if undated:
            notes.add(
                Concern.DOUBT,
                f"row {body.number(min(undated))} has no label, but was read as data; start it with # to skip it",
            )


def mark_codes(values: np.ndarray, body: Body, given: Sequence[float], look: bool, notes: Notes) -> None:
    """Turn missing-value codes into NaN: those `given`, and if `look` those that the values show."""
    used, codes, doubts = np.flatnonzero(body.columns.used) if len(values) > 2 or given else (), list(given), {}
    while True:
        for code in codes:
            if not (marked := values == code).any():
                continue
            if not body.drop:
                row, column = divmod(int(marked.argmax()), values.shape[1])
                kept = () if code in given else (", or ", option("na_values", []), " if it is data")
                where = f"row {body.number(row)}, {body.columns.describe(used[column])}"
                raise ValueError(advice(f"{where} holds {code:.15g}, a code for a missing value; ", DROP_ADVICE, *kept))
            values[marked] = np.nan
            notes.add(Concern.MATTERS, f"took {code:.15g} for a missing value in {counted(int(marked.sum()), 'cell')}")
        with np.errstate(all="ignore"):
            found = list(judging.codes(values.real)) if look and values.dtype.kind == "f" else []
        codes = sorted({code for _, code, certain in found if certain or (body.drop and judging.is_classic(code))})
        if not codes:
            break
    doubts = {code: column for column, code, _ in reversed(found)}
    for code, column in list(doubts.items())[:_MOST_DOUBTS]:
        notes.add(
            Concern.DOUBT,
            f"{body.columns.describe(used[column])} holds {code:.15g}, far from its other values; ",
            "if that marks a gap, pass ",
            *(
                option("na_values", [code]),
                " and ",
                option("missing", "drop"),
                ", and if not, ",
                option("na_values", []),
            ),
        )


def drop_gaps(values: np.ndarray, body: Body, notes: Notes) -> np.ndarray:
    """The whole rows, moved to the front."""
    gaps = np.isnan(values)
    if not (lacking := gaps.any(axis=1)).any():
        return values
    counts = gaps.sum(axis=0)
    worst = np.flatnonzero(body.columns.used)[counts.argmax()]
    most = f"{body.columns.describe(worst)} has {counted(counts.max(), 'gap')}"
    if lacking.all():
        raise ValueError(advice(f"every row has a gap, and {most}; choose others with ", option("columns")))
    notes.add(Concern.MATTERS, f"left out {lacking.sum():,} of {len(values):,} rows for their gaps; {most}")
    done, step = 0, 1 + _SLAB_ENTRIES // values.shape[1]
    for start in range(0, len(values), step):
        whole = values[start : start + step][~lacking[start : start + step]]
        values[done : done + len(whole)], done = whole, done + len(whole)
    return values[:done]
