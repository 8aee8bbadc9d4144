"""The table of file formats, and which of them a path has.

A new format is a module in this folder and a row in `_TABLE`. `load`, `save` and the commands take it from there.
"""

from __future__ import annotations

import errno
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from blocktensor._advice import advice, option
from blocktensor._checks import one_of
from blocktensor._files import fcidump, hdf5, matlab, npy, packed_text, phonopy, spectro, store, text, tns, values
from blocktensor._files.contents import Contents, Export, ReadOptions, Traits
from blocktensor._files.place import without_secrets


@dataclass(frozen=True, kw_only=True)
class Format:
    """How a format is recognized, read and written. Zarr is only recognized here: tasks read and write it."""

    suffixes: tuple[str, ...] = ()
    has_usual_name: Callable[[str], bool] | None = None
    """For a name in lower case that has no known suffix."""
    trust_name: bool = True
    """Whether the name outweighs first lines that only resemble another format."""
    has_signature: Callable[[Path], bool] | None = None
    """For a binary format. It outweighs any name."""
    starts_like: Callable[[Path, Sequence[text.Line]], bool] | None = None
    """For a text format, given the file's first lines."""
    declares_itself: bool = False
    """Whether those lines leave no doubt, and so outweigh any name."""

    holds_arrays: bool = False
    """Whether it holds plain arrays, which may be a matrix or samples too. `arrays.py` opens those."""
    read: Callable[[Path, ReadOptions], Contents] | None = None
    """For the formats that hold one tensor and nothing else."""
    traits: Callable[[Path], Traits] = lambda path: Traits()

    check: Callable[[Export], None] = lambda export: None
    """Refuses a tensor that the format cannot hold, before any work."""
    write: Callable[[Path, Export], None] | None = None
    describe: Callable[[Export], str] | None = None
    """Says what is written, where the format leaves a choice."""
    takes_layout: bool = False
    """Whether it can hold the unique entries in place of the dense array."""
    records_unit: bool = False
    writes_text: bool = False
    writes_unique_entries: bool = False


def _starts_with(*signatures: bytes) -> Callable[[Path], bool]:
    def has_signature(path: Path) -> bool:
        with open(path, "rb") as file:
            return file.read(max(map(len, signatures))).startswith(signatures)

    return has_signature


# Where a file fits several rows, the first wins.
_TABLE = {
    "zarr": Format(suffixes=(".zarr",), trust_name=False),
    "npy": Format(
        suffixes=(".npy",),
        has_signature=_starts_with(b"\x93NUMPY"),
        holds_arrays=True,
        write=npy.write_npy,
        takes_layout=True,
    ),
    "npz": Format(
        suffixes=(".npz",), has_signature=npy.is_npz, holds_arrays=True, check=npy.check_npz, write=npy.write_npz
    ),
    "mat": Format(
        suffixes=(".mat",),
        has_signature=_starts_with(b"MATLAB 5.0 MAT", b"MATLAB 7.0 MAT", b"MATLAB 7.3 MAT"),
        holds_arrays=True,
        check=matlab.check,
        write=matlab.write,
    ),
    "hdf5": Format(
        suffixes=(".hdf5", ".h5"),
        has_signature=_starts_with(b"\x89HDF\r\n"),
        holds_arrays=True,
        traits=hdf5.traits,
        check=hdf5.check,
        write=hdf5.write,
        describe=hdf5.describe,
        takes_layout=True,
        records_unit=True,
    ),
    "hdf5-plain": Format(
        holds_arrays=True,
        traits=hdf5.traits,
        write=hdf5.write_plain,
        describe=hdf5.describe_plain,
        takes_layout=True,
        records_unit=True,
    ),
    "text": Format(
        suffixes=(".txt", ".csv", ".dat"),
        trust_name=False,
        starts_like=lambda path, lines: packed_text.declared(path) is not None,
        declares_itself=True,
        read=packed_text.read,
        traits=packed_text.traits,
        check=packed_text.check,
        write=packed_text.write,
        writes_text=True,
        writes_unique_entries=True,
    ),
    "fcidump": Format(
        has_usual_name=lambda name: "fcidump" in name,
        trust_name=False,
        starts_like=lambda path, lines: fcidump.starts_like(lines),
        declares_itself=True,
        read=fcidump.read,
        traits=lambda path: Traits(packing="s8"),
        check=fcidump.refuse_a_tensor,
    ),
    "tns": Format(
        suffixes=(".tns",),
        starts_like=lambda path, lines: tns.starts_like(lines),
        declares_itself=True,
        holds_arrays=True,
        check=lambda export: export.check_real("tns"),
        write=tns.write,
        writes_text=True,
    ),
    "phonopy": Format(
        has_usual_name=lambda name: "force_constants" in name,
        starts_like=lambda path, lines: phonopy.starts_like(lines),
        read=phonopy.read,
        traits=lambda path: Traits(force_constants=True),
        check=phonopy.check,
        write=phonopy.write,
        writes_text=True,
    ),
    "spectro": Format(
        has_usual_name=lambda name: spectro.order_in(name) is not None,
        starts_like=lambda path, lines: spectro.starts_like(lines),
        read=spectro.read,
        traits=spectro.traits,
        check=spectro.check,
        write=spectro.write,
        writes_text=True,
        writes_unique_entries=True,
    ),
}
FORMATS = tuple(_TABLE)
ARRAYS = tuple(name for name, format in _TABLE.items() if format.holds_arrays)

