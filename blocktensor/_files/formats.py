"""Which format a path has: by the option, by its name, or by how the file starts."""

from __future__ import annotations

import errno
import os
import zipfile
from pathlib import Path

from blocktensor._advice import advice, option
from blocktensor._checks import one_of
from blocktensor._files import fcidump, packed_text, phonopy, spectro, store, tns, values
from blocktensor._files.place import without_secrets

FORMATS = ("zarr", "npy", "npz", "mat", "tns", "hdf5", "text", "spectro", "phonopy", "fcidump")
ARRAYS = ("npy", "npz", "mat", "tns", "hdf5")
"""These hold plain arrays, and so may hold a matrix or samples as well."""

_SUFFIXES = {f".{name}": name for name in ("zarr", *ARRAYS)} | {".h5": "hdf5"}
_SUFFIXES |= dict.fromkeys((".txt", ".csv", ".dat"), "text")
_CERTAIN = ("text", "fcidump", "tns")
"""Their first lines say what they are, so no name overrules them."""
_SIGNATURES = {b"\x93NUMPY": "npy", b"\x89HDF\r\n": "hdf5"}
_SIGNATURES |= {b"MATLAB %.1f MAT" % version: "mat" for version in (5, 7, 7.3)}


def is_url(path: store.Path) -> bool:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"expected a path or an fsspec URL, not {path!r}")
    return "://" in os.fspath(path)


def local(path: store.Path, format: str) -> Path:
    if is_url(path):
        raise ValueError(f"only Zarr is read and written by URL, so {format} needs a local path; use a local copy")
    return Path(os.path.expanduser(path))


def by_name(path: store.Path) -> str | None:
    name = Path(path).name.lower()
    if found := _SUFFIXES.get(Path(name).suffix):
        return found
    if Path(name).suffix in (".gz", ".zip"):
        return None
    if "fcidump" in name:
        return "fcidump"
    return "phonopy" if "force_constants" in name else "spectro" if spectro.order_in(name) else None


def _by_signature(path: Path) -> str | None:
    with open(path, "rb") as file:
        start = file.read(16)
        if start.startswith(b"PK") and zipfile.is_zipfile(file):
            try:
                return "npz" if any(name.endswith(".npy") for name in zipfile.ZipFile(file).namelist()) else None
            except (zipfile.BadZipFile, NotImplementedError, ValueError):
                return None
    return next((format for signature, format in _SIGNATURES.items() if start.startswith(signature)), None)


def _by_first_lines(path: Path) -> str | None:
    if path.suffix.lower() == ".xlsx":  # its first lines would cost as much as all of them
        return None
    try:
        lines = values.head(path)
    except ValueError:  # not text
        return None
    if packed_text.declared(path):
        return "text"
    if fcidump.starts_like(lines):
        return "fcidump"
    if tns.starts_like(lines):
        return "tns"
    lines = values.below_titles(lines)[0]
    return "phonopy" if phonopy.starts_like(lines) else "spectro" if spectro.atoms_in(lines) else None


def of_file(path: Path) -> str | None:
    """A name such as .txt says little, and one such as .fcidump may be a mistake, so the contents come first."""
    named = by_name(path.with_suffix("") if path.suffix.lower() in (".gz", ".zip") else path)
    if signed := _by_signature(path):
        return signed
    found = _by_first_lines(path)
    return named if named in (*ARRAYS, "spectro", "phonopy") and found not in _CERTAIN else found or named


def of_input(path: store.Path, format: str | None) -> str | None:
    """A folder is Zarr whatever its name, and so is a URL. None is for a file that shows no format."""
    if format is not None:
        return one_of(format, "format", FORMATS)
    if is_url(path) or (file := local(path, "")).is_dir():
        return "zarr"
    if file.exists():
        return of_file(file)
    if by_name(path) in (None, "zarr"):
        return "zarr"
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fspath(path))


def unknown(path: store.Path, keyword: str) -> ValueError:
    return ValueError(
        advice(
            f"cannot tell the format of {without_secrets(str(path))}; end its name in .npy (dense), "
            ".txt (unique entries) or .zarr (blocks), or pass ",
            option(keyword),
            f" as one of {', '.join(FORMATS)}",
        )
    )
