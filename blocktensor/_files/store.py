"""Blocks on disk, as a Zarr v3 group. docs/stores.md gives the format.

A chunk is a block's bytes and their CRC-32C, so tasks read and write chunks directly.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from blocktensor._checks import DTYPES, checked_layout
from blocktensor._files.generations import DESCRIPTION, PART, Draft, facts_in
from blocktensor._files.place import DRAFT_PREFIX, REQUESTS, Place
from blocktensor._files.place import Path as Path
from blocktensor._files.place import StorageOptions as StorageOptions
from blocktensor._storage.batches import index_chunks
from blocktensor._storage.blocks import Blocks, Spans, ranks_of
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES, Sink

FORMAT_VERSION = 1
_RESTORE = "restore it from a copy or compute it again"
_CRC_BYTES = 4
_BATCH = 64  # a task looks whether its save was given up after so many chunks
_Ranked = tuple[int, np.ndarray]  # a block's rank, and the block


def _crc(values: np.ndarray) -> int:
    import google_crc32c

    return int(google_crc32c.value(values.reshape(-1).view(np.uint8)))


def _digest(facts: dict[str, Any], checksums: np.ndarray) -> str:
    """Covers the description of the tensor and, through their checksums, its blocks."""
    described = json.dumps({key: facts[key] for key in sorted(facts) if key != "sha256"}, separators=(",", ":"))
    return hashlib.sha256(described.encode() + checksums.astype("<u4").tobytes()).hexdigest()


def _corner(block: np.ndarray) -> tuple[slice, ...]:
    """Where a short block lies in its padded chunk."""
    return tuple(map(slice, block.shape))


def _chunk_name(array: str, rank: int, layout: Layout) -> str:
    return f"{array}/c.{rank}" + ".0" * layout.order


def _batches(blocks: Blocks) -> Iterator[list[_Ranked]]:
    for index in index_chunks(blocks.layout, blocks.spans):
        ranked = zip(blocks.layout.rank(index).tolist(), blocks.views(index), strict=True)
        while batch := list(itertools.islice(ranked, _BATCH)):
            yield batch


def _at_once(layout: Layout, dtype: np.dtype) -> int:
    """Chunks in flight are copies, so together they hold at most a shard."""
    return min(REQUESTS, max(1, SHARD_BYTES // (layout.block_entries * dtype.itemsize)))


def _chunk(values: np.ndarray) -> tuple[memoryview, bytes]:
    """The two parts of a chunk's file: the values' bytes, and their checksum."""
    return values.reshape(-1).view(np.uint8).data, _crc(values).to_bytes(_CRC_BYTES, "little")


def _is_whole(chunk: bytes, size: int) -> bool:
    if len(chunk) != size + _CRC_BYTES:
        return False
    _, crc = _chunk(np.frombuffer(chunk, np.uint8, size))
    return crc == chunk[size:]


@dataclass(frozen=True)
class Writer(Sink):
    """Writes a task's blocks and returns their checksums."""

    place: Place
    array: str
    repeatable: bool = False
    """Whether a task may run more than once, as on a cluster. Another worker may round differently, and the checksums
    of the first run may have been recorded, so a chunk that is whole is then never written again."""
    keeps: ClassVar[bool] = False

    def allocate(self, spans: Spans) -> Blocks:
        self._check_wanted([])
        return super().allocate(spans)

    def finish(self, blocks: Blocks) -> np.ndarray:
        sums = []
        for batch in _batches(blocks):
            try:
                sums += self.place.each(self._write, batch, _at_once(self.layout, self.dtype))
            finally:
                self._check_wanted(batch)
        return np.array(sums, np.uint32)

    def _write(self, ranked: _Ranked) -> int:
        rank, block = ranked
        stored = self.dtype.newbyteorder("<")
        if block.shape != self.layout.block_shape:
            padded = np.zeros(self.layout.block_shape, stored)
            padded[_corner(block)] = block
            block = padded
        name = _chunk_name(self.array, rank, self.layout)
        values, crc = _chunk(block.astype(stored, copy=False))
        if not self.repeatable:
            self.place.write(name, values, crc)
        elif not self.place.write_new(name, values, crc):
            earlier = self.place.read(name) or b""
            if _is_whole(earlier, values.nbytes):
                crc = earlier[-_CRC_BYTES:]
            else:  # its writer died, on a file system that shows a file before it is complete
                self.place.write(name, values, crc)
        return int.from_bytes(crc, "little")

    def _check_wanted(self, written: list[_Ranked]) -> None:
        """Raise if the array is gone, as when the save was given up while this task ran.

        The chunks just `written` may have arrived after the save cleared its files away, so they are removed here.
        """
        if self.place.read(f"{self.array}/{DESCRIPTION}") is None:
            self.place.each(self.place.remove_file, [_chunk_name(self.array, rank, self.layout) for rank, _ in written])
            if written:
                self.place.remove_if_empty(self.array)
            raise FileNotFoundError(
                f"a worker cannot see {self.place}; save to a path or URL that every worker shares"
            ) from None