_COMPRESSED = (".gz", ".zip")
_SAVED_BY_SUFFIX = (".npy", ".npz", ".txt", ".csv")
"""Programs rely on `save` making a Zarr group under any other name."""


def get(name: str) -> Format:
    return _TABLE[name]


def is_url(path: store.Path) -> bool:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"expected a path or an fsspec URL, not {path!r}")
    return "://" in os.fspath(path)


def local(path: store.Path, format: str) -> Path:
    """The path on this machine. A URL is refused."""
    if is_url(path):
        raise ValueError(f"only Zarr is read and written by URL, so {format} needs a local path; use a local copy")
    return Path(os.path.expanduser(path))


def by_name(path: store.Path) -> str | None:
    file_name, suffix = Path(path).name.lower(), Path(path).suffix.lower()
    if suffix in _COMPRESSED:
        return None
    for name, format in _TABLE.items():
        if suffix in format.suffixes:
            return name
    for name, format in _TABLE.items():
        if format.has_usual_name and format.has_usual_name(file_name):
            return name
    return None


def _by_first_lines(path: Path) -> str | None:
    if path.suffix.lower() == ".xlsx":  # its first lines would cost as much as all of them
        return None
    try:
        lines = values.head(path)
    except ValueError:  # not text
        return None
    for name, format in _TABLE.items():
        if format.starts_like and format.starts_like(path, lines):
            return name
    return None


def of_file(path: Path) -> str | None:
    """A name such as .txt says little, and one such as .fcidump may be a mistake, so the contents come first."""
    for name, format in _TABLE.items():
        if format.has_signature and format.has_signature(path):
            return name
    from_lines = _by_first_lines(path)
    if from_lines and _TABLE[from_lines].declares_itself:
        return from_lines
    from_name = by_name(path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path)
    if from_name and _TABLE[from_name].trust_name:
        return from_name
    return from_lines or from_name


def _unknown(path: store.Path, keyword: str) -> ValueError:
    return ValueError(
        advice(
            f"cannot tell the format of {without_secrets(str(path))}; end its name in .npy (dense), "
            ".txt (unique entries) or .zarr (blocks), or pass ",
            option(keyword),
            f" as one of {', '.join(FORMATS)}",
        )
    )


def for_reading(path: store.Path, options: ReadOptions) -> str:
    """A URL or a folder is Zarr, whatever its name. A file that shows no format is packed text if it has a layout."""
    if options.format is not None:
        return one_of(options.format, "format", FORMATS)
    if is_url(path):
        return "zarr"
    file = Path(os.path.expanduser(path))
    if file.is_dir():
        return "zarr"
    if not file.exists():
        if by_name(path) in (None, "zarr"):
            return "zarr"  # whose reader says what is missing
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fspath(path))
    if found := of_file(file):
        return found
    if options.layout is None:
        raise _unknown(path, "format")
    return "text"


def for_command_output(path: str) -> str:
    """The commands go by the name."""
    if found := by_name(path):
        return found
    raise _unknown(path, "out_format")


def for_saving(path: store.Path) -> str:
    """`save` goes by the name only for a few suffixes, and where it replaces a file."""
    remote, from_name = is_url(path), by_name(path) or "zarr"
    if from_name == "zarr" or Path(path).suffix.lower() in _SAVED_BY_SUFFIX:
        return from_name
    if not remote and os.path.exists(file := local(path, from_name)):
        return from_name if file.is_file() else "zarr"
    warnings.warn(
        f'{Path(path).name} is saved as a Zarr group. Pass format="{from_name}" for the format that its name suggests, '
        'or format="zarr" to say that you mean Zarr',
        stacklevel=4,
    )
    return "zarr"
