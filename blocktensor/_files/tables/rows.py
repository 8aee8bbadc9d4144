"""Turn a table's lines into numbers. NumPy parses them, and only lines that it refuses are looked at cell by cell."""

from __future__ import annotations

import collections
import itertools
import re
import string
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocksched.units import counted
from blocktensor._advice import advice, keyword, option
from blocktensor._files import text
from blocktensor._files.tables.columns import Columns
from blocktensor._files.tables.header import LabelPattern, TableRow
from blocktensor._files.tables.lines import LONG_LINE, Dialect, LineBatch, Lines
from blocktensor._files.tables.options import TableOptions

_TAIL_ROWS = 12
"""The most rows at the end of a table that are taken for totals and the like."""
_MOST_LABELS = 20_000
"""Rows whose labels are kept, to see whether they start again. That is 80 years of trading days, in about 1 MB."""
_TO_ZERO_AND_A = bytes.maketrans((string.digits + string.ascii_letters).encode(), b"0" * 10 + b"a" * 52)


class BadRow(NamedTuple):
    position: int
    message: str


class RowReader:
    """Reads the rows of one table, and keeps what later steps need to know of them.

    A row's position counts from 0 in the table, and its number from 1 in the file. A gap becomes NaN.
    """

    def __init__(self, lines: Lines, dialect: Dialect, columns: Columns, options: TableOptions) -> None:
        self.lines, self.dialect, self.columns, self.options = lines, dialect, columns, options
        self._count = 0
        self._dtype = np.dtype(float)
        self._bytes = bytearray()  # grows in place, where joining arrays would hold two copies
        self._numbers: list[Sequence[int]] = []
        self._gaps_seen = set(options.gap_words) if options.drops_gaps else set()
        self._label_columns = [k for k in columns.guessed_labels if not columns.used[k]] or columns.labels
        self.tail: collections.deque[str] = collections.deque(maxlen=_TAIL_ROWS + (options.footer or 0))
        """The last lines."""
        self.bad_row: BadRow | None = None
        """The first. Its error waits while the row is in the tail, since it may prove to be a footer."""
        self.labels: list[str] = []
        """Those of the first rows, only good for comparing with each other."""
        self.odd_labels: dict[int, str] = {}
        """Those that do not fit the pattern, by position."""
        self.empty_rows: list[int] = []
        """The numbers of the rows that hold only delimiters."""

    def read(self) -> np.ndarray:
        """Up to the next line of prose, which is put back."""
        for batch in self.lines.batches():
            if not self._add_batch(batch):
                for position, (number, line) in enumerate(zip(*batch, strict=True)):
                    if not self._add_row(number, line):
                        self.lines.put_back(batch.starting_at(position))
                        return self._values()
            if self.bad_row and self.bad_row.position < self._count - len(self.tail):
                raise ValueError(self.bad_row.message)
        return self._values()

    def name_of_row(self, position: int) -> str:
        number = next(itertools.islice(itertools.chain(*self._numbers), position, None))
        return self.lines.name_of_row(number)

    def lines_skipped_before(self) -> dict[int, range]:
        """The lines between two rows, by the position of the second. Double spacing does not count."""
        if not self._count or self._numbers[-1][-1] - self._numbers[0][0] < self._count:
            return {}
        numbers = np.fromiter(itertools.chain(*self._numbers), int, self._count)
        steps = np.diff(numbers)
        usual = steps.min()
        return {k + 1: range(numbers[k] + usual, numbers[k + 1]) for k in np.flatnonzero(steps > usual).tolist()}

    def _values(self) -> np.ndarray:
        return np.frombuffer(self._bytes, self._dtype).reshape(self._count, np.count_nonzero(self.columns.used))

    def _store(self, values: np.ndarray) -> None:
        if values.dtype.kind == "c" and self._dtype.kind != "c":
            self._dtype = values.dtype
            self._bytes = bytearray(np.frombuffer(self._bytes).astype(complex).data)
        self._bytes += np.ascontiguousarray(values, self._dtype).reshape(-1).data

    def _finish_rows(self, batch: LineBatch, labels: Sequence[Sequence[str]]) -> None:
        """`labels` has the cells of each column of labels."""
        numbers, lines = batch
        is_compact = isinstance(numbers, range) or len(numbers) == 1
        self._numbers.append(numbers if is_compact else np.array(numbers))  # type: ignore[arg-type]
        self.tail.extend(line[:LONG_LINE] for line in lines[-(self.tail.maxlen or 0) :])
        if labels and self._count < _MOST_LABELS:
            joined = "\n".join(map("|".join, zip(*labels, strict=True)))
            # A label must be the same whether or not its line was respelt for NumPy.
            self.labels += text.respelt(joined, ".").replace(",", ".").replace(" ", "").split("\n")
        self._count += len(lines)

    def _check_label(self, position: int, cells: list[str]) -> None:
        pattern = self.columns.pattern
        if pattern and pattern.column < len(cells) and not pattern.fits(cells):
            self.odd_labels[position] = cells[pattern.column]

    # Many rows at a time, by NumPy.

    def _respelt(self, lines: list[str]) -> tuple[list[str], str]:
        """The lines and their delimiter, with numbers, percentages and gaps as NumPy spells them."""
        whole, mark = self.dialect.plain("\n".join(lines)), self.dialect.delimiter
        is_plain = self.dialect.decimal == "." and not self.dialect.thousands and "D" not in whole and "d" not in whole
        if is_plain and not self._gaps_seen and not self.columns.percent:
            return lines, mark
        if self._gaps_seen:
            whole = mark + whole.replace("\n", f"{mark}\n{mark}") + mark  # now each cell is between delimiters
            for gap in [*self._gaps_seen] * 2:  # twice, since neighbours share a delimiter
                if gap or mark != " ":
                    whole = whole.replace(mark + gap + mark, f"{mark}nan{mark}")
            whole = whole[1:-1].replace(f"{mark}\n{mark}", "\n")
        if self.columns.percent:
            whole = whole.replace(" %", "%").replace("%", "e-2")
        return text.respelt(whole, self.dialect.decimal).split("\n"), text.respelt(mark, self.dialect.decimal)

    def _parse(self, lines: list[str], used: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
        """The values, and the cells of each column that is not used. None if a line needs a closer look."""
        plain, delimiter = self._respelt(lines)
        if not plain[0].strip() or not used.any():
            return None
        # Each run of neighbouring columns, all used or all not, is one field of a record.
        edges = [0, *(np.flatnonzero(used[1:] != used[:-1]) + 1).tolist(), len(used)]
        runs = [range(start, stop) for start, stop in itertools.pairwise(edges)]
        fields = [(str(run.start), self._dtype if used[run.start] else object, (len(run),)) for run in runs]
        records = text.parse_lines(plain, fields, delimiter)
        if records is None or records.size != len(lines):
            return None
        records = records.ravel()
        values = np.hstack([records[str(run.start)] for run in runs if used[run.start]])
        if np.isinf(values).any() or (not self.options.drops_gaps and np.isnan(values).any()):
            return None
        if self.columns.percent:
            percentages = values[:, np.isin(np.flatnonzero(used), self.columns.percent)]
            if "".join(lines).count("%") != np.count_nonzero(~np.isnan(percentages)):
                return None
        unused = (run for run in runs if not used[run.start])
        return values, {k: records[str(run.start)][:, k - run.start] for run in unused for k in run}

    def _add_batch(self, batch: LineBatch) -> bool:
        """Add all the rows, or none."""
        lines, used = batch.lines, self.columns.used
        if len(lines[-1]) > LONG_LINE:
            return False
        padding = 0  # empty cells after the last column
        if lines[0].rstrip(" ").endswith(self.dialect.delimiter):
            padding = max(0, self.dialect.count_cells(lines[0]) - len(used))
        parsed = self._parse(lines, np.pad(used, (0, padding)))
        if parsed is None:
            return False
        values, unused = parsed
        if any(any(unused[k]) for k in range(len(used), len(used) + padding)):
            return False
        if pattern := self.columns.pattern:
            # Labels have few forms once their digits and letters are made alike, so each form is tested once.
            forms = "\n".join(unused[pattern.column].tolist()).encode().translate(_TO_ZERO_AND_A).decode().split("\n")
            if any(LabelPattern.start_of(form) != pattern.start for form in set(forms)):
                for position, line in enumerate(lines, self._count):
                    self._check_label(position, self.dialect.cells(line))
        self._store(values)
        self._finish_rows(batch, [unused[k].tolist() for k in self._label_columns])
        return True

    # One row at a time.

    def _add_row(self, number: int, line: str) -> bool:
        """Add the row, unless it is prose and so ends the table."""
        if self.lines.is_between_sheets(number):
            return False
        cells = self.dialect.cells(next(self.dialect.pieces(line)))
        row = TableRow(
            number, self.lines.name_of_row(number), cells if len(line) <= LONG_LINE else [], self.options.gap_words
        )
        if not any(cells) and len(line) <= LONG_LINE:  # a spreadsheet saves a blank line as bare delimiters
            if len(cells) > 1:
                self.empty_rows.append(number)
            return True
        if cells and cells[-1].endswith("\n"):
            raise ValueError(f"a quotation mark is not closed in {row.name}; close it")
        is_slip_in_one_column = len(self.columns.used) == len(cells) == 1 and " " not in cells[0]
        if self._holds_only_its_date(cells):
            line = self.dialect.delimiter.join([f'"{cells[0]}"', *['""'] * (len(self.columns.used) - 1)])
        elif self.columns.is_prose(row) and not is_slip_in_one_column:
            return False
        self._check_label(self._count, cells)
        self._store_cells(row.name, line)
        labels = [[cells[k] if k < len(cells) else ""] for k in self._label_columns]
        self._finish_rows(LineBatch([number], [line]), labels)
        return True

    def _holds_only_its_date(self, cells: list[str]) -> bool:
        """As on a holiday. Its label has the form of the one above, which a footer's has not."""
        if not self.columns.pattern or self.columns.used[0] or not cells or any(cells[1:]):
            return False
        above = self.dialect.cells(self.tail[-1])[0] if self.tail else cells[0]
        return self.columns.pattern.fits(cells) and _form_of(above) == _form_of(cells[0])

    def _store_cells(self, row: str, line: str) -> None:
        """Store a value for each column that is used, even if the row has too few cells or too many."""
        used = self.columns.used
        count, has_too_many = 0, False
        for piece in self.dialect.pieces(line):
            stop = count + self.dialect.count_cells(piece)
            may_be_parsed = len(line) > LONG_LINE and count < len(used) and not self.columns.percent
            if may_be_parsed and (parsed := self._parse([piece], used[count:stop])):
                self._store(parsed[0])
            else:
                cells = self.dialect.cells(piece)
                self._store(self._convert(row, cells, count))
                has_too_many |= any(cells[max(0, len(used) - count) :])
            count = stop
        lacking = count + np.flatnonzero(used[count:])
        if not has_too_many and not lacking.size:
            return
        self._store(np.full(lacking.size, np.nan))
        problem = f"{row} has {counted(count, 'cell')} where others have {len(used)}"
        if lacking.size:
            problem += f", so {self.columns.describe(lacking[0])} is missing"
        if not self.bad_row or self.bad_row.position == self._count:  # this explains any bad cell in the row
            self.bad_row = BadRow(self._count, f"{problem}; correct it, or start the line with # to skip it")

    def _convert(self, row: str, cells: list[str], first_column: int) -> np.ndarray:
        """The values of the cells that are used, with NaN for each that has none."""
        values: list[complex] = []
        for k in np.flatnonzero(self.columns.used[first_column : first_column + len(cells)]).tolist():
            cell, column = cells[k], first_column + k
            in_percent = column in self.columns.percent
            value = self._percentage(cell) if in_percent else text.to_number(cell, self.dialect.decimal)
            is_gap = cell in self.options.gap_words or (value is None and _is_usual_gap(cell))
            if is_gap and self.options.drops_gaps:
                self._gaps_seen.add(cell)
            elif (is_gap or value is None) and not self.bad_row:
                place = f"{row}, {self.columns.describe(column)} "
                self.bad_row = BadRow(self._count, advice(place, self._complaint(cell, column, is_gap)))
            values.append(np.nan if is_gap or value is None else value)
        return np.array(values)

    def _percentage(self, cell: str) -> float | None:
        value = text.to_number(cell.removesuffix("%").rstrip(), self.dialect.decimal)
        if not cell.endswith("%") or not isinstance(value, float):
            return None
        # Dividing by 100 would round a second time.
        return float(np.format_float_positional(value) + "e-2")

    def _complaint(self, cell: str, column: int, is_gap: bool) -> str:
        in_percent = column in self.columns.percent
        if not cell and column in self.columns.empty:
            said = "is empty, and so are the cells below it in the table's first rows; "
            return advice(said, self.options.remedy_for_gap(), self._way_to_leave_out())
        if is_gap:
            return advice(f"holds {cell!r}, a missing value; " if cell else "is empty; ", self.options.remedy_for_gap())
        if mark := text.thousands_in(cell):
            return advice(f"holds {cell[:40]!r}, with thousands separators; pass ", option("thousands", mark))
        complaint = text.complaint(cell, self.dialect.decimal)
        if text.is_word(cell):
            if self.options.offers_missing:
                dropping = self.options.options_to_drop(cell[:40])
                complaint = advice(complaint, ", or pass ", dropping, " if it marks a gap")
        elif in_percent and text.is_number(cell, self.dialect.decimal):
            return f"holds {cell[:40]!r}, but its column is in percent; correct it"
        elif cell.endswith("%") and not in_percent:
            return f"holds {cell[:40]!r}, but its column is not in percent; correct it"
        return advice(complaint, self._way_to_leave_out())

    def _way_to_leave_out(self) -> str:
        if self.options.labels is not None:
            return advice(", or add the column to ", keyword("labels"))
        return advice(", or choose other columns with ", keyword("columns"))


def _form_of(label: str) -> bytes:
    return re.sub(b"0+", b"0", label.encode().translate(_TO_ZERO_AND_A))


def _is_usual_gap(cell: str) -> bool:
    return text.is_missing(cell) and "inf" not in cell.lower()
