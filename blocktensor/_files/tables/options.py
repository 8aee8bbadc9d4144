"""What a user asks of a table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import text
from blocktensor._files.tables.lines import DELIMITERS

Column = int | str
"""A name, or a number from 1."""


@dataclass
class TableOptions:
    """The options of `read_table`. The column `weights` is read too, and comes last."""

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
    weights: Column | None = None

    def __post_init__(self) -> None:
        for name, allowed in {"delimiter": DELIMITERS, "decimal": (".", ","), "missing": ("drop",)}.items():
            if getattr(self, name) is not None:
                check.one_of(getattr(self, name), name, allowed)
        for name in "labels", "columns", "na_values":
            if (given := getattr(self, name)) is not None:
                setattr(
                    self, name, list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
                )
        if self.labels is not None and self.columns is not None:
            raise ValueError(advice("pass ", option("labels"), " or ", option("columns"), ", not both"))
        self.header = None if self.header is None else bool(self.header)
        self.table = check.optional_number(self.table, option("table"))
        self.footer = None if self.footer is None else check.whole_number(self.footer, option("footer"), 0, 1 << 30)
        if not all(isinstance(value, str | int | float | np.number) for value in self.na_values or ()):
            raise ValueError(f"na_values must be numbers or words, not {self.na_values!r}")

    @property
    def gaps(self) -> set[str]:
        return {
            value.strip() for value in self.na_values or () if isinstance(value, str) and not text.is_number(value, ".")
        }

    def codes(self, decimal: str) -> list[float]:
        spelt = (str(value) for value in self.na_values or ())
        values = (text.to_number(value, "." if "." in value else decimal) for value in spelt)
        return [value.real for value in values if value is not None]
