"""A folder on a disk or at an fsspec URL, and the few things that a store does there.

fsspec reads ``*`` and ``[]`` as patterns, answers from old listings, and shares one connection among threads.
None of that gets past this file.
"""

from __future__ import annotations

import contextlib
import errno
import glob
import inspect
import os
import re
import shutil
import threading
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

Path = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
Item = TypeVar("Item")

REQUESTS = 10
"""The most requests that one task has in flight: the size of s3fs's pool of connections."""

DRAFT_PREFIX = "draft-"
"""Begins the name of a file that is still being written."""

_CONDITION_NOT_KEPT = (errno.ENOSYS, errno.EINVAL)
"""A server that speaks S3 may not know conditions, and some releases of s3fs report an unmet one as invalid."""

_READ_ONLY = {"zip", "tar", "libarchive", "http", "https", "reference", "git", "github", "data"}
_RENAMING = {"sftp", "ssh"}
_WRITTEN_IN_PLACE = {"ftp", "smb", "hdfs", "arrow_hdfs", "webhdfs"}
_PARSED_AS_URL = {"http", "https", *_RENAMING, *_WRITTEN_IN_PLACE}
_one_at_a_time = threading.RLock()


def _new_lock() -> None:
    global _one_at_a_time
    _one_at_a_time = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def link_new(source: str, target: str) -> None:
    """Give a file a name that is free. Unlike a rename, it raises FileExistsError if another file got there first."""
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        if os.path.exists(target):
            raise FileExistsError(target) from None
        os.replace(source, target)


def without_secrets(url: str) -> str:
    """With no user, password or query, any of which may be a credential."""
    return re.sub(r"\?[^/]*=.*", "?...", re.sub(r"://[^/]*@", "://", url)) if "://" in url else url


def _real(path: str) -> str:
    """`abspath` would drop ``link/..`` by its spelling, where the system follows the link."""
    return os.path.realpath(os.path.expanduser(path))


def _copied(options: Any) -> Any:
    return {key: _copied(value) for key, value in options.items()} if isinstance(options, Mapping) else options


def _refuse(odd: list[str], label: str) -> None:
    """Raise if `odd` has any of a URL's characters, which would make the file system take it for another URL."""
    if odd:
        raise ValueError(f"{odd[0]!r} cannot be part of a name in a URL such as {label}; choose a name without it")


def _marks_lost_in_parsing(url: str) -> list[str]:
    """Any "?" or "#" in the URL's path that the file system would take for the start of a query or a fragment."""
    import fsspec

    protocol = url.split("://")[0]
    path = url.split("://")[-1].partition("/")[2]
    kept = "" if protocol in _PARSED_AS_URL else fsspec.core.strip_protocol(url)
    return [mark for mark in "?#" if mark in path and mark not in kept]


