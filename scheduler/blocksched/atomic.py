"""Write a file so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path


def check_folder(filename: str | os.PathLike[str]) -> None:
    """Raise unless a file can be put at this path. Links are followed, as `open` would."""
    path = Path(filename)
    for folder in (path.parent, Path(os.path.realpath(path)).parent):
        if not folder.is_dir():
            raise FileNotFoundError(f"cannot write {path}, because the folder {folder} does not exist; create it")
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}, because it is a folder; choose another name")
    if path.exists() and not path.is_file():
        raise FileExistsError(f"cannot write {path}, because it is a device or a pipe; choose another name")
    if path.exists() and not os.access(path, os.W_OK):  # a rename would not ask
        raise PermissionError(f"cannot replace {path}, because it is read-only; allow writing or choose another name")


def set_permissions(path: str | os.PathLike[str], like: os.stat_result) -> None:
    """Give a path another's owner, group and mode, as far as this user and this file system can."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # the group alone, which needs fewer rights than the owner
            os.chown(path, -1, like.st_gid)
        with contextlib.suppress(OSError):
            os.chown(path, like.st_uid, like.st_gid)
    with contextlib.suppress(OSError):
        os.chmod(path, stat.S_IMODE(like.st_mode))


@contextlib.contextmanager
def replacing(filename: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a path to write to, which takes the file's place and its permissions if nothing is raised."""
    check_folder(filename)
    path = Path(os.path.realpath(filename))
    draft = path.with_name(f".{uuid.uuid4().hex}{Path(filename).suffix}")
    earlier = path.stat() if path.exists() else None
    try:
        if earlier:  # what replaces a private file is private from its first byte
            draft.touch(stat.S_IRUSR | stat.S_IWUSR)
        yield draft
        if earlier:
            set_permissions(draft, earlier)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
