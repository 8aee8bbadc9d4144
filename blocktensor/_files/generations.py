"""Replace what a folder holds in one step, whatever is interrupted and whoever else is saving.

A save writes a new *generation* of arrays beside any old one, and then replaces zarr.json, which names it. A
generation is removed only once zarr.json neither names it nor can come to name it:

- Where files can be renamed, its `pending` file becomes zarr.json. That is made first and removed first.
- On S3, zarr.json is written on the condition that it has not changed since the save began.
- Elsewhere that is checked just before it is written.
"""

from __future__ import annotations

import contextlib
import errno
import json
import os
import re
import shutil
import uuid
from typing import Any

from blocksched.atomic import check_folder, set_permissions
from blocksched.units import format_bytes
from blocktensor._advice import advice, option
from blocktensor._checks import exact_bytes
from blocktensor._files.place import Place, link_new

DESCRIPTION = "zarr.json"
PART = re.compile(r"(?:blocks|checksums|pending)-([0-9a-f]{32})")


class NoRoomError(OSError, ValueError):
    """The disk is too small for the tensor."""


def facts_in(description: bytes | None) -> dict[str, Any] | None:
    """The attribute "blocktensor" of a zarr.json; None if there is no such file or attribute."""
    try:
        return dict(json.loads(description or b"")["attributes"]["blocktensor"])
    except (ValueError, KeyError, TypeError):
        return None


def _in_use(place: Place, generation: str) -> bool:
    """Whether zarr.json names this generation. Raises if zarr.json cannot be read."""
    return generation.encode() in (place.read(DESCRIPTION) or b"")


def _discard(place: Place, generation: str) -> None:
    """Remove a generation unless it is the tensor. What cannot be removed now is left to the next save."""
    with contextlib.suppress(Exception):
        if place.renames:
            place.remove_file(f"pending-{generation}")
        if not _in_use(place, generation):
            place.remove_file(f"blocks-{generation}/{DESCRIPTION}")  # which tells the writers to stop
            place.remove_folder(f"blocks-{generation}")
            place.remove_folder(f"checksums-{generation}")


