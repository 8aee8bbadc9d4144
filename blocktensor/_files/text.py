"""Lines and numbers as people save them. Every reader of text files starts here."""

from __future__ import annotations

import cmath
import codecs
import contextlib
import functools
import importlib
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, TextIO

import numpy as np

from blocktensor._files import workbook

Source = str | os.PathLike[str] | IO[str] | IO[bytes]
Line = tuple[int, str]
"""A line's number in its file, from 1, and its text."""

INVISIBLE = "\ufeff\x1a"
"""The byte-order mark and DOS's end-of-file mark, which stand in the middle of files that were joined."""

THOUSANDS = {",": ",", ".": ".", " ": " \xa0\N{NARROW NO-BREAK SPACE}", "'": "'\N{RIGHT SINGLE QUOTATION MARK}"}
"""The marks between thousands, each with all the characters that are used for it."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PATHS = (str, bytes, os.PathLike)
_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "lzma"}
_RESPELLINGS = {".": bytes.maketrans(b"DdE", b"eee"), ",": bytes.maketrans(b"DdE,.", b"eee.,")}

# Numbers, once they are respelt.
_UNSIGNED = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"(\()?(?:[-+]?{_UNSIGNED}[-+]|[-+]?){_UNSIGNED}j(?(1)\))")
_ONLY_REALS = re.compile(r"[-+0-9.e\n]*")

_SPREADSHEET_ERROR = r"#(?:N/A(?: N/A)?|NV|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
_MISSING = re.compile(
    rf"|[-.?*]+|[-+]?(?:nan|inf|infinity)|n/?[ad]|n\.a\.?|<na>|null|none|missing|{_SPREADSHEET_ERROR}", re.I
)
_DECORATED = re.compile(
    r"[-+(\s$€£¥\N{MINUS SIGN}\N{EN DASH}]*[0-9.,][0-9.,'\N{RIGHT SINGLE QUOTATION MARK}\s]*"
    r"(?:[ed][-+]?[0-9]+)?[\s%$€£¥)-]*",
    re.I,
)
"""A number with a currency, a percent sign, brackets or thousands separators."""
_MISSPELT = re.compile(r"[-+]?(?:[0-9]*[.,][0-9].*|(?:0|[1-9][0-9]*)/[1-9][0-9]{0,2}|[0-9]+\s?[-+]\s?[0-9.]+i)")
"""A number that we do not read, such as 1.5 kg, 1/3 or 1+2i."""
_DOTTED_DATE = re.compile(r"[0-9]{1,4}\.\s?[0-9]{1,2}\.\s?[0-9]{1,4}\.?(?:\s.*)?")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are most often Western Windows. Digits are the same in every code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("blocktensor-windows", _as_windows)


def name_of(source: Source) -> str:
    name = source if isinstance(source, _PATHS) else getattr(source, "name", None)
    return os.fsdecode(name) if isinstance(name, _PATHS) else "the file"


def _peek(file: IO[bytes]) -> bytes:
    start, head = file.tell(), file.read(4096)
    file.seek(start)
    return head


def _encoding(head: bytes, name: str) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # In UTF-16 with no mark, every second byte of digits and Latin letters is zero.
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 and min(even_zeros, odd_zeros) <= len(head) / 50:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if even_zeros or odd_zeros:
        raise ValueError(f"{name} is not a text file; save it as CSV or plain text")
    return "utf-8-sig"


def _is_parquet(name: str) -> ValueError:
    return ValueError(
        f"{name} is in the Parquet format; read it with pandas.read_parquet, or with dask.dataframe.read_parquet if "
        "it is large, and pass the DataFrame in Python"
    )


def _unpacked(file: IO[bytes], name: str, stack: contextlib.ExitStack) -> IO[bytes]:
    head = _peek(file)
    if head.startswith(b"PAR1"):
        raise _is_parquet(name)
    if module := next((module for mark, module in _COMPRESSED.items() if head.startswith(mark)), None):
        return stack.enter_context(importlib.import_module(module).open(file))
    if not head.startswith(b"PK\x03\x04"):
        return file
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [m for m in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", m)]
    if "xl/workbook.xml" in members:
        return workbook.as_text(file, name)
    if len(members) != 1:
        raise ValueError(f"{name} holds {len(members)} files ({', '.join(members[:5])}); unpack the one to read")
    try:
        return stack.enter_context(archive.open(members[0]))
    except RuntimeError as error:  # a password, or a rare method
        raise ValueError(f"{name} cannot be unpacked ({error}); unpack it first") from None


@contextlib.contextmanager
def opened(source: Source) -> Iterator[TextIO]:
    """The text of a path or an open file, unpacked and decoded, with every line ending in "\\n"."""
    if not (isinstance(source, _PATHS) or hasattr(source, "read")):
        raise ValueError(f"expected a path or an open file, not {type(source).__name__}")
    name = name_of(source)
    if name.rstrip("/").endswith(".parquet") and os.path.isdir(name):
        raise _is_parquet(name)
    with contextlib.ExitStack() as stack:
        file: Any = source if hasattr(source, "read") else stack.enter_context(open(os.path.expanduser(name), "rb"))
        if isinstance(file.read(0), str):
            file = io.BytesIO(file.read().encode(errors="replace"))
        elif not (isinstance(file, io.IOBase) and file.seekable()):
            file = io.BytesIO(file.read())
        try:
            file = _unpacked(file, name, stack)
            decoded = io.TextIOWrapper(file, _encoding(_peek(file), name), "blocktensor-windows")
            stack.callback(decoded.detach)  # the caller's file stays open
            yield decoded
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if getattr(error, "errno", None):
                raise
            raise ValueError(f"{name} is cut short or damaged ({error}); get it again") from None


def sheets_of(file: TextIO) -> dict[int, str]:
    """For a file from `opened`: the names of a workbook's sheets, by the line where each starts."""
    return file.buffer.sheets if isinstance(file.buffer, workbook.WorkbookText) else {}


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not re.match(_SPREADSHEET_ERROR, line.lstrip())


