"""Turn a table's lines into numbers. NumPy parses them, and only lines that it refuses are looked at cell by cell."""

from __future__ import annotations

import collections
import itertools
import string
from collections.abc import Collection, Sequence

import numpy as np

from blocktensor._advice import advice, option, spelt
from blocktensor._files import text
from blocktensor._files.tables.columns import Columns
from blocktensor._files.tables.header import Pattern, Row
from blocktensor._files.tables.lines import LONG_LINE, Dialect, Lines
from blocktensor._files.tables.notes import counted

TAIL_ROWS = 12
"""The most rows at the end of a table that are taken for totals and the like."""
DROP_ADVICE = advice("fill it in, or pass ", option("missing", "drop"), " to leave out the samples with gaps")
_SHAPES = bytes.maketrans((string.digits + string.ascii_letters).encode(), b"0" * 10 + b"a" * 52)
_SPELLINGS = {".": bytes.maketrans(b"Dd", b"ee"), ",": bytes.maketrans(b"Dd,.", b"ee.,")}


class Body:
    """Reads one table. A gap becomes NaN. The first fault is kept back, since its row may prove to be a footer."""

    def __init__(self, dialect: Dialect, columns: Columns, gaps: Collection[str], drop: bool, footer: int) -> None:
        self.dialect, self.columns, self.gaps, self.drop = dialect, columns, gaps, drop
        self.count, self.dtype, self._bytes = 0, np.dtype(float), bytearray()
        self._numbers: list[Sequence[int]] = []
        self._spellings = {gap for gap in gaps if drop}
        self.tail: collections.deque[str] = collections.deque(maxlen=TAIL_ROWS + footer)
        self.fault: tuple[int, str] | None = None
        self.odd: dict[int, str] = {}
        """Labels that break the pattern, by position."""
        self.empty: list[int] = []

    def read(self, lines: Lines) -> np.ndarray:
        """Up to the next line of prose, which is put back."""
        for numbers, batch in lines.batches():
            values = self._parse(batch, self.columns.used, True) if len(batch[-1]) <= LONG_LINE else None
            if values is not None:
                self._store(values)
                self._count(numbers, batch)
            else:
                stop = next((k for k, line in enumerate(batch) if not self._take(numbers[k], line)), None)
                if stop is not None:
                    lines.put_back(numbers[stop:], batch[stop:])
                    break
            if self.fault and self.fault[0] < self.count - len(self.tail):
                raise ValueError(self.fault[1])
        return np.frombuffer(self._bytes, self.dtype).reshape(self.count, np.count_nonzero(self.columns.used))

    def number(self, position: int) -> int:
        """The line of the file that a row came from."""
        return next(itertools.islice(itertools.chain(*self._numbers), position, None))

    def _count(self, numbers: Sequence[int], lines: list[str]) -> None:
        self._numbers.append(numbers if isinstance(numbers, range) or len(numbers) < 2 else np.array(numbers))  # type: ignore[arg-type]
        self.tail.extend(line[:LONG_LINE] for line in lines[-(self.tail.maxlen or 0) :])
        self.count += len(lines)

    def _store(self, values: np.ndarray) -> None:
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            self.dtype, self._bytes = values.dtype, bytearray(np.frombuffer(self._bytes).astype(complex).data)
        self._bytes += np.ascontiguousarray(values, self.dtype).reshape(-1).data

    def _plain(self, lines: list[str]) -> tuple[list[str], str]:
        """The lines and their delimiter, with numbers and gaps spelt as NumPy spells them."""
        whole, mark = "\n".join(lines), self.dialect.delimiter
        if not (self._spellings or self.columns.percent or self.dialect.decimal == "," or "D" in whole or "d" in whole):
            return lines, mark
        if self._spellings:
            whole = mark + whole.replace("\n", f"{mark}\n{mark}") + mark
            for gap in [*self._spellings] * 2:  # twice, since neighbours share a delimiter
                whole = (
                    whole.replace(mark + gap + mark, f"{mark}nan{mark}") if gap.strip(mark) or mark != " " else whole
                )
            whole = whole[1:-1].replace(f"{mark}\n{mark}", "\n")
        if self.columns.percent:
            whole = whole.replace(" %", "%").replace("%", "e-2")
        spelling = _SPELLINGS[self.dialect.decimal]
        lines = whole.encode().translate(spelling).decode().split("\n")
        return lines, mark.encode().translate(spelling).decode()

    def _parse(self, lines: list[str], used: np.ndarray, whole_rows: bool) -> np.ndarray | None:
        """None if any of the lines needs a closer look."""
        plain, mark = self._plain(lines)
        if not plain[0].strip() or not used.any():
            return None
        extra = (
            len(self.dialect.cells(lines[0])) - len(used)
            if lines[0].rstrip(" ").endswith(self.dialect.delimiter)
            else 0
        )
        edges = [0, *(np.flatnonzero(used[1:] != used[:-1]) + 1).tolist(), len(used)]
        runs = [(a, b, bool(used[a])) for a, b in itertools.pairwise(edges)]
        runs += [(len(used), len(used) + extra, False)] if extra > 0 and whole_rows else []
        dtype = [(str(a), self.dtype if numeric else object, (b - a,)) for a, b, numeric in runs]
        try:
            table = np.loadtxt(plain, dtype, comments=None, delimiter=mark.strip(" ") or None, quotechar='"', ndmin=1)
        except ValueError:
            return None
        values = np.hstack([table[str(a)] for a, _, numeric in runs if numeric])
        unsound = np.isinf(values).any() if self.drop else not np.isfinite(values).all()
        if len(table) != len(lines) or unsound or (extra > 0 and whole_rows and any(table[str(len(used))].flat)):
            return None
        if self.columns.percent:
            marked = values[:, np.isin(np.flatnonzero(used), self.columns.percent)]
            if "".join(lines).count("%") != np.count_nonzero(~np.isnan(marked)):
                return None
        if whole_rows and (pattern := self.columns.pattern):
            start = next(a for a, b, _ in runs if a <= pattern.column < b)
            shapes = "\n".join(table[str(start)][:, pattern.column - start].tolist()).encode().translate(_SHAPES)
            if any(Pattern.start_of(shape.decode()) != pattern.start for shape in set(shapes.split(b"\n"))):
                for position, line in enumerate(lines, self.count):
                    self._check_label(position, self.dialect.cells(line))
        return values

    def _check_label(self, position: int, cells: list[str]) -> None:
        if (pattern := self.columns.pattern) and pattern.column < len(cells) and not pattern.fits(cells):
            self.odd[position] = cells[pattern.column]

    def _blame(self, *parts: str) -> None:
        self.fault = self.fault or (self.count, advice(*parts))

    def _take(self, number: int, line: str) -> bool:
        """Add one row, unless the line is prose."""
        used, pieces = self.columns.used, self.dialect.pieces(line)
        cells = self.dialect.cells(next(pieces))
        if not any(cells) and len(line) <= LONG_LINE:  # a spreadsheet saves a blank line as bare delimiters
            self.empty += [number] * (len(cells) > 1)
            return True
        if cells and cells[-1].endswith("\n"):
            raise ValueError(f"a quotation mark is not closed in row {number}; close it")
        lone_word = len(used) == len(cells) == 1 and " " not in cells[0]
        may_end = len(line) <= LONG_LINE and not lone_word
        if may_end and self.columns.is_prose(Row.of(number, cells, self.gaps)):
            return False
        self._check_label(self.count, cells)
        done, extra = 0, False
        for piece in self.dialect.pieces(line):
            count = self.dialect.count(piece)
            values = (
                self._parse([piece], used[done : done + count], False)
                if done < len(used) < len(line) > LONG_LINE
                else None
            )
            if values is None or self.columns.percent:
                cells = self.dialect.cells(piece)
                values, extra = self._convert(number, cells, done), extra or any(cells[max(0, len(used) - done) :])
            self._store(values)
            done += count
        if extra or (lacking := used[done:]).any():
            missing = "" if extra else f", so {self.columns.describe(done + int(lacking.argmax()))} is missing"
            self.fault = None if self.fault and self.fault[0] == self.count else self.fault
            self._blame(
                f"row {number} has {counted(done, 'cell')} where others have {len(used)}{missing}; "
                "correct it, or start the line with # to skip it"
            )
            self._store(np.full(np.count_nonzero(used[done:]), np.nan))
        self._count([number], [line])
        return True

    def _convert(self, number: int, cells: list[str], first: int) -> np.ndarray:
        values: list[complex] = []
        for k in np.flatnonzero(self.columns.used[first : first + len(cells)]).tolist():
            cell, percent = cells[k], first + k in self.columns.percent
            value = text.to_number(cell.removesuffix("%").rstrip() if percent else cell, self.dialect.decimal)
            if value is not None and percent:
                value = (
                    float(f"{value:.17f}e-2" if "e" in repr(value) else f"{value}e-2")
                    if "%" in cell and not value.imag
                    else None
                )
            gap = cell in self.gaps or (value is None and text.is_missing(cell) and "inf" not in cell.lower())
            if gap and self.drop:
                self._spellings.add(cell)
            elif (gap or value is None) and not self.fault:
                where = f"row {number}, {self.columns.describe(first + k)} "
                if gap:
                    self._blame(where, f"holds {cell!r}, a missing value; " if cell else "is empty; ", DROP_ADVICE)
                elif percent != cell.endswith("%"):
                    self._blame(
                        where, f"holds {cell[:40]!r}, but its column is {'not ' * (not percent)}in percent; correct it"
                    )
                else:
                    others = spelt("choose other columns with columns=", "choose other columns with --columns")
                    self._blame(where, text.complaint(cell, self.dialect.decimal), ", or ", others)
            values.append(np.nan if gap or value is None else value)
        return np.array(values)
