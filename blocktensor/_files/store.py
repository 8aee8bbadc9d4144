"""Blocks on disk, as a Zarr v3 group. docs/files.md gives the format.

A save writes a new *generation* of arrays beside any old one, and then replaces the group's
zarr.json, which names it. Until that one step the earlier tensor is whole.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from blocksched.units import format_bytes
from blocktensor._advice import advice, option
from blocktensor._checks import DTYPES, checked_layout, exact_bytes
from blocktensor._storage.batches import index_chunks
from blocktensor._storage.blocks import Blocks, Spans, ranks_of
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES, Sink

FORMAT_VERSION = 1
Path = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
_GENERATION = re.compile(r"(blocks|checksums|pending)-[0-9a-f]{32}")
_RESTORE = "restore it from a copy or compute it again"


@dataclass(frozen=True)
class Place:
    """A directory on any fsspec file system, by a path that means the same on every worker."""

    fs: Any
    root: str

    @classmethod
    def of(cls, path: Path, storage_options: StorageOptions = None) -> Place:
        import fsspec

        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f"expected a path or an fsspec URL, not {path!r}")
        name = os.fspath(path)
        if "://" not in name:  # characters such as * are part of a plain name
            return cls(fsspec.filesystem("file"), os.path.abspath(os.path.expanduser(name)))
        try:
            fs, root = fsspec.core.url_to_fs(name, **(storage_options or {}))
        except ImportError as error:
            raise ValueError(f"cannot open {name}: {error}") from None
        return cls(fs, root.rstrip("/"))

    @property
    def local(self) -> bool:
        return "file" in self.fs.protocol

    def names(self) -> list[str]:
        self.fs.invalidate_cache()
        return [entry.rstrip("/").rsplit("/", 1)[-1] for entry in self.fs.ls(self.root, detail=False)]

    def remove(self, name: str) -> None:
        path = f"{self.root}/{name}"
        with contextlib.suppress(OSError):
            if self.local:  # fsspec would expand * and [] in the path
                (shutil.rmtree if os.path.isdir(path) else os.remove)(path)
            else:
                self.fs.rm(path, recursive=True)

    def zarr_store(self, name: str) -> Any:
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
        from zarr.storage import FsspecStore, LocalStore

        if self.local:
            return LocalStore(f"{self.root}/{name}")
        return FsspecStore(AsyncFileSystemWrapper(self.fs, asynchronous=True), path=f"{self.root}/{name}")


def _crc(values: np.ndarray) -> int:
    import google_crc32c

    return int(google_crc32c.value(values.reshape(-1).view(np.uint8)))


def _digest(facts: dict[str, Any], checksums: np.ndarray) -> str:
    """Covers the description of the tensor and, through their checksums, its blocks."""
    described = json.dumps({key: facts[key] for key in sorted(facts) if key != "sha256"}, separators=(",", ":"))
    return hashlib.sha256(described.encode() + checksums.astype("<u4").tobytes()).hexdigest()


def _corner(block: np.ndarray) -> tuple[slice, ...]:
    return tuple(map(slice, block.shape))


@dataclass(frozen=True)
class Writer(Sink):
    """Writes a task's blocks and returns their checksums."""

    place: Place
    array: str
    keeps: ClassVar[bool] = False

    def finish(self, blocks: Blocks) -> np.ndarray:
        import zarr

        try:
            array = zarr.open_array(self.place.zarr_store(self.array), mode="r+", zarr_format=3)
        except FileNotFoundError:
            raise FileNotFoundError(
                f"a worker cannot see {self.place.root}; save to a path or URL that every worker shares"
            ) from None
        layout, stored, sums = self.layout, self.dtype.newbyteorder("<"), []
        step = min(256, max(1, SHARD_BYTES // 4 // (layout.block_entries * stored.itemsize)))
        for start, stop in blocks.spans:
            for at in range(start, stop, step):
                index = layout.indices(at, min(stop, at + step))
                stack = np.zeros((len(index), *layout.block_shape), stored)
                for padded, block in zip(stack, blocks.views(index), strict=True):
                    padded[_corner(block)] = block
                    sums.append(_crc(padded))
                array[at : at + len(index)] = stack
        return np.array(sums, np.uint32)


def _create_array(place: Place, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype) -> Any:
    import zarr
    from zarr.codecs import Crc32cCodec

    # No stored entry is NaN, so Zarr skips no chunk, and other readers do not take a lost one for zeros.
    fill = {"f": np.nan, "c": complex(np.nan, np.nan), "u": 0}[dtype.kind]
    return zarr.create_array(
        place.zarr_store(name),
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=fill,
        compressors=Crc32cCodec(),
        chunk_key_encoding={"name": "default", "separator": "."} if len(shape) > 1 else None,
        config={"write_empty_chunks": True},
        zarr_format=3,
    )


def _check_destination(place: Place, size: int, overwrite: bool) -> None:
    if place.root.lower().endswith((".npy", ".npz", ".txt", ".csv")):
        raise ValueError(
            f"save writes Zarr, so end the path in .zarr, not as in {place.root}; for other formats use to_dense() "
            "or to_packed() with NumPy, or `blocktensor convert`"
        )
    if place.fs.isfile(place.root):
        raise FileExistsError(
            f"{place.root} exists and is not a saved tensor, so it is never replaced; choose another path"
        )
    if place.fs.exists(place.root) and (names := place.names()):
        if not any(map(_GENERATION.fullmatch, names)) and _facts(place, quiet=True) is None:
            raise FileExistsError(
                f"{place.root} exists and holds other files, which are never replaced; choose another path"
            )
        if not overwrite:
            raise FileExistsError(advice(f"{place.root} exists; pass ", option("overwrite", True), " to replace it"))
    if place.local:
        folder = place.root
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if size > (free := shutil.disk_usage(folder).free):
            raise NoRoomError(
                errno.ENOSPC, f"saving needs {exact_bytes(size)}, but {folder} has {format_bytes(free)} free"
            )


class NoRoomError(OSError, ValueError):
    """The disk is too small for the tensor."""


@contextlib.contextmanager
def saving(
    path: Path, layout: Layout, dtype: np.dtype, overwrite: bool, storage_options: StorageOptions = None
) -> Iterator[tuple[Writer, Callable[[Spans, np.ndarray], None]]]:
    """Gives a sink for the blocks and a function to record their checksums. Commits if nothing is raised."""
    place, generation = Place.of(path, storage_options), uuid.uuid4().hex
    _check_destination(place, layout.n_blocks * (layout.block_entries * dtype.itemsize + 4), overwrite)
    existed = place.fs.exists(place.root)
    old = [name for name in place.names() if _GENERATION.fullmatch(name)] if existed else []
    blocks, sums, pending = (f"{kind}-{generation}" for kind in ("blocks", "checksums", "pending"))
    checksums = np.zeros(layout.n_blocks, np.uint32)
    try:
        _create_array(place, blocks, (layout.n_blocks, *layout.block_shape), (1, *layout.block_shape), dtype)
        yield Writer(layout, dtype, place, blocks), lambda spans, values: checksums.put(ranks_of(spans), values)
        found = sum(name.startswith("c.") for name in Place(place.fs, f"{place.root}/{blocks}").names())
        if found < layout.n_blocks:
            raise OSError(f"only {found} of {layout.n_blocks} blocks reached {place.root}; every worker must share it")
        _create_array(place, sums, checksums.shape, checksums.shape, checksums.dtype)[:] = checksums
        facts = {
            "format_version": FORMAT_VERSION,
            "shape": layout.shape,
            "symmetry": layout.groups,
            "block_size": layout.block_size,
            "dtype": dtype.name,
            "blocks": blocks,
            "checksums": sums,
        }
        attributes = {"blocktensor": facts | {"sha256": _digest(facts, checksums)}}
        group = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=2).encode()
        if place.local:
            place.fs.pipe_file(f"{place.root}/{pending}", group)
            os.replace(f"{place.root}/{pending}", f"{place.root}/zarr.json")
        else:  # an object store replaces a key in one step
            place.fs.pipe_file(f"{place.root}/zarr.json", group)
    except BaseException:
        if (_facts(place, quiet=True) or {}).get("blocks") != blocks:
            for name in (blocks, sums, pending):
                place.remove(name)
            if not existed:
                with contextlib.suppress(OSError):
                    place.fs.rmdir(place.root)
        raise
    for name in old:
        place.remove(name)


def _facts(place: Place, quiet: bool = False) -> Any:
    try:
        return dict(json.loads(place.fs.cat_file(f"{place.root}/zarr.json"))["attributes"]["blocktensor"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        if quiet:
            return None
        if not place.fs.exists(place.root):
            raise FileNotFoundError(f"there is no saved tensor at {place.root}; check the path") from None
        if isinstance(error, PermissionError):
            raise
        if place.fs.isdir(place.root) and any(map(_GENERATION.fullmatch, place.names())):
            raise ValueError(f"{place.root} is an unfinished save, or its zarr.json is damaged; {_RESTORE}") from None
        raise ValueError(
            f"{place.root} is not a tensor saved by blocktensor; for a dense array use from_dense, "
            "or `blocktensor convert`"
        ) from None


@dataclass(frozen=True)
class Reader:
    """Reads chunks straight into place: each is the block's bytes and their CRC-32C."""

    place: Place
    layout: Layout
    dtype: np.dtype
    array: str
    checksums: np.ndarray

    @classmethod
    def open(cls, path: Path, storage_options: StorageOptions = None) -> Reader:
        place = Place.of(path, storage_options)
        facts = _facts(place)
        if isinstance(version := facts.get("format_version"), int) and version > FORMAT_VERSION:
            raise ValueError(
                f"{place.root} has format version {version}, but this blocktensor reads up to version "
                f"{FORMAT_VERSION}; upgrade blocktensor"
            )
        try:
            if facts["dtype"] not in DTYPES or not all(
                _GENERATION.fullmatch(facts[k]) for k in ("blocks", "checksums")
            ):
                raise ValueError("an unknown dtype or array name")
            chunk = place.fs.cat_file(f"{place.root}/{facts['checksums']}/c/0")
            checksums = np.frombuffer(chunk, "<u4")
            if checksums[-1] != _crc(checksums[:-1]) or facts["sha256"] != _digest(facts, checksums[:-1]):
                raise ValueError("its description does not match its checksums")
            dtype = np.dtype(facts["dtype"])
            layout = checked_layout(tuple(facts["shape"]), facts["symmetry"], facts["block_size"], dtype)
        except (FileNotFoundError, ValueError, KeyError, TypeError, IndexError) as error:
            raise ValueError(f"{place.root} is damaged ({error}); {_RESTORE}") from None
        return cls(place, layout, dtype, facts["blocks"], checksums[:-1])

    def _read_chunk(self, rank: int, padded: np.ndarray) -> None:
        name = f"{self.place.root}/{self.array}/c.{rank}" + ".0" * self.layout.order
        try:
            with open(name, "rb") if self.place.local else self.place.fs.open(name, "rb") as file:
                size, tail = file.readinto(padded.reshape(-1).view(np.uint8).data), file.read(5)
        except FileNotFoundError:
            raise ValueError(
                f"chunk {name} is missing: the tensor is damaged, or was replaced after it was opened, or this "
                f"worker does not share the path. Load it again, or {_RESTORE}"
            ) from None
        expected = int(self.checksums[rank])
        if size != padded.nbytes or tail != expected.to_bytes(4, "little") or _crc(padded) != expected:
            raise ValueError(f"chunk {name} is damaged: it is cut short or fails its checksum; {_RESTORE}")

    def fill(self, out: Blocks) -> None:
        layout, stored = self.layout, self.dtype.newbyteorder("<")
        for index in index_chunks(layout, out.spans):
            for rank, block in zip(layout.rank(index).tolist(), out.views(index), strict=True):
                if block.shape == layout.block_shape and stored.isnative:
                    self._read_chunk(rank, block)
                else:
                    self._read_chunk(rank, padded := np.empty(layout.block_shape, stored))
                    block[...] = padded[_corner(block)]