def respelt(text: str, decimal: str) -> str:
    """With its numbers as Python spells them: 1,5D-03 becomes 1.5e-03.

    With a decimal comma, commas and points change places, so that 1.234 does not pass for a number.
    """
    return text.replace("\N{MINUS SIGN}", "-").encode(errors="replace").translate(_RESPELLINGS[decimal]).decode()


def parse_lines(lines: list[str], dtype: Any = float, delimiter: str = " ") -> np.ndarray | None:
    """Respelt lines by NumPy's fast parser, or None if it refuses one. The result has a row for each line."""
    try:
        return np.loadtxt(lines, dtype, comments=None, delimiter=delimiter.strip(" ") or None, quotechar='"', ndmin=2)
    except ValueError:
        return None


def is_number(cell: str, decimal: str) -> bool:
    plain = respelt(cell, decimal)
    return bool(_REAL.fullmatch(plain) or _COMPLEX.fullmatch(plain))


def to_number(cell: str, decimal: str) -> complex | None:
    """A float unless it is written as complex, and None unless it is a finite number."""
    plain = respelt(cell, decimal)
    value: complex
    if _REAL.fullmatch(plain):
        value = float(plain)
    elif _COMPLEX.fullmatch(plain):
        value = complex(plain)
    else:
        return None
    return value if cmath.isfinite(value) else None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[0-9]{1,18}", cell))


def is_word(cell: str) -> bool:
    """Whether a cell is a name or a date. A missing value is not, nor is a number, even one that we cannot read."""
    if _DOTTED_DATE.fullmatch(cell):
        return True
    unreadable = _DECORATED.fullmatch(cell) or _MISSPELT.fullmatch(cell) or cell.startswith(workbook.FORMULA)
    return not (unreadable or _MISSING.fullmatch(cell) or is_number(cell, "."))


def decimal_mark(cells: Sequence[str]) -> str:
    """The comma or the point, whichever more of these cells use."""
    commas, points = (sum(mark in cell and is_number(cell, mark) for cell in cells) for mark in ",.")
    return "," if commas > points else "."


def may_group_thousands(cells: Sequence[str], mark: str) -> str | None:
    """An example, if every number with this mark would also make sense with it between thousands."""
    marked = [cell for cell in cells if mark in cell and not is_word(cell)]
    grouped = re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:\{mark}[0-9]{{3}})+")
    return marked[0] if marked and all(map(grouped.fullmatch, marked)) else None