class Draft:
    """A generation that is not yet the tensor. Making one checks the destination, and writes nothing."""

    def __init__(self, place: Place, size: int, overwrite: bool) -> None:
        self.place, self.generation = place, uuid.uuid4().hex
        self.blocks, self.checksums = f"blocks-{self.generation}", f"checksums-{self.generation}"
        self._pending = f"pending-{self.generation}"
        self._in_doubt = False
        """Whether a write of zarr.json was sent, and may still arrive although it seemed to fail."""
        found = place.info()
        if found and found["type"] != "directory":
            raise FileExistsError(
                f"{place} exists and is not a saved tensor, so it is never replaced; choose another path"
            )
        self._existed = bool(found)
        self._etag = place.info(DESCRIPTION).get("ETag") if place.speaks("s3") else None
        self._earlier = place.read(DESCRIPTION)
        """zarr.json as it was when this save began."""
        names = place.names()
        self._others = {part[1] for part in map(PART.fullmatch, names) if part}
        if names and not self._others and facts_in(self._earlier) is None:
            raise FileExistsError(
                f"{place} exists and holds other files, which are never replaced; choose another path"
            )
        if self._earlier is not None:
            self._check_replacing(overwrite)
        if place.local:
            self._check_room(size)

    def _check_replacing(self, overwrite: bool) -> None:
        if not overwrite:
            raise FileExistsError(advice(f"{self.place} exists; pass ", option("overwrite", True), " to replace it"))
        if self.place.writes_in_place:
            raise FileExistsError(
                f"{self.place} exists, and this file system cannot replace it in one step, so a failure could lose "
                "both tensors; save to a new path"
            )
        if self.place.local:
            check_folder(self.place.path(DESCRIPTION))

    def _check_room(self, size: int) -> None:
        folder = self.place.root
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if size > shutil.disk_usage(folder).free:
            self._discard_others()  # a killed save may hold the room
        if size > (free := shutil.disk_usage(folder).free):
            raise NoRoomError(
                errno.ENOSPC, f"saving needs {exact_bytes(size)}, but {folder} has {format_bytes(free)} free"
            )

    def _discard_others(self) -> None:
        for generation in self._others:
            _discard(self.place, generation)

    def begin(self) -> None:
        self.place.make_folder()
        if self.place.renames:
            self.place.write(self._pending)
        for folder in (self.blocks, f"{self.checksums}/c"):
            self.place.make_folder(folder)

    def check_unrivalled(self) -> None:
        """Raise if another save has finished since this one began."""
        if self.place.read(DESCRIPTION) != self._earlier:
            raise self._outrun() from None

    def _outrun(self) -> FileExistsError:
        return FileExistsError(
            f"another save to {self.place} ran at the same time, so this one was given up; save to separate paths"
        )

    def commit(self, description: bytes) -> None:
        """Make this generation the tensor, with `description` as zarr.json."""
        with self.place.turn():
            self.check_unrivalled()
            self._in_doubt = not self.place.renames
            try:
                replace = self._rename if self.place.renames else self._put
                self.place.without_interruption(replace, description)
            except OSError as error:
                if _in_use(self.place, self.generation):  # it succeeded, and only the answer was lost
                    return
                outrun = isinstance(error, FileExistsError) or self.place.read(DESCRIPTION) != self._earlier
                if outrun or isinstance(error, PermissionError):
                    self._in_doubt = False
                if outrun:
                    raise self._outrun() from None
                raise

    def _rename(self, description: bytes) -> None:
        pending, target = self.place.path(self._pending), self.place.path(DESCRIPTION)
        with self.place.fs.open(pending, "r+b") as file:  # which does not make it again if it was removed
            file.write(description)
        if not self.place.local:
            self.place.fs.mv(pending, target)
        elif self._earlier is not None:
            self._keep_permissions()
            os.replace(pending, target)
        else:
            link_new(pending, target)

    def _put(self, description: bytes) -> None:
        conditions: dict[str, str] = {}
        if self.place.speaks("s3"):
            conditions = {"IfMatch": self._etag} if self._etag else {"IfNoneMatch": "*"}
        try:
            self.place.write(DESCRIPTION, description, **conditions)
        except OSError as error:
            if error.errno != errno.ENOSYS:  # not every server that speaks S3 knows conditions
                raise
            self.place.write(DESCRIPTION, description)

    def _keep_permissions(self) -> None:
        """The new files take those of the old zarr.json, and the new folders those of the old blocks."""
        path = self.place.path
        old_facts = facts_in(self._earlier) or {}
        old_blocks = str(old_facts.get("blocks"))
        old_folder = path(old_blocks) if PART.fullmatch(old_blocks) and os.path.isdir(path(old_blocks)) else path()
        like_file = os.stat(path(DESCRIPTION))
        like_folder = os.stat(old_folder)
        new_file = os.stat(path(self._pending))
        differ = any(getattr(like_file, field) != getattr(new_file, field) for field in ("st_mode", "st_uid", "st_gid"))
        for array in (self.blocks, self.checksums):
            for folder, _, files in os.walk(path(array)):
                if differ:
                    for file in files:
                        set_permissions(os.path.join(folder, file), like_file)
                set_permissions(folder, like_folder)
        set_permissions(path(self._pending), like_file)

    def close(self) -> None:
        """Remove the generations that zarr.json does not name. If a write of it may yet arrive, remove nothing."""
        with contextlib.suppress(Exception):
            if _in_use(self.place, self.generation):
                self._others.add(self.generation)  # for its pending file
                self._discard_others()
            elif not self._in_doubt:
                _discard(self.place, self.generation)
                if not self._existed:
                    self.place.remove_if_empty()
