"""Keep each case as it ends, so that an interrupted test loses nothing and running it again resumes."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import platform
from collections.abc import Collection
from pathlib import Path

from blocksched.atomic import replacing
from blocktensor._advice import advice, option
from blocktensor._scaling.cases import Row
from blocktensor._version import __version__

NAME = "finished.json"


def key_of(row: Row, *settings: object) -> str:
    """All that a result depends on. The experiment is left out, since two may share a case."""
    case = (row.order, row.n, row.block_size, row.method, row.scheduler, row.workers)
    return " ".join(map(str, (__version__, platform.node(), *case, *settings)))


class Journal:
    """The finished rows by their keys. With no folder they are kept in memory only.

    Without `resume`, the keys `wanted` are forgotten, so that they are measured again. Other rows stay.
    """

    def __init__(self, folder: Path | None, resume: bool, wanted: Collection[str]) -> None:
        self.path = None if folder is None else folder / NAME
        self.rows: dict[str, Row] = {}
        if self.path is None or not self.path.exists():
            return
        if resume:
            self.rows = _read(self.path)
        else:
            with contextlib.suppress(ValueError):  # a file that cannot be read is replaced
                self.rows = {key: row for key, row in _read(self.path).items() if key not in wanted}

    def add(self, key: str, row: Row) -> None:
        self.rows[key] = row
        if self.path is not None:
            with replacing(self.path) as draft:
                rows = {key: dataclasses.asdict(row) for key, row in self.rows.items()}
                draft.write_text(json.dumps(rows, indent=1), encoding="utf-8")


def _read(path: Path) -> dict[str, Row]:
    def row(fields: dict) -> Row:
        fields |= {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
        return Row(**fields)

    try:
        return {key: row(fields) for key, fields in json.loads(path.read_text(encoding="utf-8")).items()}
    except (ValueError, TypeError, AttributeError):
        words = f"{path} is not a record of scaling tests; choose another folder, or replace it with "
        raise ValueError(advice(words, option("resume", False))) from None