@functools.cache
def _grouped_numbers(mark: str, delimiters: str) -> re.Pattern[str]:
    """Whole cells such as 1,234.5 or India's 12,34,567. If the mark also parts cells, they must be quoted."""
    marks = f"[{re.escape(THOUSANDS[mark])}]"
    number = rf"[-+]?[1-9][0-9]{{0,2}}(?:{marks}[0-9]{{2,3}})*{marks}[0-9]{{3}}(?:(?!{marks})[.,][0-9]+)? ?%?"
    if mark in delimiters:
        return re.compile(f'(?<="){number}(?=")')
    return re.compile(rf'(?<![^"\n {re.escape(delimiters)}]){number}(?![^"\n {re.escape(delimiters)}])')


def without_thousands(lines: str, mark: str, delimiters: str) -> str:
    """Only where the digits are rightly grouped, so that 1,5 stays an error."""
    dropped = str.maketrans("", "", THOUSANDS[mark])
    return _grouped_numbers(mark, delimiters.replace(" ", " \t")).sub(lambda found: found[0].translate(dropped), lines)


def thousands_in(cell: str) -> str | None:
    """The mark that makes this cell a number if it is taken to stand between thousands."""
    for mark in THOUSANDS:
        plain = without_thousands(cell, mark, "").rstrip("% ")
        if plain != cell.rstrip("% ") and (is_number(plain, ".") or is_number(plain, ",")):
            return mark
    return None


def splits_a_decimal(text: str) -> bool:
    """Whether a comma stands where none between two whole numbers would, as in 0,05 and -0,5."""
    return bool(re.search(r"[0-9],0[0-9]+(?![0-9]*[-/:.])|-0,[0-9]|[0-9],[0-9]+[eEdD][-+][0-9]", text))


def to_numbers(cells: Sequence[str], decimal: str, where: Callable[[int], str]) -> np.ndarray:
    """`where` names the place of a cell, given its position among these."""
    plain = respelt("\n".join(cells), decimal)
    try:
        values = np.array(plain.split("\n"), float) if _ONLY_REALS.fullmatch(plain) else None
    except ValueError:
        values = None
    if values is None or len(values) != len(cells):
        for k, cell in enumerate(cells):
            if not is_number(cell, decimal):
                raise ValueError(f"{where(k)} {complaint(cell, decimal)}")
        values = np.array([complex(respelt(cell, decimal)) for cell in cells])
    if not (finite := np.isfinite(values)).all():
        k = int(finite.argmin())
        raise ValueError(f"{where(k)} {complaint(cells[k], decimal)}")
    return values


def complaint(cell: str, decimal: str) -> str:
    """Why a cell is not a finite number and what to do, to follow the words for its place."""
    if cell.startswith(workbook.FORMULA):
        return (
            f"holds the formula {cell.removeprefix(workbook.FORMULA)[:40]!r}, whose value was never saved; "
            "open the workbook in a spreadsheet program, recalculate it and save it"
        )
    if not cell:
        return "is empty; fill it in or remove the row"
    if _MISSING.fullmatch(cell):
        return f"holds {cell!r}, a missing or infinite value; fill it in or remove the row"
    if is_number(cell, decimal):
        return f"holds {cell!r}, which is too large for float64; scale the values"
    other_mark = "," if decimal == "." else "."
    if may_group_thousands([cell], other_mark):
        return f"holds {cell!r}, but the decimal mark of this file is {decimal!r}; save it without thousands separators"
    if is_number(cell, other_mark):
        return f"holds {cell!r}, but the decimal mark of this file is taken to be {decimal!r}; use one mark throughout"
    if _DECORATED.fullmatch(cell) and cell.endswith((")", "-")):
        return f"holds {cell!r}, not a plain number; write a negative one with a minus sign in front"
    if _DECORATED.fullmatch(cell):
        return f"holds {cell!r}, not a plain number; remove units and thousands separators"
    return f"holds {cell[:40]!r}, which is not a number; correct it, or start the line with # to skip it"