def _describe_array(place: Place, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype) -> None:
    import zarr
    from zarr.codecs import Crc32cCodec

    # No stored entry is NaN, so other readers do not take a lost chunk for zeros.
    fill = {"f": np.nan, "c": complex(np.nan, np.nan), "u": 0}[dtype.kind]
    files: dict[str, Any] = {}
    zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=fill,
        compressors=Crc32cCodec(),
        chunk_key_encoding={"name": "default", "separator": "." if len(shape) > 1 else "/"},
        serializer=zarr.codecs.BytesCodec(endian="little"),
        filters=None,
        zarr_format=3,
    )
    place.without_interruption(lambda text: place.write(f"{name}/{DESCRIPTION}", text), files[DESCRIPTION].to_bytes())


def _description(draft: Draft, layout: Layout, dtype: np.dtype, checksums: np.ndarray) -> bytes:
    facts = {
        "format_version": FORMAT_VERSION,
        "shape": layout.shape,
        "symmetry": layout.groups,
        "block_size": layout.block_size,
        "dtype": dtype.name,
        "blocks": draft.blocks,
        "checksums": draft.checksums,
    }
    attributes = {"blocktensor": facts | {"sha256": _digest(facts, checksums)}}
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=2).encode()


@contextlib.contextmanager
def saving(
    path: Path, layout: Layout, dtype: np.dtype, overwrite: bool, storage_options: StorageOptions = None
) -> Iterator[tuple[Writer, Callable[[Spans, np.ndarray], None]]]:
    """Gives a sink for the blocks and a function to record their checksums. Commits if nothing is raised."""
    place = Place.of(path, storage_options, writing=True)
    chunk_bytes = layout.block_entries * dtype.itemsize + _CRC_BYTES
    draft = Draft(place, layout.n_blocks * chunk_bytes, overwrite)
    checksums = np.zeros(layout.n_blocks, "<u4")

    def record(spans: Spans, sums: np.ndarray) -> None:
        checksums.put(ranks_of(spans), sums)

    with contextlib.closing(draft):
        try:
            draft.begin()
            _describe_array(
                place, draft.blocks, (layout.n_blocks, *layout.block_shape), (1, *layout.block_shape), dtype
            )
            yield Writer(layout, dtype, place, draft.blocks), record
            names = place.names(draft.blocks)
            for name in names:
                if name.startswith(DRAFT_PREFIX):  # of a worker that died
                    place.remove_file(f"{draft.blocks}/{name}")
            found = sum(name.startswith("c.") for name in names)
            if found < layout.n_blocks:
                raise FileNotFoundError(
                    f"only {found} of {layout.n_blocks} blocks reached {place}; every worker must share it"
                )
            _describe_array(place, draft.checksums, checksums.shape, checksums.shape, checksums.dtype)
            place.without_interruption(lambda name: place.write(name, *_chunk(checksums)), f"{draft.checksums}/c/0")
        except FileNotFoundError:
            draft.check_unrivalled()  # a save that finished first has cleared this one away
            raise
        draft.commit(_description(draft, layout, dtype, checksums))


