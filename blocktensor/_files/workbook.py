"""An Excel workbook as the text that it would be saved as."""

from __future__ import annotations

import warnings
from typing import IO, Any


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + " ".join(value.split()).replace('"', '""') + '"'
    return "" if value is None else str(value)


def as_text(file: IO[bytes], name: str) -> str:
    """Cells are parted by tabs. Sheets follow each other, each after the first under its name as a title."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"{name} is an Excel workbook; install openpyxl (the extra blocktensor[excel]), or save it as CSV"
        ) from None
    lines: list[str] = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some writers state them wrongly, which would cut the table
                rows = [list(map(_cell, row)) for row in sheet.iter_rows(values_only=True)]
                width = max(map(len, rows), default=0)
                lines += ["", _cell(f"Sheet {sheet.title}")] if lines and width else []
                lines += ["\t".join(row + [""] * (width - len(row))) if any(row) else "" for row in rows]
    except (KeyError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a whole Excel workbook ({error}); save it again, or as CSV") from None
    return "\n".join(lines)