@dataclass(frozen=True, repr=False)
class Place:
    """`root` means the same on every worker. Messages use `str(place)`, which holds no secret."""

    fs: Any
    root: str
    label: str
    cache: Any = None
    """`fs` behind the cache that the URL asked for. It may be old, so it serves only files that never change."""

    @classmethod
    def of(cls, path: Path, storage_options: StorageOptions = None, writing: bool = False) -> Place:
        import fsspec
        from fsspec.implementations.cached import CachingFileSystem
        from fsspec.implementations.local import LocalFileSystem

        if not isinstance(path, str | os.PathLike) or not isinstance(name := os.fspath(path), str) or not name:
            raise ValueError(f"expected a path or an fsspec URL, not {path!r}")
        if not isinstance(storage_options, Mapping | None):
            raise ValueError(f"storage_options must be a dict, not a {type(storage_options).__name__}")
        *outer, last = name.split("::")
        if "://" not in name and not (outer and outer[0] in fsspec.available_protocols()):
            return cls(LocalFileSystem(), _real(name), _real(name))
        label = without_secrets(name)
        if writing and (fixed := _READ_ONLY.intersection(link.split("://")[0] for link in (*outer, last))):
            raise ValueError(
                f"cannot save to {label}: {min(fixed)} is only read. Save to a folder, and then pack or upload that"
            )
        if "://" not in last or last.startswith("file://"):  # workers have working folders of their own
            last = "file://" + _real(last.removeprefix("file://"))
        try:
            _refuse(_marks_lost_in_parsing(last), label)
            given, root = fsspec.core.url_to_fs("::".join([*outer, last]), **_copied(storage_options or {}))
        except ImportError as error:
            raise ValueError(f"cannot open {label}: {error}") from None
        fs = given
        while isinstance(fs, CachingFileSystem):
            fs = fs.fs
        if isinstance(fs, LocalFileSystem):
            return cls(fs, _real(root), _real(root))
        cache = None if fs is given or writing else given
        place = cls(fs, root.rstrip("/"), label, cache)
        place._check_spelling()
        return place

    def _check_spelling(self) -> None:
        odd = re.findall(r"\?versionId=", self.root)
        if self.concurrent:  # these go by HTTP, where some servers and proxies resolve dots and some do not
            odd += [part for part in self.root.split("/") if part in (".", "..")]
        # fsspec passes what follows "::" as the option "fo". A file system that takes none had "::" in a name.
        if "fo" in self.fs.storage_options and "fo" not in inspect.signature(type(self.fs).__init__).parameters:
            odd.append("::")
        _refuse(odd, self.label)

    def __repr__(self) -> str:
        return self.label

    def speaks(self, *protocols: str) -> bool:
        own = self.fs.protocol
        return not {*protocols}.isdisjoint([own] if isinstance(own, str) else own)

    @property
    def local(self) -> bool:
        return self.speaks("file")

    @property
    def concurrent(self) -> bool:
        return bool(self.fs.async_impl)

    @property
    def renames(self) -> bool:
        """Whether a rename replaces a file in one step. In an object store, writing it does."""
        return self.speaks("file", *_RENAMING)

    @property
    def writes_in_place(self) -> bool:
        """Whether nothing replaces a file in one step."""
        return self.speaks(*_WRITTEN_IN_PLACE)

    @property
    def has_folders(self) -> bool:
        return self.renames or self.writes_in_place

    def path(self, name: str = "") -> str:
        return "/".join(filter(None, (self.root, name)))

    def turn(self) -> contextlib.AbstractContextManager[Any]:
        """Held around each use of a file system that threads cannot share."""
        return contextlib.nullcontext() if self.local or self.concurrent else _one_at_a_time

    def each(self, function: Callable[[Item], Any], items: Iterable[Item], at_once: int = REQUESTS) -> list[Any]:
        """Call the function on each item, several at once where the file system allows.

        Ctrl-C cannot recall a request, so it takes effect only when those that were sent have been answered.
        """
        if not self.concurrent:
            return list(map(function, items))
        pool = ThreadPoolExecutor(at_once, "store")
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def without_interruption(self, function: Callable[[Item], Any], item: Item) -> None:
        """One call, whose request to a server is answered before Ctrl-C takes effect."""
        self.each(function, [item])

    def info(self, name: str = "") -> dict[str, Any]:
        """As it is now; empty if there is nothing of that name."""
        with self.turn():
            self.fs.invalidate_cache()
            try:
                return dict(self.fs.info(self.path(name)))
            except (FileNotFoundError, NotADirectoryError):
                return {}

    def names(self, folder: str = "") -> list[str]:
        with self.turn():
            self.fs.invalidate_cache()
            try:
                if self.local:
                    return os.listdir(self.path(folder))
                entries = self.fs.ls(self.path(folder), detail=False)
            except (FileNotFoundError, NotADirectoryError):
                return []
        # An object store may list a marker for the folder itself.
        return [entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries if entry.rstrip("/") != self.path(folder)]

    def read(self, name: str, cached: bool = False) -> bytes | None:
        """The file's bytes. None only if it is known that there is no such file; any other failure raises."""
        try:
            if cached and self.cache is not None:
                with _one_at_a_time, self.cache.open(self.path(name), "rb") as file:
                    return bytes(file.read())
            with self.turn():
                # Without a range, s3fs first asks for the size, or takes it from an old listing.
                return bytes(self.fs.cat_file(self.path(name), start=0 if self.speaks("s3") else None))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except KeyError:  # as an archive says it
            if self.info(name):
                raise
            return None
        except OSError as error:
            if error.errno == errno.EINVAL and self.info(name).get("size") == 0:  # which has no range
                return b""
            raise

    def write(self, name: str, *parts: Any, **conditions: Any) -> None:
        """It makes no folder, so a late writer cannot bring back one that was cleared away."""
        if self.local:
            with open(self.path(name), "wb") as file:
                file.writelines(parts)
        else:
            with self.turn():
                self.fs.pipe_file(self.path(name), b"".join(parts), **conditions)

    def write_new(self, name: str, *parts: Any) -> bool:
        """Write a file unless there is one, and say whether that was so. On a disk and on S3 it is one step."""
        if self.local:
            return self._link_new(name, parts)
        if self.speaks("s3"):
            try:
                self.write(name, *parts, IfNoneMatch="*")
                return True
            except FileExistsError:
                return False
            except OSError as error:
                if error.errno not in _CONDITION_NOT_KEPT:
                    raise
        if self.info(name):
            return False
        self.write(name, *parts)
        return True

    def _link_new(self, name: str, parts: tuple[Any, ...]) -> bool:
        draft = os.path.join(os.path.dirname(name), f"{DRAFT_PREFIX}{uuid.uuid4().hex}")
        try:
            self.write(draft, *parts)
            link_new(self.path(draft), self.path(name))
            return True
        except FileExistsError:
            return False
        finally:
            self.remove_file(draft)

    def make_folder(self, name: str = "") -> None:
        if self.has_folders:
            with self.turn():
                self.fs.makedirs(self.path(name), exist_ok=True)

    def remove_file(self, name: str) -> None:
        with self.turn(), contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(self.path(name))

    def remove_if_empty(self, name: str = "") -> None:
        if self.has_folders:
            with self.turn(), contextlib.suppress(OSError):
                self.fs.rmdir(self.path(name))

    def remove_folder(self, name: str) -> None:
        path = self.path(name)
        if self.local:
            if os.path.islink(path):
                os.remove(path)
            shutil.rmtree(path, ignore_errors=True)
            return
        with self.turn():
            self.fs.invalidate_cache()
            found = self.fs.find(path, withdirs=self.has_folders, detail=True)
            if found and not self.has_folders and not glob.has_magic(path):
                self.fs.rm(list(found))  # many keys in one request
                return
            self.each(self.fs.rm_file, [key for key, entry in found.items() if entry["type"] != "directory"])
            for folder in sorted((key for key, entry in found.items() if entry["type"] == "directory"), reverse=True):
                self.fs.rmdir(folder)
