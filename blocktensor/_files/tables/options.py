"""What a user asks of a table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import text
from blocktensor._files.tables.lines import DELIMITERS

Column = int | str
"""A name, or a number from 1."""


@dataclass
class TableOptions:
    """The options of `read_table`, and two more for its other callers."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    labels: Sequence[Column] | None = None
    columns: Sequence[Column] | None = None
    missing: str | None = None
    na_values: Sequence[float | str] | None = None
    table: int | None = None
    footer: int | None = None
    comments: bool | None = None
    thousands: str | None = None
    weights: Column | None = None
    """A column that is read whatever it looks like, and comes last."""
    offers_missing: bool = False
    """Whether the caller has the option `missing`. A command that reads a matrix has not, so no message names it."""

    def __post_init__(self) -> None:
        marks = {"delimiter": DELIMITERS, "decimal": (".", ","), "thousands": tuple(text.THOUSANDS)}
        for name, allowed in (marks | {"missing": ("drop",)}).items():
            if getattr(self, name) is not None:
                check.one_of(getattr(self, name), option(name), allowed)
        if self.thousands and self.thousands == self.decimal:
            raise ValueError(advice(option("thousands"), " and ", option("decimal"), " must differ"))
        self.decimal = self.decimal or {",": ".", ".": ","}.get(self.thousands or "")
        for name in "labels", "columns", "na_values":
            given = getattr(self, name)
            if isinstance(given, Iterable) and not isinstance(given, str):
                setattr(self, name, list(given))
            elif given is not None:
                setattr(self, name, [given])
        if self.labels is not None and self.columns is not None:
            raise ValueError(advice("pass ", option("labels"), " or ", option("columns"), ", not both"))
        self.header = None if self.header is None else bool(self.header)
        self.table = check.optional_number(self.table, option("table"))
        self.footer = None if self.footer is None else check.whole_number(self.footer, option("footer"), 0, 1 << 30)
        if not all(isinstance(value, str | int | float | np.number) for value in self.na_values or ()):
            raise ValueError(f"na_values must be numbers or words, not {self.na_values!r}")

    @property
    def drops_gaps(self) -> bool:
        return self.missing == "drop"

    @cached_property
    def gap_words(self) -> set[str]:
        """Those of `na_values` that are not numbers."""
        strings = (value for value in self.na_values or () if isinstance(value, str))
        return {string.strip() for string in strings if not text.is_number(string, ".")}

    def gap_codes(self, decimal: str) -> list[float]:
        """Those of `na_values` that are numbers."""
        written = (str(value) for value in self.na_values or ())
        values = (text.to_number(value, "." if "." in value else decimal) for value in written)
        return [value.real for value in values if value is not None]

    def remedy_for_gap(self) -> str:
        if not self.offers_missing:
            return "fill it in"
        return advice("fill it in, or pass ", option("missing", "drop"), " to leave out the samples with gaps")

    def options_to_drop(self, mark: float | str) -> str:
        """What to pass so that rows with this code or word are left out."""
        if isinstance(mark, float) and mark.is_integer() and abs(mark) < 2**53:
            mark = int(mark)
        marks = option("na_values", [*(self.na_values or ()), mark])
        return marks if self.drops_gaps else advice(marks, " and ", option("missing", "drop"))
