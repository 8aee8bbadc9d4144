"""Write a file so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


def check_folder(filename: str | os.PathLike[str]) -> None:
    path = Path(filename)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}, because the folder {path.parent} does not exist; create it")
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}, because it is a folder; choose another name")


@contextlib.contextmanager
def replacing(filename: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a path to write to, which takes the file's place if nothing is raised."""
    check_folder(filename)
    path = Path(filename).resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}{Path(filename).suffix}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