def _facts(place: Place) -> dict[str, Any]:
    if (facts := facts_in(place.read(DESCRIPTION))) is not None:
        return facts
    if not place.info():
        raise FileNotFoundError(f"there is no saved tensor at {place}; check the path")
    if any(map(PART.fullmatch, place.names())):
        raise ValueError(f"{place} is an unfinished save, or its zarr.json is damaged; {_RESTORE}")
    if place.label.lower().endswith(".zip"):
        raise ValueError(f"{place} is an archive; name the tensor's folder in it, as in zip://A.zarr::{place}")
    raise ValueError(
        f"{place} is not a tensor saved by blocktensor; for a dense array use from_dense, or `blocktensor convert`"
    )


@dataclass(frozen=True)
class Reader:
    """Reads chunks into place, and checks each."""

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
                f"{place} has format version {version}, but this blocktensor reads up to version "
                f"{FORMAT_VERSION}; upgrade blocktensor"
            )
        try:
            if facts["dtype"] not in DTYPES or not all(PART.fullmatch(facts[k]) for k in ("blocks", "checksums")):
                raise ValueError("an unknown dtype or array name")
            if not (chunk := place.read(f"{facts['checksums']}/c/0")):
                raise ValueError("its checksums are missing")
            checksums = np.frombuffer(chunk, "<u4")
            if checksums[-1] != _crc(checksums[:-1]) or facts["sha256"] != _digest(facts, checksums[:-1]):
                raise ValueError("its description does not match its checksums")
            dtype = np.dtype(facts["dtype"])
            layout = checked_layout(tuple(facts["shape"]), facts["symmetry"], facts["block_size"], dtype)
        except (ValueError, KeyError, TypeError) as error:
            if _facts(place) != facts:  # it was replaced just now
                return cls.open(path, storage_options)
            raise ValueError(f"{place} is damaged ({error}); {_RESTORE}") from None
        return cls(place, layout, dtype, facts["blocks"], checksums[:-1])

    def fill(self, out: Blocks) -> None:
        for batch in _batches(out):
            self.place.each(self._read_block, batch, _at_once(self.layout, self.dtype))

    def _read_block(self, ranked: _Ranked) -> None:
        rank, block = ranked
        stored = self.dtype.newbyteorder("<")
        name = _chunk_name(self.array, rank, self.layout)
        expected = int(self.checksums[rank])
        in_place = block.shape == self.layout.block_shape and stored.isnative
        padded = block if in_place else np.empty(self.layout.block_shape, stored)
        # A bad copy in a cache says nothing of the original, so that is tried next.
        attempts = (False,) if self.place.cache is None else (True, False)
        for cached in attempts:
            tail = self._read_into(padded.reshape(-1).view(np.uint8).data, name, cached)
            if tail == expected.to_bytes(_CRC_BYTES, "little") and _crc(padded) == expected:
                if not in_place:
                    block[...] = padded[_corner(block)]
                return
        if tail is None:
            raise ValueError(
                f"chunk {self.place}/{name} is missing: the tensor is damaged, or was replaced after it was opened, "
                f"or this worker does not share the path. Load it again, or {_RESTORE}"
            )
        raise ValueError(f"chunk {self.place}/{name} is damaged: it is cut short or fails its checksum; {_RESTORE}")

    def _read_into(self, target: memoryview, name: str, cached: bool) -> bytes | None:
        """Returns what follows the target's bytes, or None if there is no such chunk."""
        if not self.place.local:
            data = self.place.read(name, cached)
            return data and _split(io.BytesIO(data), target)
        try:
            with open(self.place.path(name), "rb") as file:
                return _split(file, target)
        except FileNotFoundError:
            return None


def _split(file: io.BufferedIOBase, target: memoryview) -> bytes:
    """Fill the target, and return the checksum after it. One more byte is asked for, to notice a file too long."""
    file.readinto(target)
    return file.read(_CRC_BYTES + 1)
