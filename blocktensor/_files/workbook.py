"""An Excel workbook as the text that it would be saved as."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

FORMULA = "#FORMULA "
"""Stands before a formula whose value the workbook does not hold."""


class WorkbookText(io.BytesIO):
    """Cells are parted by tabs, and sheets follow each other."""

    def __init__(self, sheets: dict[str, list[list[Any]]]) -> None:
        self.sheets: dict[int, str] = {}
        """The names of the sheets that are not empty, by the line of the text that holds their row 1."""
        lines: list[str] = []
        for name, rows in sheets.items():
            width = max(map(len, rows), default=0)
            if not width:
                continue
            if lines:  # a line of words ends the table above
                lines += ["", _written(f"Sheet {name}")]
            self.sheets[len(lines) + 1] = name
            for row in rows:
                cells = [_written(value) for value in row] + [""] * (width - len(row))
                lines.append("\t".join(cells) if any(cells) else "")
        super().__init__("\n".join(lines).encode())


def _written(value: Any) -> str:
    if isinstance(value, str):
        return '"' + " ".join(value.split()).replace('"', '""') + '"'
    return "" if value is None else str(value)


def _asks_for_calculation(file: IO[bytes]) -> bool:
    """Programs that write formulas and cannot calculate them set this flag. XlsxWriter saves 0 as every value."""
    with zipfile.ZipFile(file) as archive:
        return bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))


def _rows(file: IO[bytes], formulas: bool) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """Each row of cells, after its sheet's name. openpyxl reads either the formulas or their saved values."""
    import openpyxl

    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=not formulas).worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly, which would cut the table
        for row in sheet.iter_rows():
            yield sheet.title, row


def _saved_value(cell: Any) -> Any:
    if cell.value is None and cell.data_type == "str":  # a formula whose result is empty text
        return ""
    return cell.value


def _values(file: IO[bytes]) -> dict[str, list[list[Any]]]:
    """The rows of each sheet, with `FORMULA` and the formula where one was never calculated."""
    sheets: dict[str, list[list[Any]]] = {}
    for name, cells in _rows(file, formulas=False):
        sheets.setdefault(name, []).append([_saved_value(cell) for cell in cells])
    rows = [row for own in sheets.values() for row in own]
    if not any(None in row or 0 in row for row in rows):
        return sheets
    formulas = [
        (row, column, getattr(cell.value, "text", cell.value))  # an array formula is an object
        for row, (_, cells) in zip(rows, _rows(file, formulas=True), strict=True)
        for column, cell in enumerate(cells)
        if cell.data_type == "f"
    ]
    zeros_are_made_up = not any(row[column] for row, column, _ in formulas) and _asks_for_calculation(file)
    for row, column, formula in formulas:
        if row[column] is None or (row[column] == 0 and zeros_are_made_up):
            row[column] = f"{FORMULA}{formula}"
    return sheets


def as_text(file: IO[bytes], name: str) -> WorkbookText:
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl's are about styles
            return WorkbookText(_values(file))
    except ImportError:
        raise ValueError(f"{name} is an Excel workbook; install openpyxl, or save it as CSV") from None
    except (KeyError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a whole Excel workbook ({error}); save it again, or as CSV") from None
